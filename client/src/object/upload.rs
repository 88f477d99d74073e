//! A whole PUT: encoding the body, and passing it to one sender for each replica.

use bytes::Bytes;
use futures::channel::mpsc;
use futures::stream::{FuturesUnordered, LocalBoxStream};
use futures::{SinkExt, StreamExt};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::footer::{OBJECT_LENGTH, of_coded_object};
use spinetail_protocol::{Digest, Headers, Status, Timestamp, header};
use spinetail_runtime::{Md5, clock, spawn};

use super::body::Body;
use super::sender::{Part, Sender};
use super::{Object, updates};
use crate::internal::Code;
use crate::quorum_write::{QuorumWrite, Stage};
use crate::{Change, Error, Replies};

const REPLICA_PART_BYTES: usize = 512 << 10;
/// How far a sender may fall behind before the upload waits for it.
const QUEUED_PARTS: usize = 6;
/// Giving up on a slow sender costs a replica, so the upload waits this many times the client's
/// patience for it.
const PATIENCE_FACTOR: u32 = 4;

/// A PUT that a quorum has stored.
#[derive(Debug)]
#[non_exhaustive]
pub struct Stored {
    /// The MD5 of the body.
    pub etag: Digest,
    /// The body's length in bytes.
    pub length: u64,
    /// The version's timestamp.
    pub timestamp: Timestamp,
    /// What each server said.
    pub replies: Replies,
}

pub(super) async fn put(
    object: &Object,
    change: Change,
    length: Option<u64>,
    stream: LocalBoxStream<'_, Result<Bytes, Error>>,
) -> Result<Stored, Error> {
    object.client.check_name(Tier::Object, object.name.object())?;
    let (timestamp, mut headers) = change.stamp(&object.client, Tier::Object)?;
    let mut body = Body::new(object, stream, length, &headers)?;
    let code = object.code()?;
    describe_body(&mut headers, length, code.as_ref());
    let mut upload = Upload::start(object, code, timestamp, headers).await?;
    let sent = upload.send(&mut body).await?;
    let quorum = upload.quorum;
    let replies = upload.finish().await;
    let conflicts = replies.count_of(Status::CONFLICT);
    match sent {
        _ if conflicts > 0 && holders(&replies) >= quorum => Err(Error::Conflict(replies)),
        Some(etag) if replies.successes() >= quorum => {
            Ok(Stored { etag, length: body.length, timestamp, replies })
        }
        _ if precondition_failed(&replies) => {
            Err(replies.into_refusal(Status::PRECONDITION_FAILED))
        }
        _ if conflicts > 0 => Err(replies.into_no_quorum()),
        _ => Err(replies.into_error()),
    }
}

/// The servers that have this version or a newer one.
fn holders(replies: &Replies) -> usize {
    replies.successes() + replies.count_of(Status::CONFLICT)
}

/// One server that has the object is enough to fail `If-None-Match`.
fn precondition_failed(replies: &Replies) -> bool {
    replies.count_of(Status::PRECONDITION_FAILED) > 0
}

/// Replaces the caller's length and ETag. They describe the object, and a server may get only a
/// fragment archive of it.
fn describe_body(headers: &mut Headers, length: Option<u64>, code: Option<&Code>) {
    headers.remove(header::CONTENT_LENGTH);
    headers.remove(header::ETAG);
    if headers.get(header::CONTENT_TYPE).is_none_or(<[u8]>::is_empty) {
        headers.set(header::CONTENT_TYPE, "application/octet-stream");
    }
    if let Some(length) = length {
        let stored = code.map_or(length, |code| code.layout.archive_size(length));
        headers.set_display(OBJECT_LENGTH, stored);
    }
}

fn footer(code: Option<&Code>, etag: Digest, length: u64) -> Headers {
    match code {
        Some(Code { codec, layout, .. }) => {
            of_coded_object(etag, length, codec, layout.segment_size())
        }
        None => Headers::new().with_display(header::ETAG, etag),
    }
}

struct Upload<'a> {
    object: &'a Object,
    code: Option<Code>,
    write: QuorumWrite,
    /// The queue of each sender that is still in use, with its replica number. A sender gives up
    /// when its queue closes early.
    queues: Vec<(usize, mpsc::Sender<Part>)>,
    quorum: usize,
}

impl<'a> Upload<'a> {
    async fn start(
        object: &'a Object,
        code: Option<Code>,
        timestamp: Timestamp,
        headers: Headers,
    ) -> Result<Self, Error> {
        let placement = object.placement()?;
        let headers = updates::for_each_replica(object, &placement, timestamp, headers).await?;
        let quorum = object.put_quorum(placement.replicas());
        let mut write = QuorumWrite::new(placement);
        let mut queues = Vec::new();
        for (number, headers) in headers.into_iter().enumerate() {
            let (queue, parts) = mpsc::channel(QUEUED_PARTS);
            let index = code.as_ref().map(|code| code.codec.fragment_index(number));
            spawn(Sender::new(write.writer(number), index, parts).run(headers));
            queues.push((number, queue));
        }
        Ok(Self { object, code, write, queues, quorum })
    }

    /// Returns the body's MD5, or `None` if too few servers are left to go on.
    async fn send(&mut self, body: &mut Body<'_>) -> Result<Option<Digest>, Error> {
        if !self.quorum_reaches(Stage::Ready).await {
            return Ok(None);
        }
        let mut md5 = Md5::default();
        loop {
            let piece = match &self.code {
                Some(code) => body.segment(code.layout.segment_size()).await?,
                None => body.next_piece(REPLICA_PART_BYTES).await?,
            };
            if piece.is_empty() {
                break;
            }
            md5.update(piece.clone()).await;
            let parts = self.encode(piece)?;
            if !self.distribute(&parts).await {
                return Ok(None);
            }
        }
        let etag = md5.finish().await;
        body.check_end(etag)?;
        let is_whole =
            self.distribute(&[Part::End(footer(self.code.as_ref(), etag, body.length))]).await
                && (self.code.is_none()
                    || (self.quorum_reaches(Stage::Written).await
                        && self.distribute(&[Part::Commit]).await));
        Ok(is_whole.then_some(etag))
    }

    fn encode(&self, piece: Bytes) -> Result<Vec<Part>, Error> {
        let Some(code) = &self.code else { return Ok(vec![Part::Data(vec![piece])]) };
        let fragments = code.codec.encode(&piece)?;
        Ok(fragments.iter().map(|fragment| Part::Data(fragment.pieces().collect())).collect())
    }

    /// Servers that have the version already count, so that a repeated PUT completes the first.
    async fn quorum_reaches(&mut self, stage: Stage) -> bool {
        let quorum = self.quorum;
        let with_holders = |count, write: &QuorumWrite| count + holders(&write.replies) >= quorum;
        let is_reached = |write: &QuorumWrite| with_holders(write.count_at(stage), write);
        let is_lost = |write: &QuorumWrite| {
            precondition_failed(&write.replies) || !with_holders(write.unfinished(), write)
        };
        self.write.wait(|write| is_reached(write) || is_lost(write)).await;
        is_reached(&self.write) && !is_lost(&self.write)
    }

    /// Queues one of `parts` for each sender, repeating them if there are more senders. Returns
    /// false if too few senders are left.
    async fn distribute(&mut self, parts: &[Part]) -> bool {
        let client = &self.object.client;
        self.write.catch_up();
        let needed = self.quorum.saturating_sub(holders(&self.write.replies));
        let feed = |number: usize, mut queue: mpsc::Sender<Part>| async move {
            queue.feed(parts[number % parts.len()].clone()).await.map(|()| (number, queue))
        };
        let mut feeds: FuturesUnordered<_> =
            self.queues.drain(..).map(|(number, queue)| feed(number, queue)).collect();
        while (self.queues.len() < needed || client.every_primary)
            && let Some(fed) = feeds.next().await
        {
            self.queues.extend(fed);
        }
        let stragglers = async {
            while let Some(fed) = feeds.next().await {
                self.queues.extend(fed);
            }
        };
        clock::timeout(client.patience.saturating_mul(PATIENCE_FACTOR), stragglers).await;
        self.write.catch_up();
        !self.queues.is_empty() && self.queues.len() + holders(&self.write.replies) >= self.quorum
    }

    async fn finish(self) -> Replies {
        let Self { write, queues, quorum, .. } = self;
        drop(queues);
        write.finish(|replies| holders(replies) >= quorum || precondition_failed(replies)).await
    }
}
