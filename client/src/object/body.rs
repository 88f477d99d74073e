//! An upload's body: cut into pieces, and checked against the length and ETag that the caller gave.

use bytes::{Bytes, BytesMut};
use futures::stream::LocalBoxStream;
use futures::{StreamExt, TryStreamExt};
use spinetail_protocol::conditional::unquote_etag;
use spinetail_protocol::{Digest, Headers, header};

use super::Object;
use crate::Error;

pub(super) struct Body<'a> {
    stream: LocalBoxStream<'a, Result<Bytes, Error>>,
    unused: Bytes,
    /// Of what has been read so far.
    pub length: u64,
    stated_length: Option<u64>,
    stated_etag: Option<Vec<u8>>,
    max_length: u64,
}

impl<'a> Body<'a> {
    pub(super) fn new(
        object: &Object,
        stream: LocalBoxStream<'a, Result<Bytes, Error>>,
        stated_length: Option<u64>,
        headers: &Headers,
    ) -> Result<Self, Error> {
        let body = Self {
            stream: stream.fuse().boxed_local(),
            unused: Bytes::new(),
            length: 0,
            stated_length,
            stated_etag: headers.get(header::ETAG).map(|etag| unquote_etag(etag).to_vec()),
            max_length: object.client.rings.conf().constraints.max_file_size,
        };
        body.check_length(stated_length.unwrap_or(0), false).map(|()| body)
    }

    fn check_length(&self, length: u64, is_final: bool) -> Result<(), Error> {
        let problem = match self.stated_length {
            _ if length > self.max_length => {
                format!("an object holds at most {} bytes (max_file_size)", self.max_length)
            }
            Some(stated) if length > stated || (is_final && length < stated) => {
                format!("the body is not of the {stated} bytes that it was said to be")
            }
            _ => return Ok(()),
        };
        Err(Error::Invalid(problem))
    }

    pub(super) fn check_end(&self, etag: Digest) -> Result<(), Error> {
        match &self.stated_etag {
            Some(stated) if Digest::from_hex(stated) != Some(etag) => Err(Error::Invalid(format!(
                "the body's MD5 is {etag}, and not the ETag {}",
                stated.escape_ascii()
            ))),
            _ => self.check_length(self.length, true),
        }
    }

    /// Up to `limit` bytes, and none only at the end.
    pub(super) async fn next_piece(&mut self, limit: usize) -> Result<Bytes, Error> {
        while self.unused.is_empty() {
            let Some(piece) = self.stream.try_next().await? else { break };
            self.length += piece.len() as u64;
            self.check_length(self.length, false)?;
            self.unused = piece;
        }
        Ok(self.unused.split_to(limit.min(self.unused.len())))
    }

    /// `size` bytes, or fewer at the end. They are copied only if they come in several pieces.
    pub(super) async fn segment(&mut self, size: usize) -> Result<Bytes, Error> {
        let first = self.next_piece(size).await?;
        let mut joined = BytesMut::new();
        while let missing @ 1.. = size - joined.len().max(first.len()) {
            let piece = self.next_piece(missing).await?;
            if piece.is_empty() {
                break;
            } else if joined.is_empty() {
                joined.reserve(size);
                joined.extend_from_slice(&first);
            }
            joined.extend_from_slice(&piece);
        }
        Ok(if joined.is_empty() { first } else { joined.freeze() })
    }
}
