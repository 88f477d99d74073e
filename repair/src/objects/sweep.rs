//! Reclaims old tombstones that nothing else would.
//!
//! An engine removes old tombstones when it lists a suffix, and a suffix that never changes is
//! never listed. So the sweep lists each partition in full now and then, each at a different time.

use std::ops::Range;
use std::time::Duration;

use spinetail_protocol::{Partition, Suffix, Timestamp};
use spinetail_runtime::Tally;
use spinetail_store::StoreError;

use super::batches::SUFFIXES_PER_LISTING;
use super::pass::Pass;

/// How often each partition is hashed anew.
pub const SWEEPS_PER_RECLAIM_AGE: u32 = 4;

/// Each partition is due once every `period`. Returns whether that moment falls in `elapsed`. It
/// depends only on the clock, so a restart misses no sweep.
fn is_due(partition: Partition, period: Duration, elapsed: &Range<Timestamp>) -> bool {
    let period = Timestamp::from_unix(period).ticks().max(1);
    let phase = u64::from(partition.0).wrapping_mul(0x9e37_79b9_7f4a_7c15) % period;
    (elapsed.start.ticks() + phase) / period != (elapsed.end.ticks() + phase) / period
}

impl Pass<'_> {
    pub(super) async fn sweep(&self) -> Tally {
        let mut partitions = match self.engine.partitions().await {
            Ok(partitions) => partitions,
            Err(error) => return Tally::failure(error),
        };
        let period = self.reclaim_age / SWEEPS_PER_RECLAIM_AGE;
        partitions.retain(|&partition| is_due(partition, period, &self.elapsed));
        let mut tally = Tally::default();
        for partition in partitions.into_iter().take_while(|_| self.ring_is_current()) {
            if let Err(error) = self.sweep_partition(partition).await {
                tally += Tally::failure(error);
            }
        }
        tally
    }

    /// Every possible suffix is listed and hashed anew, which also mends hashes that are wrong
    /// because files came or went behind the engine's back.
    async fn sweep_partition(&self, partition: Partition) -> Result<(), StoreError> {
        let all: Vec<_> = (0..).map_while(Suffix::new).collect();
        for suffixes in all.chunks(SUFFIXES_PER_LISTING) {
            let objects = self.engine.list_versions(partition, suffixes.into()).await?;
            let found: Vec<_> = objects.iter().map(|object| object.hash.suffix()).collect();
            if !found.is_empty() {
                self.engine.invalidate(partition, found).await?;
            }
        }
        // Hash it now, so that the next peer that asks need not wait.
        if self.engine.suffix_hashes(partition).await?.0.is_empty() {
            self.engine.remove(partition, Vec::new()).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_partition_is_due_once_a_period_and_not_all_at_once() {
        let is_due_in = |partition, tenth: u64| {
            let elapsed =
                Timestamp::from_secs(tenth * 100)..Timestamp::from_secs(tenth * 100 + 100);
            is_due(Partition(partition), Duration::from_secs(1000), &elapsed)
        };
        for partition in 0..200 {
            assert_eq!((7..17).filter(|&tenth| is_due_in(partition, tenth)).count(), 1);
        }
        assert!((0..200).filter(|&partition| is_due_in(partition, 7)).count() < 40);
    }
}
