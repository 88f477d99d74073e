//! Sends a peer what it lacks of some suffixes, in sessions of bounded size.

use std::slice::Chunks;

use futures::{StreamExt, stream};
use spinetail_protocol::{NameHash, Partition, Suffix};
use spinetail_runtime::Tally;
use spinetail_store::{Engine, StoreError};

use super::cargo::{Cargo, Item};
use super::parcel::{Outgoing, Parcel};
use super::pass::{Pass, Route};
use super::peer::Fault;
use super::session::{Session, Wants};
use super::sources::Distrust;

const SUFFIXES_PER_LISTING: usize = 256;
/// A session takes no further suffixes once it has this many offers.
const OFFERS_PER_SESSION: usize = 8192;
/// Objects that are opened, and read if small, ahead of the one that is being sent.
const READ_AHEAD: usize = 32;
/// The same for rebuilds, each of which asks every primary.
const REBUILD_AHEAD: usize = 4;
/// How often a batch may start over because an object broke off.
const MAX_RESTARTS: usize = 16;

/// A cargo's items under some suffixes, a session's worth at a time.
pub(super) struct Batches<'a> {
    engine: &'a dyn Engine,
    partition: Partition,
    cargo: Cargo,
    suffixes: Chunks<'a, Suffix>,
}

impl<'a> Batches<'a> {
    pub(super) fn new(
        engine: &'a dyn Engine,
        partition: Partition,
        cargo: Cargo,
        suffixes: &'a [Suffix],
    ) -> Self {
        Self { engine, partition, cargo, suffixes: suffixes.chunks(SUFFIXES_PER_LISTING) }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Vec<Item>>, StoreError> {
        let mut items = Vec::new();
        while items.len() < OFFERS_PER_SESSION
            && let Some(suffixes) = self.suffixes.next()
        {
            let holdings = self.engine.holdings(self.partition, suffixes.into()).await?;
            items.extend(holdings.into_iter().filter_map(|holding| self.cargo.item(holding)));
        }
        Ok((!items.is_empty()).then_some(items))
    }
}

impl Pass<'_> {
    /// Counts in `tally` the objects that the peer acknowledged, and those that could not be read.
    pub(super) async fn push(
        &self,
        route: &Route,
        suffixes: &[Suffix],
        tally: &mut Tally,
    ) -> Result<(), Fault> {
        let mut batches = Batches::new(self.engine, route.partition, route.cargo, suffixes);
        let mut refusal = Ok(());
        loop {
            let slot = self.slots.take(1).await;
            let Some(items) = batches.next().await? else { return refusal };
            drop(slot);
            match self.push_batch(route, items, tally).await {
                Err(fault @ Fault::Said(_)) => refusal = Err(fault),
                pushed => pushed?,
            }
        }
    }

    /// An object that breaks off gets a second try, since its bad source is known by then. After
    /// that it is left out, so that it can't keep the others from the peer.
    async fn push_batch(
        &self,
        route: &Route,
        mut items: Vec<Item>,
        tally: &mut Tally,
    ) -> Result<(), Fault> {
        let (distrust, mut broken) = (Distrust::default(), Vec::<NameHash>::new());
        loop {
            match self.push_once(route, &items, &distrust, tally).await {
                Err(fault @ Fault::Broken(hash, _)) if broken.len() < MAX_RESTARTS => {
                    let failure = route.fault(&fault);
                    if broken.contains(&hash) {
                        items.retain(|item| item.offer.hash != hash);
                        *tally += failure;
                    }
                    broken.push(hash);
                }
                outcome => return outcome,
            }
        }
    }

    async fn push_once(
        &self,
        route: &Route,
        items: &[Item],
        distrust: &Distrust,
        tally: &mut Tally,
    ) -> Result<(), Fault> {
        let (mut session, wants) = Session::open(self, route, items).await?;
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
        let mut parcels = stream::iter(wanted).map(Outgoing::pack).buffer_unordered(ahead);
        let mut sent = 0;
        while let Some(parcel) = session.awaiting(parcels.next()).await {
            let outcome = match parcel {
                Ok(None) => continue,
                Ok(Some(parcel)) => session.send_parcel(parcel).await?,
                Err(why) => Err(why),
            };
            match outcome {
                Ok(()) => sent += 1,
                Err(why) => *tally += route.failure(why),
            }
        }
        session.finish().await?;
        tally.done += sent;
        Ok(())
    }

    /// What the peer lacks of `items`. Nothing is sent.
    pub(super) async fn lacking(&self, route: &Route, items: &[Item]) -> Result<Wants, Fault> {
        let (session, wants) = Session::open(self, route, items).await?;
        session.finish().await.map(|()| wants)
    }
}

impl Session<'_> {
    /// The inner error is about the object, and leaves the session fit for the next.
    async fn send_parcel(&mut self, parcel: Parcel<'_>) -> Result<Result<(), String>, Fault> {
        if let Some(mut streamed) = parcel.streamed {
            let mut head = Some(streamed.head);
            while let Some(piece) = self.awaiting(streamed.content.next()).await {
                match (piece, head.take()) {
                    (Err(why), Some(_)) => return Ok(Err(why)),
                    (Err(why), None) => return Err(Fault::Broken(streamed.hash, why)),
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
