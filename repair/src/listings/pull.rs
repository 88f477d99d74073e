//! Fetching the rows that only a container's other replicas have, before it is cleaved.
//!
//! Listings go to a shard as soon as one replica has cleaved it. So that replica must have every
//! row that a quorum has acknowledged, although rows no longer replicate by then.

use std::time::Duration;

use futures::future::join_all;
use spinetail_client::{Pool, Timeouts};
use spinetail_index::walk::replica_at;
use spinetail_index::wire::{SyncReply, call, parse_feed_reply, replica_id};
use spinetail_index::{Address, Index, IndexError, Source};
use spinetail_ring::{Ring, RingDevice};
use spinetail_runtime::clock;

use super::exchange::{Exchange, is_same_device};
use super::peer_client::ReplicateError;

const ROWS_PER_PAGE: usize = 1000;

/// What came of asking one peer for its rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pulled {
    /// They are all here.
    All,
    /// It has given them to the shards.
    Sharded,
    /// It is a new replica, whose rows prove nothing.
    Unfilled,
    /// Stock Swift has no way to ask for them.
    Stock,
    Unanswered,
}

/// Whether a replica may stand for all, after `peers` have answered so.
fn has_acknowledged_rows(awaits_rows: bool, peers: &[Pulled]) -> bool {
    // Beside stock peers, a replica that has its own copy can do no better than they do.
    let counts = |peer: &&Pulled| match peer {
        Pulled::All | Pulled::Sharded => true,
        Pulled::Stock => !awaits_rows,
        Pulled::Unfilled | Pulled::Unanswered => false,
    };
    let copies = peers.iter().filter(counts).count() + usize::from(!awaits_rows);
    2 * copies > peers.len() + 1
        || peers.iter().all(|peer| counts(&peer) || *peer == Pulled::Unfilled)
}

/// Replicates the container's state and ranges to its other primaries, and fetches their rows.
/// Returns whether this replica now has the rows of a majority, or of all that have a copy.
pub async fn pull_rows(
    pool: &Pool,
    ring: &Ring,
    timeouts: Timeouts,
    device: &RingDevice,
    index: &Index,
    address: Address,
) -> Result<bool, IndexError> {
    let partition = ring.partition(&address.hash);
    let (this, peers): (Vec<_>, Vec<_>) =
        ring.primaries(partition).into_iter().partition(|peer| is_same_device(device, peer));
    let is_primary = partition == address.partition && !this.is_empty();
    let Some(replica) = replica_at(index, address).await?.filter(|_| is_primary) else {
        return Ok(false);
    };
    let exchange = Exchange {
        pool,
        timeouts,
        per_diff: ROWS_PER_PAGE,
        reclaim_age: Duration::MAX,
        index,
        replica: &replica,
        id: &replica_id(replica.id, device.id),
        partition,
        is_primary,
    };
    let pull = async |peer: &RingDevice| match Box::pin(exchange.pull(peer)).await {
        Err(ReplicateError::Index(error)) => Err(error),
        Err(why) => {
            let name = format!("{}/{}", replica.account, replica.container);
            let server = &peer.replication_address;
            tracing::warn!("can't fetch the rows of {name:?} from {server}/{}: {why}", peer.name);
            Ok(Pulled::Unanswered)
        }
        Ok(pulled) => Ok(pulled),
    };
    let pulled = join_all(peers.into_iter().map(pull)).await;
    let pulled = pulled.into_iter().collect::<Result<Vec<_>, _>>()?;
    let has_rows = has_acknowledged_rows(replica.state.awaits_rows, &pulled);
    if has_rows && replica.state.awaits_rows && !pulled.contains(&Pulled::Sharded) {
        index.set_awaits_rows(address, false, clock::now()).await?;
    }
    Ok(has_rows)
}

impl Exchange<'_> {
    async fn pull(&self, peer: &RingDevice) -> Result<Pulled, ReplicateError> {
        let Some(reply) = self.with(peer).await?.reply else { return Ok(Pulled::Stock) };
        let Some(peer_id) = reply.replica_id else { return Ok(Pulled::Stock) };
        if reply.is_sharded {
            return Ok(Pulled::Sharded);
        } else if !self.replica.state.has_rows_of(&reply.state) {
            self.fetch_feed(peer, peer_id, &reply).await?;
        }
        Ok(if reply.state.awaits_rows { Pulled::Unfilled } else { Pulled::All })
    }

    async fn fetch_feed(
        &self,
        peer: &RingDevice,
        peer_id: u128,
        reply: &SyncReply,
    ) -> Result<(), ReplicateError> {
        let id = replica_id(peer_id, peer.id);
        let known = self.replica.points.iter().find(|point| point.id == id);
        let mut source = Source { after: known.map_or(0, |point| point.sequence), id };
        // Rows that keep coming are that peer's to move.
        while source.after < reply.state.last_sequence {
            let page =
                parse_feed_reply(&self.call(peer, call::get_feed(peer_id, source.after)).await?)?;
            let last = page.last().map(|entry| entry.sequence);
            let Some(last) = last.filter(|&last| last > source.after) else { break };
            self.index
                .merge_feed(self.replica.address, Some(source.clone()), page, clock::now())
                .await?;
            source.after = last;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Pulled::*;
    use super::*;

    #[test]
    fn a_majority_of_copies_or_all_that_exist_are_enough() {
        // Each case has the verdict for a replica with a copy, and for a new one.
        let cases = [
            ([All, All], [true, true]),
            ([Sharded, Unanswered], [true, false]),
            ([Unfilled, Unanswered], [false, false]),
            ([Unanswered, Unanswered], [false, false]),
            ([All, Unfilled], [true, true]),
            ([Unfilled, Unfilled], [true, true]),
            ([Stock, Stock], [true, false]),
        ];
        for (peers, expected) in cases {
            assert_eq!(
                [false, true].map(|is_new| has_acknowledged_rows(is_new, &peers)),
                expected,
                "{peers:?}"
            );
        }
    }
}
