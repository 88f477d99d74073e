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
/// A body whose stated length is at most this gets its memory before it arrives.
const MAX_RESERVED_BYTES: u64 = 64 << 20;
const MAX_TRAILERS: usize = 100;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum BodyState {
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
    state: BodyState,
    /// Bytes of the body that were read too soon.
    unread: Vec<u8>,
}

/// Swift answers malformed chunking as if the client had disconnected.
fn bad_chunk() -> NetError {
    Status::CLIENT_DISCONNECT.because("Malformed chunked body").into()
}

impl Connection {
    /// What comes next is a body. With [`Framing::Unstated`] it lasts until the peer closes.
    pub fn begin_body(&mut self, framing: Framing) {
        self.body.state = match framing {
            Framing::Unstated => BodyState::UntilClose,
            Framing::Length(left) => BodyState::Counted { left },
            Framing::Chunked => BodyState::BeforeChunk,
        };
        self.body.unread.clear();
    }

    pub fn body_is_finished(&self) -> bool {
        matches!(self.body.state, BodyState::Finished | BodyState::Counted { left: 0 })
    }

    /// Makes `bytes` the next that the body gives.
    pub fn unread_body(&mut self, bytes: &[u8]) {
        self.body.unread.splice(..0, bytes.iter().copied());
    }

    /// Skips any chunk framing, and returns how many of the next bytes on the wire are body.
    async fn body_bytes_ahead(&mut self) -> Result<u64, NetError> {
        loop {
            self.body.state = match self.body.state {
                BodyState::Finished => return Ok(0),
                BodyState::InChunk { left: 0 } => match self.read_framing_line().await? {
                    [] => BodyState::BeforeChunk,
                    _ => return Err(bad_chunk()),
                },
                BodyState::Counted { left } | BodyState::InChunk { left } => return Ok(left),
                BodyState::BeforeChunk => match parse_chunk_size(self.read_framing_line().await?) {
                    Some(0) => self.skip_trailers().await?,
                    Some(left) => BodyState::InChunk { left },
                    None => return Err(bad_chunk()),
                },
                BodyState::UntilClose if !self.buffered().is_empty() => {
                    return Ok(self.buffered().len() as u64);
                }
                BodyState::UntilClose => match self.fill(self.timeout).await {
                    Err(NetError::Closed) => BodyState::Finished,
                    filled => filled.map(|()| BodyState::UntilClose)?,
                },
            }
        }
    }

    async fn skip_trailers(&mut self) -> Result<BodyState, NetError> {
        for _ in 0..MAX_TRAILERS {
            if self.read_framing_line().await?.is_empty() {
                return Ok(BodyState::Finished);
            }
        }
        Err(bad_chunk())
    }

    fn advance_body(&mut self, count: usize) {
        if let BodyState::Counted { left } | BodyState::InChunk { left } = &mut self.body.state {
            *left -= count as u64;
        }
    }

    /// Calls `take` with some of the next bytes of the body, or with none at its end. `take`
    /// returns how many it used.
    async fn take_buffered(
        &mut self,
        take: impl FnOnce(&[u8]) -> Result<usize, OutOfMemory>,
    ) -> Result<usize, NetError> {
        if !self.body.unread.is_empty() {
            let count = take(&self.body.unread)?;
            self.body.unread.drain(..count);
            return Ok(count);
        }
        let ahead = self.body_bytes_ahead().await?;
        if ahead > 0 && self.buffered().is_empty() {
            self.fill(self.timeout).await?;
        }
        let count = take(&self.buffered()[..ahead.min(self.buffered().len() as u64) as usize])?;
        self.consumed += count;
        self.advance_body(count);
        Ok(count)
    }

    /// Appends some of the body to `buffer`, at most `limit` bytes. Returns 0 at the body's end.
    pub async fn read_body(&mut self, buffer: &mut Buffer, limit: u64) -> Result<usize, NetError> {
        let limit = limit.min(buffer.room() as u64);
        let ahead = if self.body.unread.is_empty() { self.body_bytes_ahead().await? } else { 0 };
        let direct = limit.min(ahead) as usize;
        if direct < DIRECT_MIN_BYTES || !self.buffered().is_empty() || self.tls.is_some() {
            let copy = |bytes: &[u8]| {
                let count = bytes.len().min(limit as usize);
                buffer.extend_from_slice(&bytes[..count]);
                Ok(count)
            };
            return self.take_buffered(copy).await;
        }
        let ends_chunk = self.body.state == BodyState::InChunk { left: direct as u64 };
        let extra = if ends_chunk { CHUNK_FRAMING_BYTES } else { 0 };
        self.compact();
        match self
            .socket
            .receive_split(buffer, direct, &mut self.input, extra, self.timeout)
            .await?
        {
            0 => Err(NetError::Closed),
            count => {
                self.advance_body(count);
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
            let ahead =
                if self.body.unread.is_empty() { self.body_bytes_ahead().await? } else { 0 };
            if (whole.len() as u64).saturating_add(ahead) > max_bytes as u64 {
                return Err(Status::TOO_LARGE
                    .because(format!("The body is over {max_bytes} bytes"))
                    .into());
            }
            if may_refuse && whole.capacity() == 0 && (1..=MAX_RESERVED_BYTES).contains(&ahead) {
                reservation = memory::reserve(Kind::Request, ahead as usize).await?;
                whole.reserve_exact(ahead as usize);
            }
            if ahead > 64 << 10 {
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
