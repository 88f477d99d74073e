//! What a root does once it has ranges: it checks them, and decides which shards split or join.

use spinetail_protocol::shard::ShardingState;
use spinetail_runtime::clock;

use crate::error::{Result, ShardError};
use crate::findings::Candidate;
use crate::plan::{compactions, enable, overlaps, oversized_shards, root_gaps};
use crate::visit::Visit;

impl Visit<'_> {
    pub(crate) async fn audit_root(&mut self) -> Result<()> {
        if self.replica.summary.is_deleted {
            return Ok(());
        }
        if self.check_ranges().is_err() {
            // It may only be this replica that is behind.
            self.learn_from_peers().await?;
            self.check_ranges().inspect_err(|_| self.findings.needing_repair += 1)?;
        }
        if self.replica.progress.state != ShardingState::Sharded {
            return Ok(());
        }
        let sizes = &self.sharder.options.sizes;
        let possible = compactions(&self.own, &self.others, sizes);
        let donors = possible.iter().map(|compaction| compaction.donors.len()).sum();
        if self.is_leader() && (donors > 0 || !oversized_shards(&self.others, sizes).is_empty()) {
            self.resize_shards().await?;
        } else if donors > 0 {
            let candidate = Candidate { compactible_ranges: Some(donors), ..self.as_candidate() };
            self.findings.shrinking_candidates += 1;
            self.findings.most_compactible.push(candidate);
        }
        Ok(())
    }

    fn check_ranges(&self) -> Result<()> {
        let overlapping = overlaps(&self.others);
        if let Some(first) = overlapping.first() {
            let first = first.map(|range| range.name.clone());
            return Err(ShardError::Overlaps { count: overlapping.len(), first });
        }
        let uncovered = root_gaps(&self.own, &self.others);
        match uncovered.first().filter(|_| self.live_ranges().next().is_some()) {
            Some(first) => Err(ShardError::Gaps { count: uncovered.len(), first: first.clone() }),
            None => Ok(()),
        }
    }

    /// The shards learn of this when they next audit themselves.
    async fn resize_shards(&mut self) -> Result<()> {
        self.learn_from_peers().await?;
        self.check_ranges()?;
        let now = clock::now();
        let sizes = &self.sharder.options.sizes;
        let mut changed = oversized_shards(&self.others, sizes);
        changed.iter_mut().for_each(|range| enable(range, now));
        let joins = compactions(&self.own, &self.others, sizes);
        changed.extend(joins.into_iter().flat_map(|compaction| compaction.begin(now)));
        self.merge(changed).await?;
        self.tell_peers().await
    }
}
