//! Moving the rows that belong in another container.
//!
//! Proxies cache a container's ranges for an hour, so such rows arrive long after a change.

use std::pin::pin;

use futures::StreamExt;
use spinetail_protocol::shard::{Bounds, ShardState, ShardingState, merge_ranges};

use crate::error::{Result, ShardError};
use crate::mover::{AfterSending, Destination};
use crate::plan::destinations;
use crate::visit::Visit;

impl Visit<'_> {
    /// Returns whether no row is left that was misplaced when the replica was last read.
    pub(crate) async fn move_misplaced(&mut self) -> Result<bool> {
        // An active root keeps its rows. If it has shards still, they are giving theirs back.
        if !self.replica.has_rows || (self.is_root() && self.own.state == ShardState::Active) {
            return Ok(true);
        }
        let is_sharded = self.replica.progress.state == ShardingState::Sharded;
        let kept = (!is_sharded).then_some(&self.own.bounds);
        let mut is_clean = true;
        for bounds in Bounds::default().gaps(kept) {
            is_clean &= self.move_out(bounds).await?;
        }
        Ok(is_clean)
    }

    async fn move_out(&mut self, bounds: Bounds) -> Result<bool> {
        // The root is asked only if there is anything to move.
        if pin!(self.rows_within(bounds.clone(), 0)).next().await.transpose()?.is_none() {
            return Ok(true);
        }
        let mut ranges = if self.is_root() {
            destinations(&self.others, &self.own.name)
        } else {
            let at_root = self.ranges_at_root(&bounds).await?.into_iter().flatten().flatten();
            destinations(&merge_ranges(at_root), &self.root_path())
        };
        // The root may not have heard yet that this shard has gone.
        let is_own_destination = ranges.iter().any(|range| range.name == self.own.name);
        ranges.retain(|range| range.name != self.own.name);
        let ranges: Vec<_> = ranges.into_iter().map(Destination::new).collect();
        let rows = self.rows_within(bounds, 0);
        let moved = self.send_rows(rows, &ranges, AfterSending::Erase).await?;
        self.findings.misplaced_rows += moved.sent;
        self.reload().await?;
        if moved.unplaced > 0 && !is_own_destination && !self.replica.summary.is_deleted {
            return Err(ShardError::Unplaced(moved.unplaced));
        }
        Ok(moved.unplaced == 0)
    }
}
