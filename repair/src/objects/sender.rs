//! Sends a peer what it lacks of some suffixes, in sessions of bounded size.

use std::collections::HashSet;
use std::ops::ControlFlow;

use futures::{FutureExt, StreamExt, stream};
use spinetail_protocol::{NameHash, Suffix};
use spinetail_runtime::Tally;

use super::Lease;
use super::batches::Batches;
use super::cargo::Item;
use super::parcel::{Outgoing, Parcel, Unsent};
use super::pass::{Pass, Route};
use super::peer::Fault;
use super::session::{Session, Wants};
use super::sources::Distrust;

/// Objects that are opened, and read if small, ahead of the one that is being sent.
const READ_AHEAD: usize = 32;
/// The same for rebuilds, each of which asks every primary.
const REBUILD_AHEAD: usize = 4;

/// What has gone wrong with the objects of a batch.
#[derive(Default)]
struct Setbacks {
    distrust: Distrust,
    broken_once: HashSet<NameHash>,
    /// Left out of later sessions, so that they can't keep the others from the peer.
    failed: HashSet<NameHash>,
}

impl Pass<'_> {
    /// Counts in `tally` the objects that the peer acknowledged, and those that could not be read.
    pub(super) async fn push(
        &self,
        route: &Route,
        suffixes: &[Suffix],
        tally: &mut Tally,
    ) -> Result<(), Fault> {
        let mut batches = Batches::new(&**self.engine, route.partition, route.cargo, suffixes);
        let mut refusal = Ok(());
        loop {
            // Taken first, so that those who queue for it hold no batch.
            let lease = self.lease().await;
            let Some(items) = batches.next().await? else { return refusal };
            match self.push_batch(route, items, lease, tally).await {
                Err(fault @ Fault::Said(_)) => refusal = Err(fault),
                pushed => pushed?,
            }
        }
    }

    /// An object that breaks off gets a second try, since its bad source is known by then.
    async fn push_batch(
        &self,
        route: &Route,
        mut items: Vec<Item>,
        mut lease: Lease,
        tally: &mut Tally,
    ) -> Result<(), Fault> {
        let mut setbacks = Setbacks::default();
        loop {
            match self.push_once(route, &items, lease, &mut setbacks, tally).await {
                Ok(ControlFlow::Break(())) => return Ok(()),
                Ok(ControlFlow::Continue(())) => {}
                Err(fault @ Fault::Broken(hash, _)) => {
                    let failure = route.fault(&fault);
                    if !setbacks.broken_once.insert(hash) {
                        setbacks.failed.insert(hash);
                        *tally += failure;
                    }
                }
                Err(fault) => return Err(fault),
            }
            items.retain(|item| !setbacks.failed.contains(&item.offer.hash));
            lease = self.lease().await;
        }
    }

    /// One session. ssync has no way to say "still here", so when a run of failures leaves nothing
    /// to send, it ends before the peer times out, and the batch continues in another.
    async fn push_once(
        &self,
        route: &Route,
        items: &[Item],
        lease: Lease,
        setbacks: &mut Setbacks,
        tally: &mut Tally,
    ) -> Result<ControlFlow<()>, Fault> {
        let (mut session, wants) = Session::open(self, route, items, lease).await?;
        let distrust = &setbacks.distrust;
        let wanted = items.iter().filter_map(|item| {
            Some(Outgoing {
                pass: self,
                route,
                item,
                want: *wants.get(&item.offer.hash)?,
                distrust,
            })
        });
        let ahead = if route.cargo.index() == route.index { READ_AHEAD } else { REBUILD_AHEAD };
        let parcels = wanted.map(|it| it.pack().map(move |parcel| (it.item.offer.hash, parcel)));
        let mut parcels = stream::iter(parcels).buffer_unordered(ahead);
        let mut sent = 0;
        let mut flow = ControlFlow::Break(());
        while let Some((hash, parcel)) = session.awaiting(parcels.next()).await? {
            let outcome = match parcel {
                Ok(None) => continue,
                Ok(Some(parcel)) => session.send_parcel(parcel).await?,
                Err(why) => Err(why),
            };
            match outcome {
                Ok(()) => {
                    sent += 1;
                    continue;
                }
                Err(Unsent::Orphan) => {}
                Err(why) => {
                    *tally += route.failure(format_args!("can't send object {hash}: {why}"))
                }
            }
            setbacks.failed.insert(hash);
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
    pub(super) async fn lacking(&self, route: &Route, items: &[Item]) -> Result<Wants, Fault> {
        let (session, wants) = Session::open(self, route, items, self.lease().await).await?;
        session.finish().await.map(|()| wants)
    }
}

impl Session<'_> {
    /// The inner error is about the object, and leaves the session fit for the next.
    async fn send_parcel(&mut self, parcel: Parcel<'_>) -> Result<Result<(), Unsent>, Fault> {
        if let Some(mut streamed) = parcel.streamed {
            let mut head = Some(streamed.head);
            while let Some(piece) = self.awaiting(streamed.content.next()).await? {
                match (piece, head.take()) {
                    (Err(why), Some(_)) => return Ok(Err(why)),
                    (Err(why), None) => return Err(Fault::Broken(streamed.hash, why.to_string())),
                    (Ok(piece), head) => {
                        self.queue(&head.unwrap_or_default()).await?;
                        self.send(piece).await?;
                    }
                }
            }
        }
        self.queue(&parcel.rest).await.map(Ok)
    }
}
