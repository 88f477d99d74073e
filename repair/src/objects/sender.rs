//! Sends a peer what it lacks of some suffixes, in sessions of bounded size.

use std::collections::HashSet;
use std::ops::ControlFlow;

use futures::{FutureExt, StreamExt, stream};
use spinetail_protocol::{NameHash, Suffix};
use spinetail_runtime::Tally;

use super::batches::Batches;
use super::outgoing::{BadSources, NotSent, OutgoingObject};
use super::pass::Pass;
use super::peer::PeerError;
use super::session::{Session, Wants};
use super::slots::Permit;
use super::subrequests::Subrequests;
use super::sync_set::SyncItem;
use super::task::SyncTask;

/// Objects that are opened, and read if small, ahead of the one that is being sent.
const READ_AHEAD: usize = 32;
/// The same for rebuilds, each of which asks every primary.
const REBUILD_AHEAD: usize = 4;

/// What has gone wrong with the objects of a batch.
#[derive(Default)]
struct BatchFailures {
    bad_sources: BadSources,
    broken_once: HashSet<NameHash>,
    /// Left out of later sessions, so that they can't keep the others from the peer.
    failed: HashSet<NameHash>,
}

impl Pass<'_> {
    /// Counts in `tally` the objects that the peer acknowledged, and those that could not be read.
    pub(super) async fn push(
        &self,
        task: &SyncTask,
        suffixes: &[Suffix],
        tally: &mut Tally,
    ) -> Result<(), PeerError> {
        let mut batches = Batches::new(&**self.engine, task.partition, task.sync_set, suffixes);
        let mut refusal = Ok(());
        loop {
            // The permit is taken before the batch is listed, so that tasks which wait for one hold
            // no batch in memory.
            let permit = self.permit().await;
            let Some(items) = batches.next().await? else { return refusal };
            match self.push_batch(task, items, permit, tally).await {
                Err(error @ PeerError::Unexpected(_)) => refusal = Err(error),
                pushed => pushed?,
            }
        }
    }

    /// An object that fails halfway is tried once more, since its bad source is known by then.
    async fn push_batch(
        &self,
        task: &SyncTask,
        mut items: Vec<SyncItem>,
        mut permit: Permit,
        tally: &mut Tally,
    ) -> Result<(), PeerError> {
        let mut failures = BatchFailures::default();
        loop {
            match self.push_once(task, &items, permit, &mut failures, tally).await {
                Ok(ControlFlow::Break(())) => return Ok(()),
                Ok(ControlFlow::Continue(())) => {}
                Err(error @ PeerError::Broken(hash, _)) => {
                    let failure = task.to_tally(&error);
                    if !failures.broken_once.insert(hash) {
                        failures.failed.insert(hash);
                        *tally += failure;
                    }
                }
                Err(error) => return Err(error),
            }
            items.retain(|item| !failures.failed.contains(&item.offer.hash));
            permit = self.permit().await;
        }
    }

    /// Sends the batch in one session. ssync has no keep-alive message. So if a run of failures
    /// leaves nothing to send, the session ends before the peer times out, and this returns
    /// `Continue` for another session to take the rest.
    async fn push_once(
        &self,
        task: &SyncTask,
        items: &[SyncItem],
        permit: Permit,
        failures: &mut BatchFailures,
        tally: &mut Tally,
    ) -> Result<ControlFlow<()>, PeerError> {
        let (mut session, wants) = Session::open(self, task, items, permit).await?;
        let bad_sources = &failures.bad_sources;
        let wanted = items.iter().filter_map(|item| {
            Some(OutgoingObject {
                pass: self,
                task,
                item,
                want: *wants.get(&item.offer.hash)?,
                bad_sources,
            })
        });
        let ahead = if task.sync_set.index() == task.index { READ_AHEAD } else { REBUILD_AHEAD };
        let encoded =
            wanted.map(|it| it.encode().map(move |subrequests| (it.item.offer.hash, subrequests)));
        let mut encoded = stream::iter(encoded).buffer_unordered(ahead);
        let mut sent = 0;
        let mut flow = ControlFlow::Break(());
        while let Some((hash, subrequests)) = session.awaiting(encoded.next()).await? {
            let outcome = match subrequests {
                Ok(None) => continue,
                Ok(Some(subrequests)) => session.send_subrequests(subrequests).await?,
                Err(why) => Err(why),
            };
            match outcome {
                Ok(()) => {
                    sent += 1;
                    continue;
                }
                Err(NotSent::Orphan) => {}
                Err(why) => *tally += task.failure(format_args!("can't send object {hash}: {why}")),
            }
            failures.failed.insert(hash);
            if session.silence() > self.options.node_timeout {
                flow = ControlFlow::Continue(());
                break;
            }
        }
        session.finish().await?;
        tally.done += sent;
        Ok(flow)
    }

    /// What the peer lacks of `items`. Nothing is sent.
    pub(super) async fn lacking(
        &self,
        task: &SyncTask,
        items: &[SyncItem],
    ) -> Result<Wants, PeerError> {
        let (session, wants) = Session::open(self, task, items, self.permit().await).await?;
        session.finish().await.map(|()| wants)
    }
}

impl Session<'_> {
    /// The inner error concerns only this object, and the session can go on with the next.
    async fn send_subrequests(
        &mut self,
        subrequests: Subrequests<'_>,
    ) -> Result<Result<(), NotSent>, PeerError> {
        if let Some(mut streamed) = subrequests.streamed {
            let mut head = Some(streamed.head);
            while let Some(piece) = self.awaiting(streamed.content.next()).await? {
                match (piece, head.take()) {
                    (Err(why), Some(_)) => return Ok(Err(why)),
                    (Err(why), None) => {
                        return Err(PeerError::Broken(streamed.hash, why.to_string()));
                    }
                    (Ok(piece), head) => {
                        self.queue(&head.unwrap_or_default()).await?;
                        self.send(piece).await?;
                    }
                }
            }
        }
        self.queue(&subrequests.rest).await.map(Ok)
    }
}
