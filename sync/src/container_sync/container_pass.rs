//! One container's part of a pass.

use std::cell::{Cell, OnceCell};
use std::future::ready;
use std::time::Instant;

use futures::{StreamExt, stream};
use spinetail_client::Client;
use spinetail_index::{FeedEntry, FeedRow, Index, IndexError, ObjectRow, SyncSource};
use spinetail_protocol::ObjectName;
use spinetail_runtime::{Tally, clock};

use super::options::ContainerSyncOptions;
use super::progress::{FeedRange, Share, Stage, has_failed};
use super::remote::Remote;
use super::row::sync_row;

/// Progress is stored after each page, so a crash has at most this many rows checked again.
const PAGE_ROWS: usize = 1000;
/// After this many destination failures in a row, the remaining rows would fail too.
const MAX_DESTINATION_FAILURES: usize = 16;
/// Retries get this part of `container_time`, even if new rows have used all of it.
const RETRY_TIME_DIVISOR: u32 = 4;

pub(super) struct ContainerPass<'a> {
    client: &'a Client,
    options: &'a ContainerSyncOptions,
    index: &'a Index,
    source: SyncSource,
    share: Share,
    remote: Remote<'a>,
    tally: Cell<Tally>,
    destination_failures: Cell<usize>,
    first_failure: OnceCell<String>,
}

impl<'a> ContainerPass<'a> {
    pub(super) fn new(
        client: &'a Client,
        options: &'a ContainerSyncOptions,
        index: &'a Index,
        source: SyncSource,
        share: Share,
        remote: Remote<'a>,
    ) -> Self {
        let tally = Default::default();
        let destination_failures = Default::default();
        let first_failure = Default::default();
        Self {
            client,
            options,
            index,
            source,
            share,
            remote,
            tally,
            destination_failures,
            first_failure,
        }
    }

    pub(super) async fn run(mut self) -> Result<Tally, IndexError> {
        let time = self.options.container_time;
        let end = clock::instant() + time;
        let mut is_out_of_time = false;
        for mut range in FeedRange::all(&self.source.progress, self.source.last_sequence) {
            let retry_end = end.max(clock::instant() + time / RETRY_TIME_DIVISOR);
            let range_end = if range.stage == Stage::Retry { retry_end } else { end };
            if !self.sync_range(&mut range, range_end).await? {
                break;
            }
            is_out_of_time |= range.next(&self.source.progress).is_some();
        }
        let mut tally = self.tally.get();
        if let Some(failure) = self.first_failure.get() {
            let name = name(&self.source);
            let url = self.remote.url();
            let rows = tally.failed;
            tracing::warn!(
                "{rows} rows of {name:?} have not reached {url}; the first is {failure}"
            );
        }
        if is_out_of_time {
            let name = name(&self.source);
            tally += Tally::failure(format_args!(
                "{name:?} has rows left, since its container_time is used up"
            ));
        }
        Ok(tally)
    }

    /// Works through `range` until `end`, but always does at least one page. Returns whether the
    /// pass may go on with this container.
    async fn sync_range(
        &mut self,
        range: &mut FeedRange,
        end: Instant,
    ) -> Result<bool, IndexError> {
        while let Some(after) = range.next(&self.source.progress) {
            let replica = (self.source.address, self.source.id);
            let mut page = self.index.feed(replica, after, PAGE_ROWS, clock::now()).await?;
            page.retain(|entry| entry.sequence <= range.until);
            let (reached, failures) = self.send_page(&page, range.stage, end).await;
            range.advance(&mut self.source.progress, reached.unwrap_or(range.until), &failures);
            let is_current = self.index.save_sync_progress(&self.source, clock::now()).await?;
            if !is_current || self.is_destination_failing() {
                return Ok(false);
            } else if clock::instant() >= end {
                break;
            }
        }
        Ok(true)
    }

    /// Returns the last sequence number that was reached (`None` for an empty page), and the
    /// sequence numbers of the rows that failed.
    async fn send_page(
        &self,
        page: &[FeedEntry],
        stage: Stage,
        end: Instant,
    ) -> (Option<u64>, Vec<u64>) {
        let mut reached = page.last().map(|entry| entry.sequence);
        let mut has_begun = false;
        let due = page.iter().filter_map(|entry| Some((entry.sequence, self.due(entry, stage)?)));
        let in_time = due.take_while(|&(sequence, _)| {
            let is_late = std::mem::replace(&mut has_begun, true) && clock::instant() >= end;
            let must_stop = is_late || self.is_destination_failing();
            if must_stop {
                reached = Some(sequence - 1);
            }
            !must_stop
        });
        let sends = stream::iter(in_time).map(async |(sequence, (name, row))| {
            (!Box::pin(self.send(&name, row)).await).then_some(sequence)
        });
        let failures = sends.buffer_unordered(self.options.row_concurrency).filter_map(ready);
        let failures = failures.collect().await;
        (reached, failures)
    }

    /// A row under another policy is left out: the reconciler will give it one under the right one.
    fn due<'e>(&self, entry: &'e FeedEntry, stage: Stage) -> Option<(ObjectName, &'e ObjectRow)> {
        let SyncSource { account, container, policy, progress, .. } = &self.source;
        let FeedRow::Object(row_policy, row) = &entry.row else { return None };
        let name = ObjectName::new(account, container, &entry.name)?;
        let is_due = match stage {
            Stage::Recheck => true,
            Stage::Own => self.share.has(&name.hash(&self.client.rings().conf().salt)),
            Stage::Retry => has_failed(progress, entry.sequence),
        };
        (is_due && row_policy == policy).then_some((name, row))
    }

    /// Returns whether the destination is now up to date with the row.
    async fn send(&self, name: &ObjectName, row: &ObjectRow) -> bool {
        let outcome = sync_row(self.client, &self.remote, name, self.source.policy, row).await;
        match &outcome {
            Ok(was_sent) => {
                self.destination_failures.set(0);
                self.tally.update(|tally| tally + Tally { done: u64::from(*was_sent), failed: 0 });
            }
            Err(why) => {
                tracing::debug!("{:?} waits: {why}", name.as_str());
                self.first_failure.get_or_init(|| format!("{:?}: {why}", name.object()));
                self.destination_failures
                    .update(|count| count + usize::from(why.is_of_destination()));
                self.tally.update(|tally| tally + Tally { done: 0, failed: 1 });
            }
        }
        outcome.is_ok()
    }

    fn is_destination_failing(&self) -> bool {
        self.destination_failures.get() >= MAX_DESTINATION_FAILURES
    }
}

/// `account/container`, for messages.
pub(super) fn name(source: &SyncSource) -> String {
    format!("{}/{}", source.account, source.container)
}
