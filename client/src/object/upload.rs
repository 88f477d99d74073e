//! A PUT as a whole: coding the body, and keeping a quorum of senders fed.

use bytes::Bytes;
use futures::channel::mpsc;
use futures::stream::{FuturesUnordered, LocalBoxStream};
use futures::{SinkExt, StreamExt};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::footer::{OBJECT_LENGTH, of_coded_object};
use spinetail_protocol::{Digest, Headers, Status, Timestamp, header};
use spinetail_runtime::{Md5, clock, spawn};

use super::body::Body;
use super::code::Code;
use super::sender::{Part, Sender};
use super::{Object, updates};
use crate::round::{Round, Stage};
use crate::{Change, Error, Replies};

const REPLICA_PART_BYTES: usize = 512 << 10;
/// How far a sender may fall behind before the upload waits for it.
const QUEUED_PARTS: usize = 6;
/// Leaving a sender behind costs a replica, so it gets this many times the client's patience.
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
    let code = Code::of(object.coding())?;
    describe_body(&mut headers, length, code.as_ref());
    let mut upload = Upload::start(object, code, timestamp, headers)?;
    let sent = upload.send(&mut body).await?;
    let quorum = upload.quorum;
    let replies = upload.finish().await;
    let conflicts = replies.count_of(Status::CONFLICT);
    match sent {
        _ if conflicts > 0 && holders(&replies) >= quorum => Err(Error::Conflict(replies)),
        Some(etag) if replies.successes() >= quorum => {
            Ok(Stored { etag, length: body.length, timestamp, replies })
        }
        _ if is_precluded(&replies) => Err(replies.into_refusal(Status::PRECONDITION_FAILED)),
        _ if conflicts > 0 => Err(replies.into_shortfall()),
        _ => Err(replies.into_error()),
    }
}

/// The servers that have this version or a newer one.
fn holders(replies: &Replies) -> usize {
    replies.successes() + replies.count_of(Status::CONFLICT)
}

/// One server that has the object is enough to fail `If-None-Match`.
fn is_precluded(replies: &Replies) -> bool {
    replies.count_of(Status::PRECONDITION_FAILED) > 0
}

/// The caller's length and ETag are the object's, and a server's may be a fragment archive's.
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
        Some(Code { codec, layout }) => of_coded_object(etag, length, codec, layout.segment_size()),
        None => Headers::new().with_display(header::ETAG, etag),
    }
}

struct Upload<'a> {
    object: &'a Object,
    code: Option<Code>,
    round: Round,
    /// The queue of each slot that is still fed. A sender gives up when its queue closes early.
    queues: Vec<(usize, mpsc::Sender<Part>)>,
    quorum: usize,
}

impl<'a> Upload<'a> {
    fn start(
        object: &'a Object,
        code: Option<Code>,
        timestamp: Timestamp,
        headers: Headers,
    ) -> Result<Self, Error> {
        let placement = object.placement()?;
        let headers = updates::for_each_replica(object, &placement, timestamp, headers)?;
        let quorum = object.put_quorum(placement.replicas());
        let mut round = Round::new(placement);
        let mut queues = Vec::new();
        for (number, headers) in headers.into_iter().enumerate() {
            let (queue, parts) = mpsc::channel(QUEUED_PARTS);
            let index = code.as_ref().map(|code| code.codec.fragment_index(number));
            spawn(Sender::new(round.slot(number), index, parts).run(headers));
            queues.push((number, queue));
        }
        Ok(Self { object, code, round, queues, quorum })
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
                None => body.some(REPLICA_PART_BYTES).await?,
            };
            if piece.is_empty() {
                break;
            }
            md5.update(piece.clone()).await;
            let parts = self.encode(piece)?;
            if !self.deal(&parts).await {
                return Ok(None);
            }
        }
        let etag = md5.finish().await;
        body.check_end(etag)?;
        let is_whole = self.deal(&[Part::End(footer(self.code.as_ref(), etag, body.length))]).await
            && (self.code.is_none()
                || (self.quorum_reaches(Stage::Written).await && self.deal(&[Part::Commit]).await));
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
        let with_holders = |count, round: &Round| count + holders(&round.replies) >= quorum;
        let is_reached = |round: &Round| with_holders(round.count_at(stage), round);
        let is_lost = |round: &Round| {
            is_precluded(&round.replies) || !with_holders(round.unfinished(), round)
        };
        self.round.wait(|round| is_reached(round) || is_lost(round)).await;
        is_reached(&self.round) && !is_lost(&self.round)
    }

    /// Queues a part for each slot, going round `parts`. False if too few slots are left.
    async fn deal(&mut self, parts: &[Part]) -> bool {
        let client = &self.object.client;
        self.round.catch_up();
        let needed = self.quorum.saturating_sub(holders(&self.round.replies));
        let feed = |(number, mut queue): (usize, mpsc::Sender<Part>)| async move {
            queue.feed(parts[number % parts.len()].clone()).await.map(|()| (number, queue))
        };
        let mut feeds: FuturesUnordered<_> = self.queues.drain(..).map(feed).collect();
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
        self.round.catch_up();
        !self.queues.is_empty() && self.queues.len() + holders(&self.round.replies) >= self.quorum
    }

    async fn finish(self) -> Replies {
        let Self { round, queues, quorum, .. } = self;
        drop(queues);
        round.finish(|replies| holders(replies) >= quorum || is_precluded(replies)).await
    }
}
