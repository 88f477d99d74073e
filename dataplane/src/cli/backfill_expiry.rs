//! `spinetail backfill-expiry`: asks every container device for its rows with unknown deadlines,
//! asks their objects, and merges the answers in.
//!
//! Each answer carries the timestamp of the object's metadata, so any later write overrides it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::ensure;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use spinetail_auditor::Peers;
use spinetail_client::{Pool, Timeouts};
use spinetail_index::{Expiry, FeedEntry, FeedRow, ObjectRow};
use spinetail_protocol::sighting::Sighting;
use spinetail_protocol::{ObjectName, PolicyIndex};
use spinetail_repair::{ContainerDevice, HeldContainer};
use spinetail_ring::{RingDevice, RingId};
use spinetail_runtime::clock::Throttle;

use crate::cli::common::args::Cluster;
use crate::cli::common::terminal::progress::progress_bar;

const DEVICES_IN_FLIGHT: usize = 8;
const CONTAINERS_IN_FLIGHT: usize = 4;
const TIMEOUTS: Timeouts =
    Timeouts { connect: Duration::from_secs(5), silence: Duration::from_secs(60) };

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    cluster: Cluster,
    /// Count what would be filled in, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// How many objects to ask about in a second; 0 is no limit
    #[arg(long, default_value_t = 5000, value_name = "ROWS")]
    rows_per_second: u32,
}

/// What became of the rows. Each replica of a row is counted.
#[derive(Default)]
struct Counts {
    with_deadline: Cell<u64>,
    without_deadline: Cell<u64>,
    deleted: Cell<u64>,
    undecided: Cell<u64>,
    unreachable: Cell<u64>,
}

struct Backfill<'a> {
    peers: Peers<'a>,
    throttle: Throttle,
    dry_run: bool,
    counts: Counts,
    /// Why the objects of some policies can't be found.
    ring_errors: RefCell<BTreeSet<String>>,
    bar: ProgressBar,
}

pub(super) async fn run(args: &Args) -> anyhow::Result<()> {
    let client = args.cluster.client()?;
    let pool = &Pool::default();
    let ring = client.rings().ring(RingId::Container)?;
    let backfill = Backfill {
        peers: Peers { rings: client.rings(), pool, timeouts: TIMEOUTS, is_local: &|_| false },
        throttle: Throttle::new(args.rows_per_second.into()),
        dry_run: args.dry_run,
        counts: Counts::default(),
        ring_errors: RefCell::default(),
        bar: progress_bar(0, "backfilling {spinner} {human_pos} rows in {elapsed}"),
    };
    let visits =
        stream::iter(ring.devices()).map(async |device| (device, backfill.device(device).await));
    let outcomes: Vec<_> = visits.buffer_unordered(DEVICES_IN_FLIGHT).collect().await;
    backfill.bar.finish_and_clear();
    backfill.counts.print(args.dry_run);
    for error in backfill.ring_errors.take() {
        print_error!("the rows of one policy stay unknown: {error}");
    }
    let stock = outcomes.iter().filter(|(_, outcome)| *outcome == Ok(false)).count();
    if stock > 0 {
        print_line!("{stock} container devices run stock Swift; run this again once none does");
    }
    for (device, why) in
        outcomes.iter().filter_map(|(it, outcome)| Some((it, outcome.as_ref().err()?)))
    {
        print_error!("{}/{}: {why}", device.replication_address, device.name);
    }
    ensure!(
        outcomes.iter().all(|(_, outcome)| outcome.is_ok())
            && backfill.counts.unreachable.get() == 0,
        "some devices are out of reach; run this again when they are back"
    );
    Ok(())
}

impl Counts {
    fn print(&self, dry_run: bool) {
        let (get, are) = if dry_run { ("would get", "would be") } else { ("got", "were") };
        print_line!("Counting each replica of a row:");
        print_line!("{} {get} a deadline", self.with_deadline.get());
        print_line!("{} {are} marked as having none", self.without_deadline.get());
        print_line!("{} {are} removed, as their objects have been", self.deleted.get());
        print_line!(
            "{} stay unknown, since their objects are missing or changing",
            self.undecided.get()
        );
        print_line!(
            "{} stay unknown, since their objects are out of reach",
            self.unreachable.get()
        );
    }

    fn add(&self, sighting: Option<Sighting>, row: Option<&ObjectRow>) {
        let count = match row {
            Some(row) if row.is_deleted => &self.deleted,
            Some(row) if row.expiry == Expiry::Never => &self.without_deadline,
            Some(_) => &self.with_deadline,
            None if sighting.is_some() => &self.undecided,
            None => &self.unreachable,
        };
        count.set(count.get() + 1);
    }
}

/// The row as the object's newest replica would have reported it, unless that is behind the row.
fn with_deadline_from(row: ObjectRow, newest: Sighting) -> Option<ObjectRow> {
    match newest {
        Sighting::Present { updated, deadline } if updated.ticks() >= row.meta_at.ticks() => {
            let expiry = deadline.map_or(Expiry::Never, Expiry::At);
            Some(ObjectRow { expiry, meta_at: updated.max(row.meta_at), ..row })
        }
        // An expirer has reaped it, and this row may never hear of that.
        Sighting::Deleted(deleted) if deleted > row.meta_at => Some(ObjectRow::tombstone(deleted)),
        _ => None,
    }
}

impl Backfill<'_> {
    /// False if it runs stock Swift.
    async fn device(&self, device: &RingDevice) -> Result<bool, String> {
        let device = &ContainerDevice { pool: self.peers.pool, device, timeouts: TIMEOUTS };
        // Apart from shards, hidden accounts have queues and logs, whose rows stand for no objects.
        let hidden = &self.peers.rings.conf().constraints.auto_create_account_prefix;
        let mut after = None;
        loop {
            let Some(mut page) = device.containers(after.as_ref()).await? else { return Ok(false) };
            stream::iter(page.iter().filter(|it| !it.root().account.starts_with(hidden)).map(Ok))
                .try_for_each_concurrent(CONTAINERS_IN_FLIGHT, |it| self.container(device, it))
                .await?;
            after = page.pop();
            if after.is_none() {
                return Ok(true);
            }
        }
    }

    async fn container(
        &self,
        device: &ContainerDevice<'_>,
        container: &HeldContainer,
    ) -> Result<(), String> {
        let root = container.root();
        let mut after = 0;
        while after < container.max_row
            && let Some((page, until)) = device.undated(container, after).await?
        {
            self.throttle.admit(page.len() as u64).await;
            self.bar.inc(page.len() as u64);
            let mut by_policy = BTreeMap::<_, Vec<_>>::new();
            for FeedEntry { name, row, .. } in page {
                let name = ObjectName::new(&root.account, &root.container, &name);
                if let (Some(name), FeedRow::Object(policy, row)) = (name, row) {
                    by_policy.entry(policy).or_default().push((name, row));
                }
            }
            for (policy, rows) in by_policy {
                let rows = self.look_up_deadlines(policy, rows).await;
                if !self.dry_run && !rows.is_empty() {
                    device.merge(container, rows).await?;
                }
            }
            after = until;
        }
        Ok(())
    }

    async fn look_up_deadlines(
        &self,
        policy: PolicyIndex,
        rows: Vec<(ObjectName, ObjectRow)>,
    ) -> Vec<FeedEntry> {
        let ring = match self.peers.rings.ring(RingId::Object(policy)) {
            Ok(ring) => ring,
            Err(error) => {
                self.ring_errors.borrow_mut().insert(error.to_string());
                self.counts.undecided.update(|count| count + rows.len() as u64);
                return Vec::new();
            }
        };
        let sightings = self.peers.newest(&ring, policy, rows.iter().map(|(name, _)| name)).await;
        let entry = |((name, row), sighting): ((ObjectName, _), Option<Sighting>)| {
            let row = sighting.and_then(|sighting| with_deadline_from(row, sighting));
            self.counts.add(sighting, row.as_ref());
            Some(FeedEntry {
                sequence: 0,
                name: name.object().into(),
                row: FeedRow::Object(policy, row?),
            })
        };
        rows.into_iter().zip(sightings).filter_map(entry).collect()
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::{Deadline, Timestamp};

    use super::*;

    #[test]
    fn a_row_is_updated_only_from_an_object_that_is_at_least_as_new() {
        let at = Timestamp::from_secs;
        let deadline = Deadline::from_secs(9);
        let row = ObjectRow::new(at(2), 1, "a/b", "e").with_later_times(None, Some(at(4)));
        let outcome = |sighting| {
            with_deadline_from(row.clone(), sighting)
                .map(|it| (it.meta_at, it.expiry, it.is_deleted))
        };
        let present = |secs, deadline| Sighting::Present { updated: at(secs), deadline };
        assert_eq!(outcome(present(4, Some(deadline))), Some((at(4), Expiry::At(deadline), false)));
        assert_eq!(outcome(present(5, None)), Some((at(5), Expiry::Never, false)));
        assert_eq!(outcome(Sighting::Deleted(at(9))), Some((at(9), Expiry::Unknown, true)));
        for stale in [present(2, Some(deadline)), Sighting::Deleted(at(3)), Sighting::Nothing] {
            assert_eq!(outcome(stale), None);
        }
    }
}
