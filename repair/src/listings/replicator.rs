//! One pass over a node's containers or accounts.

use std::cell::Cell;
use std::future::ready;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use spinetail_client::Pool;
use spinetail_index::walk::addresses;
use spinetail_index::wire::replica_id;
use spinetail_index::{Address, Cutoffs, Index, IndexError, Replica, Review};
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{Ring, RingDevice};
use spinetail_runtime::Tally;
use spinetail_runtime::clock;

use super::exchange::{Exchange, Exchanged, is_same_device};
use super::limits::ListingLimits;
use super::options::ListingOptions;
use super::peer_client::ReplicateError;
use crate::misplaced::MisplacedQueue;

/// How many of a device's listings may be under way, so that a slow peer does not stop the others.
const WINDOW: usize = 512;

/// Replicates devices' listings from one core.
pub struct ListingReplicator<'a> {
    pool: &'a Pool,
    tier: Tier,
    ring: &'a Ring,
    options: &'a ListingOptions,
    misplaced: MisplacedQueue,
    limits: &'a ListingLimits,
}

/// One device's part of a pass.
struct DevicePass<'a> {
    replicator: &'a ListingReplicator<'a>,
    device: &'a RingDevice,
    index: &'a Index,
}

impl<'a> ListingReplicator<'a> {
    pub fn new(
        pool: &'a Pool,
        tier: Tier,
        ring: &'a Ring,
        options: &'a ListingOptions,
        misplaced: MisplacedQueue,
        limits: &'a ListingLimits,
    ) -> Self {
        Self { pool, tier, ring, options, misplaced, limits }
    }

    /// Counts the rows that were sent, and the listings that left the device.
    pub async fn run(&self, device: &RingDevice, index: &Index) -> Result<Tally, IndexError> {
        DevicePass { replicator: self, device, index }.run().await
    }
}

impl DevicePass<'_> {
    async fn run(&self) -> Result<Tally, IndexError> {
        let ListingReplicator { tier, options, limits, .. } = *self.replicator;
        self.index.reclaim(tier, self.cutoffs()).await?;
        let results = addresses(self.index, tier)
            .try_filter(|&address| ready(!options.handoffs_only || !self.is_primary(address)))
            .and_then(async |address| {
                limits.throttle.admit(1).await;
                Ok(address)
            })
            .map(async |address| self.replicate_listing(address?).await)
            .buffer_unordered(WINDOW);
        let add = |sum, result: Result<_, _>| ready(sum + result.unwrap_or_else(Tally::failure));
        let tally = results.fold(Tally::default(), add).await;
        self.index.clear_discarded().await?;
        Ok(tally)
    }

    fn cutoffs(&self) -> Cutoffs {
        Cutoffs { now: clock::now(), reclaim_age: self.replicator.options.reclaim_age }
    }

    /// A listing in the wrong partition is a handoff, even on one of its primaries.
    fn is_primary(&self, address: Address) -> bool {
        let ring = self.replicator.ring;
        ring.partition(&address.hash) == address.partition
            && ring.primaries(address.partition).iter().any(|device| self.is_this(device))
    }

    fn is_this(&self, device: &RingDevice) -> bool {
        is_same_device(self.device, device)
    }

    async fn replicate_listing(&self, address: Address) -> Result<Tally, IndexError> {
        let replica = match self.index.review(address, self.cutoffs()).await? {
            Review::Replicate(replica) => *replica,
            Review::Reclaimed => return Ok(Tally::DONE),
            Review::Nothing => return Ok(Tally::default()),
        };
        let mut tally = self.replicate_to_primaries(&replica).await;
        // No peer has been sent these, so a handoff stays until its sharder has moved them.
        let has_rows_to_cleave = replica.sharding.is_cleaving() && replica.has_rows;
        if self.is_primary(address) {
            tally += self.queue_misplaced(address).await?;
        } else if tally.failed == 0 && !has_rows_to_cleave {
            tally.done += u64::from(self.index.discard_unchanged(replica, clock::now()).await?);
        }
        Ok(tally)
    }

    /// Counts no failure only if every primary has all of `replica`.
    async fn replicate_to_primaries(&self, replica: &Replica) -> Tally {
        let ListingReplicator { pool, ring, options, limits, .. } = *self.replicator;
        let partition = ring.partition(&replica.address.hash);
        let is_primary = self.is_primary(replica.address);
        let exchange = Exchange {
            pool,
            timeouts: options.timeouts,
            per_diff: options.per_diff,
            reclaim_age: options.reclaim_age,
            index: self.index,
            replica,
            id: &replica_id(replica.id, self.device.id),
            partition,
            is_primary,
        };
        let may_get_rows = Cell::new(false);
        let send = async |peer: &RingDevice| {
            if self.is_this(peer) && partition == replica.address.partition {
                return (Tally::default(), false);
            }
            let outcome = limits.run(peer, Box::pin(exchange.with(peer))).await;
            if !outcome.as_ref().is_ok_and(|it| has_nothing_to_send(it, replica)) {
                may_get_rows.set(true);
            }
            let is_unmounted = outcome.as_ref().is_err_and(ReplicateError::is_unmounted);
            (count(replica, peer, outcome.map(|it| it.rows_sent)), is_unmounted)
        };
        let outcomes = join_all(ring.primaries(partition).into_iter().map(&send)).await;
        let mut unmounted = outcomes.iter().filter(|(_, is_unmounted)| *is_unmounted).count();
        let mut tally: Tally = outcomes.into_iter().map(|(tally, _)| tally).sum();
        if is_primary && replica.state.awaits_rows && !may_get_rows.get() {
            tally += self
                .stop_awaiting(replica)
                .await
                .map_or_else(Tally::failure, |()| Tally::default());
        }
        if unmounted == 0 {
            return tally;
        }
        for handoff in ring.handoffs(partition) {
            let (outcome, is_unmounted) = send(handoff).await;
            tally += outcome;
            unmounted -= usize::from(!is_unmounted);
            if unmounted == 0 {
                break;
            }
        }
        tally
    }

    /// No primary has more than this one, so a listing of its rows is as good as any.
    async fn stop_awaiting(&self, replica: &Replica) -> Result<(), IndexError> {
        let summary = self.index.summary(replica.address, clock::now()).await?;
        if summary.is_some_and(|summary| summary.sharding.awaits_ranges()) {
            self.index.set_awaits_rows(replica.address, false, clock::now()).await
        } else {
            self.index.note_rows_received(replica.address, clock::now()).await
        }
    }

    /// Looks at the container afresh, since its peers may just have changed its policy.
    async fn queue_misplaced(&self, address: Address) -> Result<Tally, IndexError> {
        if address.tier == Tier::Container
            && let Review::Replicate(replica) = self.index.review(address, self.cutoffs()).await?
            && let Err(why) =
                Box::pin(self.replicator.misplaced.add_from(self.index, &replica)).await
        {
            return Ok(Tally::failure(format_args!(
                "the misplaced objects of {:?} are not queued yet: {why}",
                name(&replica)
            )));
        }
        Ok(Tally::default())
    }
}

/// Whether the peer will never confirm its rows to `replica`, or has none that it lacks.
fn has_nothing_to_send(exchanged: &Exchanged, replica: &Replica) -> bool {
    exchanged.reply.as_ref().is_none_or(|reply| {
        reply.state.awaits_rows || !reply.has_ranges || replica.state.has_rows_of(&reply.state)
    })
}

fn name(replica: &Replica) -> String {
    format!("{}/{}", replica.account, replica.container)
}

fn count(replica: &Replica, peer: &RingDevice, outcome: Result<u64, ReplicateError>) -> Tally {
    match outcome {
        Ok(rows) => Tally { done: rows, failed: 0 },
        Err(ReplicateError::Skipped) => Tally { done: 0, failed: 1 },
        Err(why) => Tally::failure(format_args!(
            "can't replicate {:?} to {}/{}: {why}",
            name(replica),
            peer.replication_address,
            peer.name
        )),
    }
}
