//! Writes an index out as Swift's databases.
//!
//! Swift's rows have no deadlines, so each deadline becomes an entry in the queue of Swift's
//! expirer. The entries go into containers on the same device, and Swift's replicator then moves
//! those to their primaries.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::ops::Add;
use std::time::Duration;

use futures::future::try_join_all;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use spinetail_index::walk::{addresses, replica_at};
use spinetail_index::{
    Address, Expiry, FeedEntry, FeedRow, Index, MAX_NAME_BYTES, NewListing, ObjectRow, Replica,
    ShardReplica, ShardSummary,
};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::expirer_queue::QueueLayout;
use spinetail_protocol::shard::ShardRange;
use spinetail_protocol::{Deadline, Digest, ObjectName, PolicyIndex, Timestamp};
use spinetail_ring::{Ring, SwiftConf};
use spinetail_runtime::{Workers, clock, disk};

use crate::error::{DatabaseError, WithPath, if_present};
use crate::files::Databases;
use crate::on_workers::OnWorkers;
use crate::read::PAGE_ROWS;
use crate::sharding::{FileSet, belongs_elsewhere, file_name};
use crate::write::NewDatabase;

const LISTINGS_IN_FLIGHT: usize = 8;

pub struct Export<'a> {
    pub databases: &'a Databases,
    pub index: &'a Index,
    pub workers: &'a Workers,
    pub swift: &'a SwiftConf,
    pub container_ring: &'a Ring,
    pub queue: &'a QueueLayout,
    /// The time from which an object with that deadline may be reaped.
    pub reap_time: &'a dyn Fn(&ObjectName, Deadline) -> Deadline,
    /// When a node last served the index. Only rows that had expired by then become tombstones. Any
    /// other row may since have been replaced on the other replicas, and its tombstone would beat
    /// the newer row.
    pub last_served: Timestamp,
    pub reclaim_age: Duration,
    /// Told how many more rows are done.
    pub progress: &'a dyn Fn(u64),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Exported {
    pub databases: u64,
    pub rows: u64,
    pub deadlines: u64,
}

impl Add for Exported {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            databases: self.databases + other.databases,
            rows: self.rows + other.rows,
            deadlines: self.deadlines + other.deadlines,
        }
    }
}

/// By the name of their container.
type QueueEntries = BTreeMap<Deadline, Vec<(PolicyIndex, String, ObjectRow)>>;

struct ExportPass<'a> {
    export: &'a Export<'a>,
    queue_account: String,
    /// The queue's containers are written last, once they have all their entries.
    queues: RefCell<BTreeSet<Address>>,
}

impl Export<'_> {
    /// Writes every listing beside the device's databases. Until [`Self::commit`], nothing uses
    /// them.
    pub async fn write(&self) -> Result<Exported, DatabaseError> {
        let directory = self.databases.unfinished_export();
        let renew = move || {
            if_present(fs::remove_dir_all(&directory))
                .and_then(|_| fs::create_dir(&directory))
                .at(&directory)
        };
        self.workers.run(renew).await?;
        let queue_account = self.queue.account(&self.swift.constraints);
        let pass = ExportPass { export: self, queue_account, queues: RefCell::default() };
        let all = addresses(self.index, self.databases.tier).map_err(DatabaseError::from);
        let others = pass.write_all(all, false).await?;
        Ok(others + pass.write_all(stream::iter(pass.queues.take()).map(Ok), true).await?)
    }

    /// From here on the index is out of use. [`Databases::switch_to_export`] must follow.
    pub async fn commit(&self) -> Result<(), DatabaseError> {
        let databases = self.databases.clone();
        let commit = move || {
            let directory = databases.unfinished_export();
            File::open(&directory)
                .and_then(|directory| disk::sync_file_system(&directory))
                .at(&directory)?;
            fs::rename(&directory, databases.finished_export()).at(&directory)?;
            databases.sync_directory()
        };
        self.workers.run(commit).await
    }
}

impl ExportPass<'_> {
    async fn write_all(
        &self,
        addresses: impl Stream<Item = Result<Address, DatabaseError>>,
        with_queues: bool,
    ) -> Result<Exported, DatabaseError> {
        let write = async |address: Result<Address, DatabaseError>| {
            let Some(replica) = replica_at(self.export.index, address?).await? else {
                return Ok(Exported::default());
            };
            if replica.account == self.queue_account && !with_queues {
                self.queues.borrow_mut().insert(replica.address);
                return Ok(Exported::default());
            }
            self.write_listing(replica).await
        };
        let written = addresses.map(write).buffer_unordered(LISTINGS_IN_FLIGHT);
        written.try_fold(Exported::default(), async |sum, one| Ok(sum + one)).await
    }

    async fn write_listing(&self, replica: Replica) -> Result<Exported, DatabaseError> {
        // Swift would list it as empty. Its peers will send it a whole copy instead.
        if replica.sharding.awaits_ranges() && !replica.has_rows {
            return Ok(Exported::default());
        }
        let snapshot = if replica.sharding == ShardSummary::default() {
            None
        } else {
            self.export.index.shard_snapshot(replica.address, clock::now()).await?
        };
        let (sharding, ranges) = snapshot.unzip();
        let ranges = ranges.unwrap_or_default();
        let (epoch_with_rows, empty_epoch) = match sharding.as_ref().map(FileSet::of) {
            None | Some(FileSet::Plain) => (None, None),
            Some(FileSet::Fresh { epoch }) => (Some(epoch), None),
            Some(FileSet::FrozenAndFresh { epoch }) => (None, Some(epoch)),
        };
        self.warn_of_risks(&replica, empty_epoch);
        let database = self.create(replica.address, epoch_with_rows, ranges.clone()).await?;
        let mut exported = self.write_rows(&database, &replica, sharding.as_ref()).await?;
        if empty_epoch.is_some() {
            let fresh = self.create(replica.address, empty_epoch, ranges).await?;
            let replica = replica.clone();
            fresh.run(|fresh| fresh.finish(replica)).await?;
            exported.databases += 1;
        }
        database.run(|database| database.finish(replica)).await.map(|()| exported)
    }

    /// Neither stops an export, since a rollback must be possible while sharding is stuck.
    fn warn_of_risks(&self, replica: &Replica, cleaving_since: Option<Timestamp>) {
        let name = || format!("{}/{}", replica.account, replica.container);
        if replica.sharding.awaits_rows {
            tracing::warn!(
                "this replica of {:?} has not been given all its rows yet, and Swift will list it \
                 without them; run Swift's container replicator and sharder on its peers soon",
                name()
            );
        }
        if cleaving_since.is_some_and(|epoch| clock::now().since(epoch) > self.export.reclaim_age) {
            tracing::warn!(
                "{:?} has been cleaving for longer than reclaim_age. Swift will cleave it again \
                 from the start, which may list deleted names again; to avoid that, import, and \
                 serve until it is sharded",
                name()
            );
        }
    }

    async fn create(
        &self,
        Address { tier, partition, hash }: Address,
        epoch: Option<Timestamp>,
        ranges: Vec<ShardRange>,
    ) -> Result<OnWorkers<'_, NewDatabase>, DatabaseError> {
        let directory = format!("{partition}/{}/{hash}", hash.suffix());
        let path =
            self.export.databases.unfinished_export().join(directory).join(file_name(hash, epoch));
        let create = move || {
            let database = NewDatabase::create(&path, tier)?;
            database.add_shard_ranges(&ranges).map(|()| database)
        };
        OnWorkers::open(self.export.workers, create).await
    }

    async fn write_rows(
        &self,
        database: &OnWorkers<'_, NewDatabase>,
        replica: &Replica,
        sharding: Option<&ShardReplica>,
    ) -> Result<Exported, DatabaseError> {
        let Export { index, progress, .. } = *self.export;
        let mut exported = Exported { databases: 1, ..Exported::default() };
        let mut after = 0;
        loop {
            let mut page =
                index.feed((replica.address, replica.id), after, PAGE_ROWS, clock::now()).await?;
            let Some(last) = page.last().map(|entry| entry.sequence) else { break };
            let mut entries = QueueEntries::new();
            page.iter_mut()
                .for_each(|row| self.take_deadline(replica, sharding, row, &mut entries));
            let rows = page.len() as u64;
            exported.rows += rows;
            exported.deadlines += entries.values().map(|rows| rows.len() as u64).sum::<u64>();
            try_join_all(entries.into_iter().map(|(name, rows)| self.enqueue(name, rows))).await?;
            database.run(|database| database.add_rows(page)).await?;
            progress(rows);
            after = last;
        }
        Ok(exported)
    }

    /// An expired row gets an entry too, since its object may not have been reaped yet.
    fn take_deadline(
        &self,
        listing: &Replica,
        sharding: Option<&ShardReplica>,
        entry: &mut FeedEntry,
        queue: &mut QueueEntries,
    ) {
        let FeedRow::Object(_, row) = &mut entry.row else { return };
        let (Expiry::At(deadline), false) = (row.expiry, row.is_deleted) else { return };
        // A shard's objects are stored under the name of its root.
        let (account, container) = match sharding.and_then(|replica| replica.root.as_ref()) {
            Some((account, container)) => (account, container),
            None => (&listing.account, &listing.container),
        };
        let Some(name) = ObjectName::new(account, container, &entry.name) else { return };
        let task = format!("{deadline}-{}", &name.as_str()[1..]);
        if task.len() > MAX_NAME_BYTES {
            tracing::warn!("the name {:?} is too long for the expirer's queue", name.as_str());
        } else {
            let content_type = format!("text/plain;swift_expirer_bytes={}", row.size);
            let queued = ObjectRow::new(row.meta_at, 0, &content_type, &Digest::of("").hex());
            let container =
                self.export.queue.container(deadline, name.hash(&self.export.swift.salt));
            queue.entry(container).or_default().push((PolicyIndex(0), task, queued));
        }
        if (self.export.reap_time)(&name, deadline).has_passed(self.export.last_served) {
            // A POST that lifted the deadline went to the shard, where this tombstone must not beat
            // it. It need only beat the older versions there.
            let is_moving = sharding.is_some_and(|replica| belongs_elsewhere(replica, &entry.name));
            *row = ObjectRow::tombstone(if is_moving {
                row.data_at.minus(Duration::from_micros(10))
            } else {
                deadline.timestamp().max(row.meta_at)
            });
        }
    }

    async fn enqueue(
        &self,
        container: Deadline,
        rows: Vec<(PolicyIndex, String, ObjectRow)>,
    ) -> Result<(), DatabaseError> {
        let Export { index, swift, container_ring, .. } = *self.export;
        let account = self.queue_account.clone();
        let container = container.to_string();
        let hash = swift.salt.hash(&[&account, &container]);
        let now = clock::now();
        let address =
            Address { tier: Tier::Container, partition: container_ring.partition(&hash), hash };
        self.queues.borrow_mut().insert(address);
        let new = NewListing { account, container, put_at: now, policy: PolicyIndex(0) };
        Ok(index.merge_objects(address, Some(new), rows, now).await?)
    }
}
