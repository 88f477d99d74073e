//! Copying a replica's rows to the ranges that replace it, and then dropping them.
//!
//! The progress says that every row up to `cursor`, as of `moved_sequence` in the feed, is copied.
//! The rows stay until the end, so that the container can list any range that is not cleaved yet.
//! A donor stays `unsharded` all that time, since its acceptor is active from the start.

use std::pin::pin;

use futures::StreamExt;
use spinetail_index::ShardProgress;
use spinetail_protocol::http::Method;
use spinetail_protocol::shard::{Bounds, End, ShardRange, ShardState, ShardingState};
use spinetail_repair::pull_rows;
use spinetail_runtime::clock;

use crate::error::{Result, ShardError};
use crate::mover::{AfterSending, Destination};
use crate::plan::{destinations, final_ranges, is_grandchild_among, later_than};
use crate::visit::Visit;

impl Visit<'_> {
    pub(crate) async fn cleave(&mut self) -> Result<()> {
        self.learn_from_peers().await?;
        let is_to_find = self.is_leader() && self.has_ranges_to_find();
        let has_ranges = self.live_ranges().next().is_some();
        if !self.is_cleaving() || !self.own.state.is_leaving() || !(has_ranges || is_to_find) {
            return self.move_misplaced().await.map(drop);
        }
        let changed_before = self.changed_ranges;
        self.begin().await?;
        let outcome = self.advance(is_to_find).await;
        if let Ok(true) = outcome {
            return self.finish().await;
        }
        let told =
            if self.changed_ranges > changed_before { self.tell_peers().await } else { Ok(()) };
        outcome.and(told)
    }

    async fn begin(&mut self) -> Result<()> {
        let mut progress = self.replica.progress.clone();
        if progress.epoch != self.own.epoch {
            let state = progress.state;
            progress = ShardProgress { state, epoch: self.own.epoch, ..ShardProgress::default() };
        }
        if !self.own.state.is_shrinking() {
            progress.state = ShardingState::Sharding;
        }
        let is_open = matches!(self.own.state, ShardState::Sharding | ShardState::Shrinking);
        if is_open && !progress.has_peer_rows && self.position.is_some() {
            progress.has_peer_rows = self.pull_rows().await?;
        }
        self.save(Vec::new(), progress).await
    }

    /// Returns whether this replica now has every row that a majority has acknowledged.
    pub(crate) async fn pull_rows(&self) -> Result<bool> {
        let sharder = self.sharder;
        let timeouts = sharder.options.timeouts;
        let address = self.replica.address;
        Ok(pull_rows(sharder.pool, sharder.ring, timeouts, sharder.device, sharder.index, address)
            .await?)
    }

    /// Only such a replica may send listings on to another container.
    fn has_majority_rows(&self) -> bool {
        self.replica.progress.has_peer_rows && self.position.is_some()
    }

    /// Returns whether the last range has been copied.
    async fn advance(&mut self, is_to_find: bool) -> Result<bool> {
        if is_to_find && !self.replica.summary.sharding.awaits_rows {
            self.find_ranges().await?;
        }
        let created = self.create_shards().await;
        let cursor = self.replica.progress.cursor.clone();
        let copied = (!cursor.is_empty()).then(|| Bounds::new(&self.own.bounds.lower, &cursor));
        let Some(moved_sequence) = self.catch_up(copied).await? else { return Ok(false) };
        self.save(Vec::new(), ShardProgress { moved_sequence, ..self.replica.progress.clone() })
            .await?;
        let is_at_end = self.copy_next_ranges().await?;
        created.map(|()| is_at_end)
    }

    /// Moves misplaced rows out, and sends on what has changed within the bounds that are `copied`.
    /// Returns the sequence up to which that is done, unless some rows have to wait.
    async fn catch_up(&mut self, copied: Option<Bounds>) -> Result<Option<u64>> {
        let sequence = self.replica.last_sequence;
        if !self.move_misplaced().await? {
            return Ok(None);
        }
        let Some(copied) = copied else { return Ok(Some(sequence)) };
        let ranges = destinations(&self.others, &self.root_path());
        let ranges: Vec<_> = ranges.into_iter().map(Destination::new).collect();
        let changes = self.changes_within(copied, self.replica.progress.moved_sequence);
        let moved = self.send_rows(changes, &ranges, AfterSending::Keep).await?;
        self.findings.cleaved_rows += moved.sent;
        if moved.unplaced > 0 {
            Err(ShardError::Unplaced(moved.unplaced))
        } else {
            Ok(Some(sequence))
        }
    }

    /// Overlapping ranges are each copied whole, since a listing may use either.
    async fn copy_next_ranges(&mut self) -> Result<bool> {
        let mut ranges = destinations(&self.others, &self.root_path());
        ranges.retain(|it| !self.is_behind_cursor(it) && it.bounds.overlaps(&self.own.bounds));
        let is_grandchild = is_grandchild_among(&self.others);
        ranges.retain(|range| range.state != ShardState::Created || !is_grandchild(range));
        let mut progress = self.replica.progress.clone();
        let mut batch = 0;
        let mut is_at_end = false;
        for range in ranges {
            let cursor = self.own.bounds.lower.as_str().max(&progress.cursor);
            let is_next = is_at_end || range.bounds.lower.as_str() <= cursor;
            let is_repeat = is_at_end || range.bounds.end() <= End::At(cursor);
            if !is_next || (batch >= self.sharder.options.cleave_batch_size && !is_repeat) {
                break;
            } else if !self.may_copy_to(&range) {
                continue;
            }
            is_at_end = range.bounds.end() >= self.own.bounds.end();
            // An empty cursor is the start, so the end is never stored: `finish` follows at once.
            if !is_at_end && !is_repeat {
                progress.cursor.clone_from(&range.bounds.upper);
            }
            if self.needs_copy(&range).await? {
                let changed = self.copy_range(range).await?;
                self.save(Vec::from_iter(changed), progress.clone()).await?;
                batch += 1;
            }
        }
        self.save(Vec::new(), progress).await?;
        Ok(is_at_end)
    }

    /// Whether copying to `range` is the step after which listings go there.
    fn is_first_copy(&self, range: &ShardRange) -> bool {
        range.state == ShardState::Created || self.own.state == ShardState::Shrinking
    }

    /// A donor also waits until an acceptor that is new has been given its other rows.
    fn may_copy_to(&self, range: &ShardRange) -> bool {
        let is_unready = self.own.state.is_shrinking() && range.state == ShardState::Created;
        !is_unready && (self.has_majority_rows() || !self.is_first_copy(range))
    }

    fn share_of(&self, range: &ShardRange) -> Bounds {
        range.bounds.intersection(&self.own.bounds).unwrap_or_else(|| range.bounds.clone())
    }

    /// A new replica of a sharded container passes all its ranges without a request.
    async fn needs_copy(&self, range: &ShardRange) -> Result<bool> {
        let mut rows = pin!(self.rows_within(self.share_of(range), 0));
        Ok(self.is_first_copy(range) || rows.next().await.transpose()?.is_some())
    }

    /// Returns the range as it is now, if that has made it `cleaved`.
    async fn copy_range(&mut self, range: ShardRange) -> Result<Option<ShardRange>> {
        let options = self.sharder.options;
        let is_new = range.state == ShardState::Created;
        let is_donor = self.own.state == ShardState::Shrinking;
        let quorum = match (is_donor, is_new) {
            // An acceptor's replica lists whatever it has, so none may miss the rows.
            (true, _) => usize::MAX,
            (false, true) => options.shard_replication_quorum,
            (false, false) => options.existing_shard_replication_quorum,
        };
        let bounds = self.share_of(&range);
        let shard = Destination::for_whole_copy(range, quorum);
        if is_new {
            self.create_shard(&shard).await?;
        } else if is_donor {
            // With its old bounds, the acceptor would take the rows for misplaced.
            self.put_ranges(&shard, std::slice::from_ref(&shard.range)).await?;
        }
        let points = self.points_within(&bounds).await?;
        let copied_sequence = self.copied_sequence(&shard, &bounds).await?;
        let rows = self.rows_within(bounds, copied_sequence);
        let moved = self.send_rows(rows, std::slice::from_ref(&shard), AfterSending::Keep).await?;
        self.findings.cleaved_rows += moved.sent;
        if self.has_majority_rows() && !is_donor {
            self.leave_points(&shard, points).await?;
        }
        if is_new { self.mark_cleaved(&shard).await.map(Some) } else { Ok(None) }
    }

    /// The counts are the shard's own, which include the updates that went straight to it.
    async fn mark_cleaved(&self, shard: &Destination) -> Result<ShardRange> {
        let replicas = self.replicas_of(&shard.name())?;
        let head =
            async |position| replicas.request(position, Method::Head, "", Default::default()).await;
        let totals = shard.ask(&replicas, head).await?.into_iter().map(|reply| {
            ["X-Container-Object-Count", "X-Container-Bytes-Used"]
                .map(|name| reply.headers.parsed(name).unwrap_or(0))
        });
        let [objects, bytes] = totals.max().unwrap_or_default();
        let mut range = shard.range.clone();
        range.set_counts(objects, bytes, None, later_than(range.meta_timestamp, clock::now()));
        range.set_state(ShardState::Cleaved, None);
        self.put_ranges(shard, std::slice::from_ref(&range)).await?;
        Ok(range)
    }

    /// Only to the primaries that have taken everything so far.
    async fn put_ranges(&self, shard: &Destination, ranges: &[ShardRange]) -> Result<()> {
        let replicas = self.replicas_of(&shard.name())?;
        let put = async |position| replicas.put_ranges_to(position, ranges).await;
        shard.ask(&replicas, put).await.map(drop)
    }

    /// A peer that still sent listings here would find no rows, so the peers are told first.
    async fn finish(&mut self) -> Result<()> {
        // A root may have begun to take its rows back meanwhile.
        if !self.own.state.is_leaving() {
            return Ok(());
        }
        let ranges = final_ranges(&self.own, &self.others, self.is_root(), clock::now());
        self.merge(ranges).await?;
        self.tell_peers().await?;
        self.reload().await?;
        let Some(sequence) = self.catch_up(Some(self.own.bounds.clone())).await? else {
            return Ok(());
        };
        self.sharder.index.drop_cleaved_rows(self.identity(), sequence, clock::now()).await?;
        tracing::info!("{} is {} on {}", self.name(), self.own.state, self.sharder.device.name);
        self.reload().await
    }
}
