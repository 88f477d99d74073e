//! Reading a message's body, whatever its framing, into the buffers that will go to the disk.

use spinetail_protocol::Status;
use spinetail_protocol::http::{Framing, parse_chunk_size};

use super::connection::grow;
use super::{Connection, NetError};
use crate::Buffer;
use crate::memory::{self, Kind, OutOfMemory, Reservation};

/// Shorter bodies and chunks go through the connection's input, and share a receive with what
/// follows.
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
    /// Whether the body, or its latest chunk, is long enough to be received where it will stay.
    is_long: bool,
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
        self.body.is_long =
            matches!(framing, Framing::Length(length) if length >= DIRECT_MIN_BYTES as u64);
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
                BodyState::InChunk { left: 0 } => match self.read_chunk_line().await? {
                    [] => BodyState::BeforeChunk,
                    _ => return Err(bad_chunk()),
                },
                BodyState::Counted { left } | BodyState::InChunk { left } => return Ok(left),
                BodyState::BeforeChunk => match parse_chunk_size(self.read_chunk_line().await?) {
                    Some(0) => self.skip_trailers().await?,
                    Some(left) => {
                        self.body.is_long = left >= DIRECT_MIN_BYTES as u64;
                        BodyState::InChunk { left }
                    }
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

    /// After a long chunk, the framing is received in such short pieces that next to none of the
    /// content behind it comes along, to be copied.
    async fn read_chunk_line(&mut self) -> Result<&[u8], NetError> {
        while self.body.is_long
            && self.tls.is_none()
            && self.buffered().len() < CHUNK_FRAMING_BYTES
            && !self.buffered().contains(&b'\n')
        {
            let mut framing = Vec::with_capacity(CHUNK_FRAMING_BYTES);
            if self.socket.receive(&mut framing, self.timeout).await? == 0 {
                return Err(NetError::Closed);
            }
            self.compact();
            self.input.extend_from_slice(&framing);
        }
        self.read_framing_line().await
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
        if direct == 0 || !self.body.is_long || !self.buffered().is_empty() || self.tls.is_some() {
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bytes::Bytes;

    use super::*;
    use crate::block_on;
    use crate::net::{Listener, bind};

    #[test]
    fn the_content_of_long_chunks_does_not_pass_through_the_input() {
        const TIMEOUT: Duration = Duration::from_secs(60);
        let chunk: Bytes = (0..10_000u32).map(|at| (at % 251) as u8).collect();
        block_on(async {
            let socket = bind(([127, 0, 0, 1], 0).into(), 8, 1).unwrap().remove(0);
            let address = socket.local_addr().unwrap();
            let mut client = Connection::connect(address, TIMEOUT, TIMEOUT).await.unwrap();
            let mut server = Listener::new(socket).unwrap().accept(TIMEOUT).await.unwrap().unwrap();
            server.begin_body(Framing::Chunked);
            let mut received = Vec::new();
            // Each chunk is sent once the last is read, and each buffer ends in the midst of one.
            for number in 1..=4 {
                client.send_chunk(std::slice::from_ref(&chunk)).await.unwrap();
                while received.len() < number * chunk.len() {
                    let mut buffer = Buffer::exactly(3000);
                    server.read_body(&mut buffer, u64::MAX).await.unwrap();
                    received.extend_from_slice(&buffer);
                    assert!(number == 1 || server.input.len() <= 2 * CHUNK_FRAMING_BYTES);
                }
            }
            assert!(received == chunk.repeat(4));
        });
    }
}
