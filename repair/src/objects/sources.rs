//! Finding the archives to rebuild from, and checking each as it is read.

use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use spinetail_client::internal::{check_fragment, fragment_preferences, object_request};
use spinetail_protocol::conditional::unquote_etag;
use spinetail_protocol::http::Method;
use spinetail_protocol::{Digest, Headers, Status, header};
use spinetail_ring::RingDevice;
use spinetail_runtime::net::{Connection, NetError};
use spinetail_runtime::{Buffer, Md5, clock};
use spinetail_store::Object;

use super::orphans::SearchResult;
use super::outgoing::OutgoingObject;
use super::peer::Peer;

/// How long a rebuild that has enough sources waits for one more to check them against.
const SPARE_SOURCE_WAIT: Duration = Duration::from_millis(500);

/// An archive that a peer is sending.
pub(super) struct Source<'a> {
    pub index: u8,
    outgoing: OutgoingObject<'a>,
    peer: Rc<Peer>,
    connection: Connection,
    keep_alive: bool,
    is_last_resort: bool,
    etag: Digest,
    md5: Md5,
}

/// Why a device can't be a source.
enum NoArchive {
    NotFound,
    OtherVersion,
    /// It gave no usable answer, so it may still have a fragment.
    Failed,
}

/// The index and MD5 of the archive in a reply, if it is of the very version that `object` is.
fn matching_archive(reply: &Headers, object: &Object) -> Option<(u8, Digest)> {
    let whole_etag = object.put_headers.get(header::EC_ETAG)?;
    let is_same = reply.parsed(header::DATA_TIMESTAMP) == Some(object.data.timestamp)
        && reply.get(header::EC_ETAG) == Some(whole_etag)
        && reply.parsed(header::CONTENT_LENGTH) == Some(object.length);
    let etag = Digest::from_hex(unquote_etag(reply.get(header::ETAG)?))?;
    is_same.then_some((reply.parsed(header::EC_FRAG_INDEX)?, etag))
}

/// A peer that times out is asked last from then on. If it times out again, that counts towards
/// giving it up.
fn note_failure(peer: &Peer, error: &NetError, was_last_resort: bool) {
    peer.lags.set(true);
    if matches!(error, NetError::TimedOut) {
        peer.has_stalled.set(true);
        if was_last_resort {
            peer.note_timeout();
        }
    }
}

impl<'a> Source<'a> {
    async fn open(
        outgoing: OutgoingObject<'a>,
        object: &Object,
        peer: Rc<Peer>,
    ) -> Result<Self, NoArchive> {
        let OutgoingObject { pass, task, .. } = outgoing;
        let preferences = fragment_preferences(object.data.timestamp, &[]);
        let headers = pass.headers().with(header::REPLICATION, "True");
        let headers = headers.with(header::FRAGMENT_PREFERENCES, preferences);
        let device = &peer.device.name;
        let server = &peer.device.replication_address;
        let head = object_request(Method::Get, device, task.partition, &object.name, headers);
        let is_last_resort = peer.has_stalled.get();
        let started = pass.pool.start(server, head, Bytes::new(), pass.timeouts()).await;
        let started = started.inspect_err(|error| {
            tracing::debug!("{error}");
            note_failure(&peer, &error.source, is_last_resort);
        });
        let (connection, reply) = started.map_err(|_| NoArchive::Failed)?;
        let (index, etag) = match reply.status {
            Status::OK => {
                matching_archive(&reply.headers, object).ok_or(NoArchive::OtherVersion)?
            }
            Status::NOT_FOUND => return Err(NoArchive::NotFound),
            _ => return Err(NoArchive::Failed),
        };
        let keep_alive = reply.keep_alive;
        let md5 = Md5::default();
        Ok(Self { index, outgoing, peer, connection, keep_alive, is_last_resort, etag, md5 })
    }

    /// The next fragment. `None` if it is bad or doesn't come, which ends this source.
    pub(super) async fn read(&mut self, size: usize) -> Option<Bytes> {
        let mut buffer = Buffer::exactly(size);
        self.outgoing.pass.throttle.admit(size as u64).await;
        if let Err(error) = self.connection.fill_from_body(&mut buffer).await {
            note_failure(&self.peer, &error, self.is_last_resort);
            return self.reject(&error.to_string());
        }
        let fragment = buffer.freeze();
        self.md5.update(fragment.clone()).await;
        match check_fragment(&fragment, self.index) {
            Ok(()) => Some(fragment),
            Err(why) => self.reject(&why),
        }
    }

    /// After the last fragment. `None` unless the archive matched its MD5.
    pub(super) async fn finish(mut self) -> Option<()> {
        if std::mem::take(&mut self.md5).finish().await != self.etag {
            return self.reject("it does not match its ETag");
        } else if self.keep_alive {
            self.outgoing
                .pass
                .pool
                .give_back(&self.peer.device.replication_address, self.connection);
        }
        Some(())
    }

    pub(super) fn reject<T>(&self, why: &str) -> Option<T> {
        let hash = self.outgoing.item.offer.hash;
        tracing::warn!("not rebuilding {hash} from the archive on {}: {why}", self.peer);
        self.outgoing.bad_sources.add(hash, self.peer.device.id);
        None
    }
}

/// Opens `needed` archives of different indexes, and one spare if it can. It asks the primaries
/// first, then the handoffs, and last the peers that have timed out before.
pub(super) async fn find<'a>(
    outgoing: OutgoingObject<'a>,
    object: &Object,
    needed: usize,
) -> Result<Vec<Source<'a>>, SearchResult> {
    let OutgoingObject { pass, task, .. } = outgoing;
    let peers = |devices: &[&RingDevice]| -> (Vec<_>, Vec<_>) {
        let others = devices.iter().filter(|it| it.id != task.peer.device.id);
        others.map(|it| pass.peer(it)).partition(|it| !it.has_stalled.get())
    };
    let mut search =
        Search { outgoing, object, sources: Vec::new(), answers: SearchResult::default() };
    let primaries = pass.ring.primaries(task.partition);
    let (healthy, mut last_resorts) = peers(&primaries);
    search.ask(healthy, needed..=needed + 1).await;
    if search.sources.len() < needed {
        let count = pass.options.orphans.request_node_count.handoffs(primaries.len());
        let handoffs: Vec<_> = pass.ring.handoffs(task.partition).take(count).collect();
        let (healthy, stalled) = peers(&handoffs);
        last_resorts.extend(stalled);
        search.ask(healthy, needed..=needed + 1).await;
    }
    if search.sources.len() < needed {
        // The peer that lacks its own fragment may hold another's.
        last_resorts.push(task.peer.clone());
        search.ask(last_resorts, needed..=needed).await;
    }
    if search.sources.len() < needed { Err(search.answers) } else { Ok(search.sources) }
}

struct Search<'a, 'o> {
    outgoing: OutgoingObject<'a>,
    object: &'o Object,
    sources: Vec<Source<'a>>,
    answers: SearchResult,
}

impl<'a> Search<'a, '_> {
    /// Adds sources until their number is within `wanted`, and waits only briefly for more.
    async fn ask(&mut self, mut awaited: Vec<Rc<Peer>>, wanted: RangeInclusive<usize>) {
        let outgoing = self.outgoing;
        let object = self.object;
        awaited.retain(|peer| {
            let is_bad = outgoing.bad_sources.has(outgoing.item.offer.hash, peer.device.id);
            let is_left_out = is_bad || peer.is_given_up();
            self.answers.is_incomplete |= is_left_out;
            !is_left_out
        });
        let open =
            async |peer: Rc<Peer>| (peer.device.id, Source::open(outgoing, object, peer).await);
        let mut replies: FuturesUnordered<_> = awaited.iter().cloned().map(open).collect();
        while self.sources.len() < *wanted.end() {
            let wait = match self.sources.len() < *wanted.start() {
                true => Duration::MAX,
                false if awaited.iter().all(|peer| peer.lags.get()) => Duration::ZERO,
                false => SPARE_SOURCE_WAIT,
            };
            let Some(Some((id, reply))) = clock::timeout(wait, replies.next()).await else {
                return awaited.iter().for_each(|peer| peer.lags.set(true));
            };
            awaited.extract_if(.., |it| it.device.id == id).for_each(|peer| peer.lags.set(false));
            self.note(reply);
        }
    }

    fn note(&mut self, reply: Result<Source<'a>, NoArchive>) {
        match reply {
            Ok(source) => {
                let is_new = !self.answers.indexes.contains(&source.index);
                self.answers.indexes.push(source.index);
                self.sources.extend(is_new.then_some(source));
            }
            Err(NoArchive::NotFound) => {}
            Err(NoArchive::OtherVersion) => self.answers.has_other_version = true,
            Err(NoArchive::Failed) => self.answers.is_incomplete = true,
        }
    }
}
