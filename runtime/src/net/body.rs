//! Reading a message's body, whatever its framing, into the buffers that will go to the disk.

use spinetail_protocol::Status;
use spinetail_protocol::http::{Framing, parse_chunk_size};

use super::connection::grow;
use super::{Connection, NetError};
use crate::Buffer;
use crate::memory::{self, Kind, OutOfMemory, Reservation};

/// Shorter reads go through the connection's input, and share a receive with what follows.
const DIRECT_MIN_BYTES: usize = 4 << 10;
/// Room for the line ending after a chunk and the size of the next.
const CHUNK_FRAMING_BYTES: usize = 16;
/// A stated length up to this is believed, and its memory taken before the body arrives.
const MAX_RESERVED_BYTES: u64 = 64 << 20;
const MAX_TRAILERS: usize = 100;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Position {
    #[default]
    Finished,
    Counted {
        left: u64,
    },
    BeforeChunk,
    InChunk {
        left: u64,
    },
    UntilClose,
}

#[derive(Default)]
pub(super) struct Body {
    position: Position,
    /// Bytes of the body that were read too soon.
    put_back: Vec<u8>,
}

/// Swift takes broken chunking for a client that has gone.
fn bad_chunk() -> NetError {
    Status::CLIENT_DISCONNECT.because("Malformed chunked body").into()
}

impl Connection {
    /// What comes next is a body. With [`Framing::Unstated`] it lasts until the peer closes.
    pub fn begin_body(&mut self, framing: Framing) {
        self.body.position = match framing {
            Framing::Unstated => Position::UntilClose,
            Framing::Length(left) => Position::Counted { left },
            Framing::Chunked => Position::BeforeChunk,
        };
        self.body.put_back.clear();
    }

    pub fn body_is_finished(&self) -> bool {
        matches!(self.body.position, Position::Finished | Position::Counted { left: 0 })
    }

    /// Makes `bytes` the next that the body gives.
    pub fn unread_body(&mut self, bytes: &[u8]) {
        self.body.put_back.splice(..0, bytes.iter().copied());
    }

    /// Passes any framing, and returns how many of the next bytes on the wire are body.
    async fn body_run(&mut self) -> Result<u64, NetError> {
        loop {
            self.body.position = match self.body.position {
                Position::Finished => return Ok(0),
                Position::InChunk { left: 0 } => match self.read_framing_line().await? {
                    [] => Position::BeforeChunk,
                    _ => return Err(bad_chunk()),
                },
                Position::Counted { left } | Position::InChunk { left } => return Ok(left),
                Position::BeforeChunk => match parse_chunk_size(self.read_framing_line().await?) {
                    Some(0) => self.skip_trailers().await?,
                    Some(left) => Position::InChunk { left },
                    None => return Err(bad_chunk()),
                },
                Position::UntilClose if !self.buffered().is_empty() => {
                    return Ok(self.buffered().len() as u64);
                }
                Position::UntilClose => match self.fill(self.timeout).await {
                    Err(NetError::Closed) => Position::Finished,
                    filled => filled.map(|()| Position::UntilClose)?,
                },
            }
        }
    }

    async fn skip_trailers(&mut self) -> Result<Position, NetError> {
        for _ in 0..MAX_TRAILERS {
            if self.read_framing_line().await?.is_empty() {
                return Ok(Position::Finished);
            }
        }
        Err(bad_chunk())
    }

    fn count_off(&mut self, count: usize) {
        if let Position::Counted { left } | Position::InChunk { left } = &mut self.body.position {
            *left -= count as u64;
        }
    }

    /// Shows `take` some of the next bytes of the body, none at its end. It returns how many it used.
    async fn take_buffered(
        &mut self,
        take: impl FnOnce(&[u8]) -> Result<usize, OutOfMemory>,
    ) -> Result<usize, NetError> {
        if !self.body.put_back.is_empty() {
            let count = take(&self.body.put_back)?;
            self.body.put_back.drain(..count);
            return Ok(count);
        }
        let run = self.body_run().await?;
        if run > 0 && self.buffered().is_empty() {
            self.fill(self.timeout).await?;
        }
        let count = take(&self.buffered()[..run.min(self.buffered().len() as u64) as usize])?;
        self.consumed += count;
        self.count_off(count);
        Ok(count)
    }

    /// Appends some of the body to `buffer`, at most `limit` bytes. Returns 0 at the body's end.
    pub async fn read_body(&mut self, buffer: &mut Buffer, limit: u64) -> Result<usize, NetError> {
        let limit = limit.min(buffer.room() as u64);
        let run = if self.body.put_back.is_empty() { self.body_run().await? } else { 0 };
        let direct = limit.min(run) as usize;
        if direct < DIRECT_MIN_BYTES || !self.buffered().is_empty() || self.tls.is_some() {
            let copy = |bytes: &[u8]| {
                let count = bytes.len().min(limit as usize);
                buffer.extend_from_slice(&bytes[..count]);
                Ok(count)
            };
            return self.take_buffered(copy).await;
        }
        let ends_chunk = self.body.position == Position::InChunk { left: direct as u64 };
        let extra = if ends_chunk { CHUNK_FRAMING_BYTES } else { 0 };
        self.compact();
        match self
            .socket
            .receive_split((buffer, direct), (&mut self.input, extra), self.timeout)
            .await?
        {
            0 => Err(NetError::Closed),
            count => {
                self.count_off(count);
                Ok(count)
            }
        }
    }

    /// Reads until `buffer` is full or the body ends.
    pub async fn fill_from_body(&mut self, buffer: &mut Buffer) -> Result<(), NetError> {
        while buffer.room() > 0 && self.read_body(buffer, u64::MAX).await? > 0 {}
        Ok(())
    }

    /// The body's next line, without its ending. `None` at the body's end.
    pub async fn read_body_line(&mut self, max_bytes: usize) -> Result<Option<Vec<u8>>, NetError> {
        let mut line = Vec::new();
        let mut reservation = Reservation::new(Kind::Request);
        let may_refuse = self.is_accepted;
        loop {
            let take = |bytes: &[u8]| {
                let count = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |at| at + 1);
                grow(&mut line, count, &mut reservation, may_refuse)?;
                line.extend_from_slice(&bytes[..count]);
                Ok(count)
            };
            if self.take_buffered(take).await? == 0 {
                return Ok((!line.is_empty()).then_some(line));
            } else if line.len() > max_bytes {
                return Err(Status::BAD_REQUEST.because("A line in the body is too long").into());
            } else if line.pop_if(|byte| *byte == b'\n').is_some() {
                line.pop_if(|byte| *byte == b'\r');
                return Ok(Some(line));
            }
        }
    }

    /// The rest of the body. More than `max_bytes` is a 413. On an accepted connection, one that
    /// the memory budget has no room for is a 503.
    pub async fn read_body_to_end(&mut self, max_bytes: usize) -> Result<Vec<u8>, NetError> {
        let mut whole = Vec::new();
        let mut reservation = Reservation::new(Kind::Request);
        let may_refuse = self.is_accepted;
        loop {
            let run = if self.body.put_back.is_empty() { self.body_run().await? } else { 0 };
            if (whole.len() as u64).saturating_add(run) > max_bytes as u64 {
                return Err(Status::TOO_LARGE
                    .because(format!("The body is over {max_bytes} bytes"))
                    .into());
            }
            if may_refuse && whole.capacity() == 0 && (1..=MAX_RESERVED_BYTES).contains(&run) {
                reservation = memory::reserve(Kind::Request, run as usize).await?;
                whole.reserve_exact(run as usize);
            }
            if run > 64 << 10 {
                self.widen_input((64_usize << 10).saturating_sub(self.input.len()));
            }
            let take = |bytes: &[u8]| {
                grow(&mut whole, bytes.len(), &mut reservation, may_refuse)?;
                whole.extend_from_slice(bytes);
                Ok(bytes.len())
            };
            if self.take_buffered(take).await? == 0 {
                return Ok(whole);
            }
        }
    }
}
