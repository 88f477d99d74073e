//! One pass over a device's containers that have opted in or have ranges.

use std::future::ready;

use futures::{TryStreamExt, stream};
use spinetail_client::{Client, Pool};
use spinetail_index::{Index, IndexError, ShardReplica};
use spinetail_protocol::shard::ShardState;
use spinetail_ring::{Ring, RingDevice};
use spinetail_runtime::clock::{self, Throttle};
use spinetail_runtime::{Tally, Workers};

use crate::error::{Result, ShardError};
use crate::findings::{Findings, MAX_NAMED, Progress};
use crate::options::SharderOptions;
use crate::plan::may_be_split;
use crate::visit::Visit;

/// The job on one device.
pub struct Sharder<'a> {
    pub client: &'a Client,
    pub pool: &'a Pool,
    /// The container ring, and this device in it.
    pub ring: &'a Ring,
    pub device: &'a RingDevice,
    pub index: &'a Index,
    /// For encoding rows, which would hold the core up.
    pub workers: &'a Workers,
    pub options: &'a SharderOptions,
}

impl Sharder<'_> {
    /// Counts the ranges that it changed and the rows that it moved, and each container that failed.
    pub async fn run(&self) -> Result<(Tally, Findings), IndexError> {
        let throttle = Throttle::new(self.options.databases_per_second);
        let pages = stream::try_unfold(0, async |after| {
            let page = self.index.sharding_containers(after, clock::now()).await?;
            let next = page.last().map(|last| last.cursor);
            Ok::<_, IndexError>(next.map(|next| (stream::iter(page.into_iter().map(Ok)), next)))
        });
        let throttle = &throttle;
        let visit = async |replica| {
            throttle.admit(1).await;
            Ok(Box::pin(self.visit(replica)).await)
        };
        let limit = self.options.recon_candidates_limit;
        let mut tally = Tally::default();
        let mut findings = Findings::default();
        let visits = pages.try_flatten().try_filter(|it| ready(self.has_work(it))).map_ok(visit);
        let add = |(done, found)| {
            tally += done;
            findings.merge(found, limit);
            ready(Ok::<_, IndexError>(()))
        };
        visits.try_buffer_unordered(self.options.concurrency).try_for_each(add).await?;
        findings.merge(self.candidates().await?, limit);
        Ok((tally, findings))
    }

    /// A container that has only opted in needs nothing until it is large.
    fn has_work(&self, replica: &ShardReplica) -> bool {
        replica.summary.sharding.ranges > 0
            || replica.local.objects >= self.options.sizes.shard_container_threshold
    }

    pub(crate) fn may_split(&self, replica: &ShardReplica) -> bool {
        may_be_split(
            &replica.account,
            &self.client.rings().conf().constraints.auto_create_account_prefix,
        )
    }

    async fn candidates(&self) -> Result<Findings, IndexError> {
        let threshold = self.options.sizes.shard_container_threshold;
        let large = self.index.large_containers(threshold, MAX_NAMED, clock::now()).await?;
        let is_at_rest =
            |it: &ShardReplica| it.own.as_ref().is_none_or(|own| own.state == ShardState::Active);
        let candidates = large.into_iter().filter(is_at_rest).filter(|it| self.may_split(it));
        let largest: Vec<_> = candidates.map(|it| Visit::new(self, it).as_candidate()).collect();
        Ok(Findings { sharding_candidates: largest.len() as u64, largest, ..Findings::default() })
    }

    async fn visit(&self, replica: ShardReplica) -> (Tally, Findings) {
        let mut visit = Visit::new(self, replica);
        let error = match visit.run().await {
            Ok(()) | Err(ShardError::Gone) => None,
            Err(error) => Some(error.to_string()),
        };
        let rows = visit.findings.cleaved_rows + visit.findings.misplaced_rows;
        let mut tally = Tally { done: visit.changed_ranges + rows, failed: 0 };
        if let Some(error) = &error {
            tally += Tally::failure(format_args!("sharding of {}: {error}", visit.name()));
        }
        let in_progress = Vec::from_iter(visit.is_cleaving().then(|| visit.progress(error)));
        let cleaving = in_progress.len() as u64;
        (
            tally,
            Findings { visited: 1, failed: tally.failed, cleaving, in_progress, ..visit.findings },
        )
    }
}

impl Visit<'_> {
    /// A step that fails does not keep back a later one, unless that depends on it.
    async fn run(&mut self) -> Result<()> {
        self.reload().await?;
        if self.is_root() {
            // Older versions of Swift blanked the root of a shard that they deleted.
            if self.own.is_deleted {
                return Ok(());
            }
            self.enable_if_large().await?;
            let moved = self.move_rows().await;
            return self.audit_root().await.and(moved);
        }
        let at_root = self.audit_shard().await?;
        // The reaper leaves a deleted range in any state, and removes the rows itself.
        if self.own.is_deleted && !self.own.state.is_leaving() {
            return Ok(());
        }
        let moved = self.move_rows().await;
        self.report(&at_root).await.and(moved)?;
        self.delete_if_superseded().await
    }

    async fn move_rows(&mut self) -> Result<()> {
        if self.is_cleaving() {
            self.cleave().await?;
        }
        if self.is_cleaving() {
            return self.check_cleaving_time();
        }
        self.move_misplaced().await.map(drop)
    }

    fn check_cleaving_time(&self) -> Result<()> {
        let limit = self.sharder.options.container_sharding_timeout;
        let is_overdue = self.own.epoch.is_some_and(|epoch| clock::now().since(epoch) > limit);
        // A new replica of a container that was sharded long ago only has to catch up.
        let is_unfinished = self.own.state < ShardState::Sharded;
        if is_overdue && is_unfinished { Err(ShardError::Overdue) } else { Ok(()) }
    }

    fn progress(&self, error: Option<String>) -> Progress {
        let count = |state| self.live_ranges().filter(|range| range.state == state).count();

        Progress {
            replica: self.as_candidate(),
            state: self.own.state.name().into(),
            db_state: self.replica.progress.state.name().into(),
            found: count(ShardState::Found),
            created: count(ShardState::Created),
            cleaved: count(ShardState::Cleaved),
            active: count(ShardState::Active),
            ranges_done: self.live_ranges().filter(|range| self.is_behind_cursor(range)).count(),
            error,
        }
    }
}
