//! Fetching the stored bytes of one version, span by span, from whichever devices can give them.
//!
//! A device that fails or falls behind is replaced by another, which starts at the same span.
//! Each must show that it has the very version that is being read.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use spinetail_protocol::http::{Method, ResponseHead};
use spinetail_protocol::range::content_range;
use spinetail_protocol::{Headers, Status, header};
use spinetail_runtime::net::{Connection, NetError};
use spinetail_runtime::{Buffer, clock};

use super::ObjectInfo;
use super::lookup::ObjectRead;
use crate::internal::{check_fragment, fragment_preferences};
use crate::replies::bad_reply;
use crate::{Error, Replies, Reply};

/// A reply whose next byte is the first of the next span.
pub(super) struct OpenBody {
    pub connection: Connection,
    pub keep_alive: bool,
}

pub(super) struct Source {
    pub position: usize,
    /// `None` for a replica, and for a fragment whose index is not known yet.
    pub index: Option<u8>,
    pub body: Option<OpenBody>,
}

/// The bytes of one span, from one source.
pub(super) struct Chunk {
    source: Source,
    pub bytes: Bytes,
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The version that is being read.
pub(super) struct WantedVersion {
    pub read: ObjectRead,
    pub info: ObjectInfo,
    /// Of a replica, or of a fragment archive.
    pub stored_length: u64,
    /// Where the last span ends.
    pub end: u64,
}

/// A device's reply if it lacks the version, or else why it gave no bytes.
type FetchFailure = Box<Result<Reply, NetError>>;

fn failed(error: NetError) -> FetchFailure {
    Box::new(Err(error))
}

impl WantedVersion {
    fn request(&self, index: Option<u8>, start: u64) -> Headers {
        let mut headers = self.read.headers.clone();
        if (start, self.end) != (0, self.stored_length) {
            headers.set_display("Range", format_args!("bytes={start}-{}", self.end - 1));
        }
        if self.read.is_coded {
            // The version is durable on some server, so fragments that missed their commit will do.
            let fragments = self.read.placement.replicas().min(255) as u8;
            let exclude: Vec<_> =
                (0..fragments).filter(|&other| index.is_some_and(|own| own != other)).collect();
            let preferences = fragment_preferences(self.info.data_timestamp, &exclude);
            headers.set(header::FRAGMENT_PREFERENCES, preferences);
        }
        headers
    }

    fn is_as_asked(&self, head: &ResponseHead, start: u64) -> bool {
        let range = content_range(&(start..self.end), self.stored_length);
        head.headers.parsed(header::CONTENT_LENGTH) == Some(self.end - start)
            && head.headers.text("Content-Range").map_or(start == 0, |sent| sent == range)
    }

    async fn open(&self, source: &mut Source, start: u64) -> Result<OpenBody, FetchFailure> {
        let placement = &self.read.placement;
        let request = self.request(source.index, start);
        let started = placement.start(source.position, Method::Get, &request).await;
        let (connection, head) = started.map_err(failed)?;
        if !head.status.is_success() {
            return Err(Box::new(placement.finish(source.position, connection, head).await));
        }
        if !self.read.info(&head.headers).map_err(failed)?.has_data_of(&self.info) {
            let reply =
                Reply { status: Status::CONFLICT, headers: head.headers, body: Bytes::new() };
            return Err(Box::new(Ok(reply)));
        }
        if !self.is_as_asked(&head, start) {
            return Err(failed(bad_reply("other bytes than were asked for")));
        }
        source.index = head.headers.parsed(header::EC_FRAG_INDEX);
        Ok(OpenBody { connection, keep_alive: head.keep_alive })
    }

    async fn fetch(&self, source: &mut Source, span: &Range<u64>) -> Result<Bytes, FetchFailure> {
        let mut body = match source.body.take() {
            Some(body) => body,
            None => self.open(source, span.start).await?,
        };
        let mut buffer = Buffer::exactly((span.end - span.start) as usize);
        body.connection.fill_from_body(&mut buffer).await.map_err(failed)?;
        if buffer.room() > 0 {
            return Err(failed(NetError::Closed));
        }
        let is_intact = |index| check_fragment(&buffer, index).is_ok();
        if self.read.is_coded && !source.index.is_some_and(is_intact) {
            return Err(failed(bad_reply("a damaged fragment")));
        }
        if span.end < self.end {
            source.body = Some(body);
        } else if body.keep_alive {
            self.read.placement.give_back(source.position, body.connection);
        }
        Ok(buffer.freeze())
    }
}

/// The devices that are still worth asking, best first.
struct Candidates {
    queue: VecDeque<Source>,
    /// Positions that have been in the queue.
    known: Vec<usize>,
}

impl Candidates {
    /// The next source whose index is not `taken`. A suspect is returned only if `is_required`,
    /// which means that the read would fail without one more source.
    fn take(
        &mut self,
        read: &ObjectRead,
        taken: &[Option<u8>],
        is_required: bool,
    ) -> Option<Source> {
        let placement = &read.placement;
        let is_new = |source: &Source| source.index.is_none() || !taken.contains(&source.index);
        let is_healthy = |source: &Source| is_new(source) && !placement.is_suspect(source.position);
        let mut at = self.queue.iter().position(is_healthy);
        if at.is_none() {
            self.admit(placement.handoff_positions());
            at = self.queue.iter().position(is_healthy);
        }
        self.queue
            .remove(at.or_else(|| self.queue.iter().position(is_new).filter(|_| is_required))?)
    }

    fn admit(&mut self, positions: Range<usize>) {
        for position in positions {
            if !self.known.contains(&position) {
                self.known.push(position);
                self.queue.push_back(Source { position, index: None, body: None });
            }
        }
    }

    fn keep_for_later(&mut self, position: usize, index: Option<u8>) {
        self.queue.push_back(Source { position, index, body: None });
    }
}

pub(super) struct Sources {
    pub wanted: WantedVersion,
    candidates: Candidates,
    /// How long to wait before asking one more device. It doubles after each delay, so that a slow
    /// network is not mistaken for slow servers for long.
    patience: Duration,
    misses: Replies,
}

impl Sources {
    pub(super) fn new(wanted: WantedVersion, mut known: Vec<Source>) -> Self {
        let placement = &wanted.read.placement;
        known.sort_by_key(|source| (source.body.is_none(), source.index));
        let positions = known.iter().map(|source| source.position).collect();
        let mut candidates = Candidates { queue: known.into(), known: positions };
        candidates.admit(0..placement.replicas());
        let patience = placement.client.patience;
        let misses = Replies::new(placement.replicas());
        Self { wanted, candidates, patience, misses }
    }

    /// Adds to `chunks` until there are `desired` of them. Fails if there are fewer than `needed`.
    pub(super) async fn gather(
        &mut self,
        chunks: &mut Vec<Chunk>,
        span: &Range<u64>,
        needed: usize,
        desired: usize,
    ) -> Result<(), Error> {
        let Self { wanted, candidates, patience, misses } = self;
        let wanted = &*wanted;
        let placement = &wanted.read.placement;
        let mut running = FuturesUnordered::new();
        let mut delays = 0;
        let mut awaited: Vec<(usize, Option<u8>)> = Vec::new();
        while chunks.len() < desired {
            while chunks.len() + running.len() < desired + delays {
                // After a delay, a fragment that is overdue may come from its duplicate.
                let due = awaited.iter().map(|&(_, index)| index).filter(|_| delays == 0);
                let taken: Vec<_> =
                    chunks.iter().map(|chunk| chunk.source.index).chain(due).collect();
                let is_required = chunks.len() + running.len() < needed + delays;
                let Some(mut source) = candidates.take(&wanted.read, &taken, is_required) else {
                    break;
                };
                let key = (source.position, source.index);
                let was_open = source.body.is_some();
                awaited.push(key);
                running.push(async move {
                    (key, was_open, wanted.fetch(&mut source, span).await, source)
                });
            }
            let Some(next) = clock::timeout(*patience, running.next()).await else {
                if delays > 0 && chunks.len() >= needed {
                    break;
                }
                delays += 1;
                continue;
            };
            let Some((key, was_open, fetched, source)) = next else { break };
            awaited.iter().position(|other| *other == key).map(|at| awaited.swap_remove(at));
            let Source { position, index, .. } = source;
            match fetched {
                Ok(bytes) if chunks.iter().all(|chunk| chunk.source.index != index) => {
                    chunks.push(Chunk { source, bytes });
                }
                Ok(_) => candidates.keep_for_later(position, index),
                // A server hangs up on a reader that pauses, and will serve it again.
                Err(miss) if was_open && matches!(*miss, Err(NetError::Closed)) => {
                    candidates.keep_for_later(position, index);
                }
                Err(miss) => misses.push(placement.answer(position, *miss)),
            }
        }
        for (position, index) in awaited {
            placement.suspect(position);
            candidates.keep_for_later(position, index);
        }
        if delays > 0 {
            *patience = patience.saturating_mul(2).min(placement.client.timeouts.silence);
        }
        if chunks.len() < needed {
            let misses = std::mem::replace(misses, Replies::new(placement.replicas()));
            return Err(misses.into_no_quorum());
        }
        Ok(())
    }

    /// Makes the sources of these chunks the first choice for the next span.
    pub(super) fn keep_sources(&mut self, chunks: Vec<Chunk>) {
        // Any other body is now a span behind.
        self.candidates.queue.iter_mut().for_each(|source| source.body = None);
        chunks.into_iter().for_each(|chunk| self.candidates.queue.push_front(chunk.source));
    }

    /// Drops the source of a damaged chunk for the rest of the read.
    pub(super) fn reject(&mut self, chunk: Chunk) {
        let outcome = Err(bad_reply("damaged data"));
        self.misses.push(self.wanted.read.placement.answer(chunk.source.position, outcome));
    }

    /// Marks the first `count` sources of the last span as suspects, so that the next read prefers
    /// others.
    pub(super) fn suspect_current(&mut self, count: usize) {
        for source in self.candidates.queue.drain(..count.min(self.candidates.queue.len())) {
            self.wanted.read.placement.suspect(source.position);
        }
    }
}
