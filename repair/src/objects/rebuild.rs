//! Rebuilding a lost fragment archive, one fragment at a time.
//!
//! Each new fragment is checked against all of its sources, including a spare. The last fragment is
//! held back until every source has matched its MD5 and the decoded object has matched its ETag. A
//! peer stores only a complete archive, so it never stores a bad one.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use spinetail_client::internal::Code;
use spinetail_ec::{DecodeError, Decoder};
use spinetail_protocol::{Digest, header};
use spinetail_runtime::{Md5, Tally, clock, yield_now};
use spinetail_store::{Object, ObjectKey};

use super::orphans::{OrphanVerdict, SearchResult};
use super::outgoing::{NotSent, OutgoingObject, Pieces};
use super::sources::{self, Source};

/// Archive `index` of the version that `object` is a fragment of. Nothing starts until it is
/// polled.
pub(super) fn rebuilt(outgoing: OutgoingObject<'_>, object: Arc<Object>, index: u8) -> Pieces<'_> {
    let pieces = async move {
        let mut rebuild = Rebuild::start(outgoing, &object, index).await?;
        if object.length == 0 {
            rebuild.check_whole().await?;
        }
        Ok::<_, NotSent>(stream::try_unfold(rebuild, Rebuild::next))
    };
    stream::once(pieces).try_flatten().boxed_local()
}

/// Deals with a fragment for which too few others were found.
async fn handle_too_few_sources(
    outgoing: OutgoingObject<'_>,
    object: &Object,
    code: &Code,
    answers: &SearchResult,
) -> NotSent {
    let OutgoingObject { pass, task, item, .. } = outgoing;
    let hash = item.offer.hash;
    let age = clock::now().since(object.data.timestamp);
    let verdict = object.data.fragment_index().map_or(OrphanVerdict::Failure, |own_index| {
        pass.options.orphans.judge(answers, own_index, age, pass.reclaim_age, code.parity_count)
    });
    let found = answers.indexes.iter().collect::<HashSet<_>>().len();
    let too_few = DecodeError::TooFew { found, needed: code.codec.data_count() };
    match verdict {
        // Under a new ring the others may have gone to devices that were not asked.
        OrphanVerdict::Quarantine if pass.ring_is_current() => {
            let key = ObjectKey::new(task.partition, hash);
            let why = format!("orphan: {too_few}");
            if let Err(error) = pass.engine.quarantine_orphan(key, object.data, why).await {
                return error.to_string().into();
            }
            if pass.orphans.borrow_mut().remember(hash) {
                *pass.rebuild_report.borrow_mut() += Tally::DONE;
            }
        }
        OrphanVerdict::Quarantine | OrphanVerdict::Orphan => {
            tracing::debug!("the fragment of {:?} is an orphan: {too_few}", object.name.as_str());
            pass.orphans.borrow_mut().insert(hash);
        }
        OrphanVerdict::Gone => {}
        OrphanVerdict::Failure => return too_few.to_string().into(),
    }
    NotSent::Orphan
}

struct Rebuild<'a> {
    index: u8,
    sources: Vec<Source<'a>>,
    builder: Decoder,
    /// Its inputs include the new fragment, so it caches other matrices than `builder`.
    checker: Decoder,
    fragment_size: usize,
    bytes_left: u64,
    whole_md5: Md5,
    whole_etag: Option<Digest>,
}

impl<'a> Rebuild<'a> {
    async fn start(
        outgoing: OutgoingObject<'a>,
        object: &Object,
        index: u8,
    ) -> Result<Self, NotSent> {
        let pass = outgoing.pass;
        let code = pass.code.as_ref().ok_or_else(|| "the policy is not coded".to_owned())?;
        let code = code.as_ref().map_err(|error| {
            let why = format_args!("where fragments are missing: {error}");
            *pass.rebuild_report.borrow_mut() += pass.skip(why);
            error.to_string()
        })?;
        if pass.orphans.borrow().contains(outgoing.item.offer.hash) {
            return Err(NotSent::Orphan);
        }
        let sources = match sources::find(outgoing, object, code.codec.data_count()).await {
            Ok(sources) => sources,
            Err(answers) => {
                return Err(handle_too_few_sources(outgoing, object, code, &answers).await);
            }
        };
        Ok(Self {
            index,
            sources,
            builder: code.codec.decoder(),
            checker: code.codec.decoder(),
            fragment_size: code.layout.fragment_size(),
            bytes_left: object.length,
            whole_md5: Md5::default(),
            whole_etag: object.put_headers.get(header::EC_ETAG).and_then(Digest::from_hex),
        })
    }

    async fn next(mut self) -> Result<Option<(Bytes, Self)>, NotSent> {
        if self.bytes_left == 0 {
            return Ok(None);
        }
        let stripe = self.read_stripe().await;
        let (fragment, segment) = match self.rebuild_stripe(stripe) {
            Ok(solved) => solved,
            Err(error) => return Err(self.find_bad_source(error).await.into()),
        };
        self.whole_md5.update(segment).await;
        yield_now().await;
        if self.bytes_left == 0 {
            self.check_whole().await?;
        }
        Ok(Some((fragment, self)))
    }

    async fn check_whole(&mut self) -> Result<(), String> {
        if !self.finish_sources().await {
            Err("an archive to rebuild from is damaged".into())
        } else if Some(std::mem::take(&mut self.whole_md5).finish().await) != self.whole_etag {
            Err("the archives do not decode to the object's ETag".into())
        } else {
            Ok(())
        }
    }

    /// The next fragment of each source. A source that fails is dropped.
    async fn read_stripe(&mut self) -> Vec<Bytes> {
        let size = self.bytes_left.min(self.fragment_size as u64);
        self.bytes_left -= size;
        let reads = join_all(self.sources.iter_mut().map(|it| it.read(size as usize))).await;
        let mut outcomes = reads.iter();
        self.sources.retain(|_| outcomes.next().is_some_and(Option::is_some));
        reads.into_iter().flatten().collect()
    }

    /// The wanted fragment, and the segment that it is part of.
    fn rebuild_stripe(&mut self, mut stripe: Vec<Bytes>) -> Result<(Bytes, Bytes), DecodeError> {
        // With a duplication factor, another primary may have this very index.
        let duplicate = self.sources.iter().position(|source| source.index == self.index);
        if duplicate.is_none() {
            stripe.push(self.builder.rebuild(self.index, &stripe)?.into());
        }
        self.checker.cross_check(&stripe)?;
        let segment = self.checker.decode(&stripe)?;
        Ok((stripe.swap_remove(duplicate.unwrap_or(stripe.len() - 1)), segment.into()))
    }

    /// Finds out which source caused `error`, so that the next attempt can do without it.
    async fn find_bad_source(&mut self, error: DecodeError) -> String {
        let why = error.to_string();
        if let Some(source) = error.position().and_then(|at| self.sources.get(at)) {
            source.reject::<()>(&why);
        } else if matches!(error, DecodeError::Inconsistent { .. }) {
            // Only the archives' MD5s can show which is bad. Reading to the end also makes the peer
            // quarantine its copy.
            while self.bytes_left > 0 && !self.sources.is_empty() {
                self.read_stripe().await;
            }
            self.finish_sources().await;
        }
        why
    }

    /// Whether all of them matched their MD5s.
    async fn finish_sources(&mut self) -> bool {
        join_all(self.sources.drain(..).map(Source::finish)).await.iter().all(Option::is_some)
    }
}
