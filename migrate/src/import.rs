//! Merges a database into an index, as if it were a peer that sends all of its rows.
//!
//! So the index stores a sync point with each page of rows, and an interrupted import resumes from
//! there. A container's shard ranges come after its rows. Until then a new replica answers no listing.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use spinetail_index::walk::reclaiming_nothing;
use spinetail_index::{
    Address, Fault, FeedEntry, FeedRow, Index, IndexError, RangeSource, Replica, Source, Totals,
};
use spinetail_protocol::shard::ShardRange;
use spinetail_protocol::{HashSalt, PolicyIndex, Timestamp};
use spinetail_runtime::{Workers, clock};

use crate::error::{DatabaseError, Defect, WithPath, describe};
use crate::files::{DatabaseFile, Databases, modified};
use crate::ledger::Ledger;
use crate::on_workers::OnWorkers;
use crate::pending;
use crate::read::{Database, DatabaseInfo, PAGE_ROWS, RowCounts};
use crate::sharding::FileSet;

/// Imports databases into one device's index.
pub struct Import<'a> {
    pub databases: &'a Databases,
    pub index: &'a Index,
    pub workers: &'a Workers,
    pub salt: &'a HashSalt,
}

/// The import of one database.
struct DatabaseImport<'a> {
    index: &'a Index,
    address: Address,
    path: &'a Path,
    database: OnWorkers<'a, Database>,
    /// When the database was last written. The counts in an account's rows get this time, so that
    /// they lose to newer reports.
    written: Timestamp,
}

/// What a listing's newest database says of it. A frozen one is out of date in all but its rows.
struct Description {
    info: DatabaseInfo,
    ranges: Vec<ShardRange>,
}

impl<'a> Import<'a> {
    /// Returns how many rows the databases have. `progress` is told what share of them is done.
    pub async fn file(
        &self,
        file: &DatabaseFile,
        ledger: &Ledger,
        progress: impl Fn(f64),
    ) -> Result<u64, DatabaseError> {
        let newest = self.open(file.address, &file.path, file.modified).await?;
        let description = newest.describe().await?;
        let mut frozen = Vec::new();
        for path in &file.frozen {
            frozen.push(self.open(file.address, path, file.modified).await?);
        }
        let is_new = self.index.summary(file.address, clock::now()).await?.is_none();
        let mut rows = 0;
        for import in frozen.iter().chain([&newest]) {
            // The oldest has nearly all the rows.
            let is_first = rows == 0;
            let row_counts = import.database.run(Database::row_counts).await?;
            let (before, source) = import.merge_info(&description).await?;
            import.warn_if_revived().await;
            let is_resumed = (1..row_counts.last_row).contains(&source.after)
                && before.points.len() == 1
                && !ledger.knows(file.address);
            let share = |row| if is_first { row as f64 / row_counts.last_row as f64 } else { 1.0 };
            import.merge_rows(source, |row| progress(share(row))).await?;
            // The totals can be checked only if the listing has no rows from elsewhere.
            if before.state.last_sequence == 0 || is_resumed {
                import.check_totals(&row_counts.live).await?;
            }
            rows += row_counts.rows;
            import.report_oddities(row_counts, is_new)?;
        }
        rows += newest.merge_pending(file.pending()).await?;
        newest.merge_ranges(description, FileSet::new(file.epoch(), !frozen.is_empty())).await?;
        newest.merge_sync_points().await?;
        let address = file.address;
        let directory = file.path.with_file_name("");
        let now = self.workers.run(move || DatabaseFile::find(address, &directory)).await?;
        if now.is_none_or(|now| now.fingerprint != file.fingerprint) {
            return Err(DatabaseError::InUse(file.path.clone()));
        }
        ledger.record(file).map(|()| rows)
    }

    /// Takes in and removes a database that a stock peer has copied to the device's `tmp/`.
    /// `epoch` is in the name that it has on the peer.
    pub async fn adopt(
        &self,
        address: Address,
        file_name: &str,
        epoch: Option<Timestamp>,
    ) -> Result<(), DatabaseError> {
        let path = self.databases.tmp().join(file_name);
        let owned = path.clone();
        let file = self.workers.run(move || fs::metadata(owned)).await.at(&path)?;
        let written = Timestamp::from_unix(modified(&file));
        let merge = async {
            let import = self.open(address, &path, written).await?;
            let description = import.describe().await?;
            import.merge_rows(import.merge_info(&description).await?.1, drop).await?;
            import.merge_ranges(description, FileSet::new(epoch, false)).await?;
            // Those of a fresh database also cover the frozen rows, which are not here.
            if epoch.is_none() { import.merge_sync_points().await } else { Ok(()) }
        };
        let outcome = merge.await;
        // Anything else may be no database, and the peer's next copy will replace it.
        if matches!(outcome, Ok(()) | Err(DatabaseError::Index(_))) {
            self.workers.run(move || fs::remove_file(&path).at(&path)).await?;
        }
        outcome
    }

    async fn open<'p>(
        &self,
        address: Address,
        path: &'p Path,
        written: Timestamp,
    ) -> Result<DatabaseImport<'p>, DatabaseError>
    where
        'a: 'p,
    {
        let owned = path.to_owned();
        let scratch = self.databases.tmp();
        let salt = self.salt.clone();
        let open = move || {
            let database = Database::open(&owned, address.tier, &scratch)?;
            let names = database.info.names();
            if salt.hash(&names) != address.hash {
                return Err(DatabaseError::Invalid(owned, Defect::Misplaced(names.join("/"))));
            }
            Ok(database)
        };
        let database = OnWorkers::open(self.workers, open).await?;
        Ok(DatabaseImport { index: self.index, address, path, database, written })
    }
}

impl DatabaseImport<'_> {
    async fn describe(&self) -> Result<Description, DatabaseError> {
        let describe = |database: &Database| {
            Ok(Description { info: database.info.clone(), ranges: database.shard_ranges()? })
        };
        self.database.run(describe).await
    }

    /// Merges the listing's info, but not its rows or its ranges. Returns the listing as it then
    /// is, and the sync point up to which it has this database's rows already.
    async fn merge_info(
        &self,
        description: &Description,
    ) -> Result<(Replica, Source), DatabaseError> {
        let id = self.database.run(|database| database.info.id.clone()).await;
        let DatabaseInfo { listing, mut state, .. } = description.info.clone();
        // Any hash makes a new replica wait for its ranges and rows.
        state.shard_ranges_hash = (!description.ranges.is_empty()).then_some(0);
        let peer = (id.clone(), state);
        let cutoffs = reclaiming_nothing();
        let (replica, after) =
            self.index.answer_sync(self.address, Some(listing), peer, cutoffs).await?;
        Ok((replica, Source { id, after }))
    }

    /// A replica that had its own copy of the rows keeps its state, and must move them itself.
    async fn merge_ranges(
        &self,
        description: Description,
        files: FileSet,
    ) -> Result<(), DatabaseError> {
        let Description { ranges, .. } = description;
        if ranges.is_empty() {
            return Ok(());
        }
        let Self { index, address, .. } = *self;
        let before = index.shard_replica(address, clock::now()).await?;
        let source = RangeSource::Peer { instance: None };
        let Some(unfilled) = before.filter(|replica| replica.summary.sharding.awaits_rows) else {
            return self
                .accepted(index.merge_shard_ranges(address, ranges, source, clock::now()).await);
        };
        let arrival = files.arrival(&unfilled.name(), &ranges);
        self.accepted(match arrival.progress {
            Some(progress) => index
                .update_sharding((address, unfilled.id), ranges, progress, clock::now())
                .await
                .map(drop),
            None => index.merge_shard_ranges(address, ranges, source, clock::now()).await,
        })?;
        if arrival.is_whole {
            index.set_awaits_rows(address, false, clock::now()).await?;
        }
        Ok(())
    }

    /// Wrong totals fail the first import of a listing, so that the operator sees them.
    fn report_oddities(&self, row_counts: RowCounts, is_new: bool) -> Result<(), DatabaseError> {
        if row_counts.rows_below_zero > 0 {
            let rows = row_counts.rows_below_zero;
            tracing::warn!("{:?}: {rows} of its rows count below zero; 0 is imported", self.path);
        }
        match row_counts.mismatch {
            Some(mismatch) if is_new => {
                return Err(DatabaseError::WrongTotals(self.path.into(), mismatch));
            }
            Some(mismatch) => tracing::warn!("{:?}: {mismatch}; the rows count", self.path),
            None => {}
        }
        Ok(())
    }

    /// Warns of an account that Swift treats as deleted and an index does not. Swift looks only at
    /// the status, while an index lets a later PUT undo the deletion.
    async fn warn_if_revived(&self) {
        let info = self.database.run(|database| database.info.clone()).await;
        if info.state.is_marked_deleted && info.state.put_at > info.state.deleted_at {
            tracing::warn!(
                "the account {:?} is marked as deleted in {:?}, but has a later PUT, so it is in \
                 use from now on; DELETE it again if it should not be",
                info.listing.account,
                self.path
            );
        }
    }

    async fn merge_rows(
        &self,
        mut source: Source,
        progress: impl Fn(u64),
    ) -> Result<(), DatabaseError> {
        loop {
            let after = source.after;
            let mut page = self.database.run(move |database| database.rows_after(after)).await?;
            let Some(last) = page.last().map(|entry| entry.sequence) else { return Ok(()) };
            if last <= after {
                return Err(DatabaseError::Invalid(self.path.into(), Defect::Unnumbered));
            }
            page.iter_mut().for_each(|entry| set_counted_at(entry, self.written));
            if let Err(error) = self.merge(Some(source.clone()), page).await {
                if matches!(error, DatabaseError::Invalid(..)) {
                    self.merge_singly(after).await?;
                }
                return Err(error);
            }
            source.after = last;
            progress(last);
        }
    }

    /// Finds the row for which the index has refused a page.
    async fn merge_singly(&self, after: u64) -> Result<(), DatabaseError> {
        for mut entry in self.database.run(move |database| database.rows_after(after)).await? {
            let row = entry.sequence;
            set_counted_at(&mut entry, self.written);
            self.merge(None, vec![entry]).await.map_err(|error| match error {
                DatabaseError::Invalid(path, defect) => {
                    DatabaseError::Invalid(path, Defect::Row(row, defect.into()))
                }
                error => error,
            })?;
        }
        Ok(())
    }

    async fn merge_pending(&self, path: PathBuf) -> Result<u64, DatabaseError> {
        let tier = self.address.tier;
        let mut rows = self.database.workers.run(move || pending::read(&path, tier)).await?;
        let mut time = self.written;
        for entry in &mut rows {
            time = time.plus(Duration::from_micros(10));
            set_counted_at(entry, time);
        }
        for page in rows.chunks(PAGE_ROWS) {
            self.merge(None, page.into()).await?;
        }
        Ok(rows.len() as u64)
    }

    async fn merge(
        &self,
        source: Option<Source>,
        page: Vec<FeedEntry>,
    ) -> Result<(), DatabaseError> {
        self.accepted(self.index.merge_feed(self.address, source, page, clock::now()).await)
    }

    /// What the index rejects is a defect of the database, and no fault of the index.
    fn accepted(&self, merged: Result<(), IndexError>) -> Result<(), DatabaseError> {
        match merged {
            Err(IndexError { fault: fault @ Fault::Rejected(_), .. }) => {
                Err(DatabaseError::Invalid(self.path.into(), Defect::Rejected(fault)))
            }
            merged => Ok(merged?),
        }
    }

    async fn merge_sync_points(&self) -> Result<(), DatabaseError> {
        let points = self.database.run(Database::sync_points).await?;
        Ok(self.index.merge_sync_points(self.address, None, points, clock::now()).await?)
    }

    async fn check_totals(&self, expected: &[(PolicyIndex, Totals)]) -> Result<(), DatabaseError> {
        let summary = self.index.summary(self.address, clock::now()).await?.unwrap_or_default();
        for &(policy, wanted) in expected {
            let found = summary.by_policy.iter().find(|(known, _)| *known == policy);
            let found = found.map(|(_, totals)| *totals).unwrap_or_default();
            if found != wanted {
                return Err(DatabaseError::Miscounted(
                    self.path.into(),
                    describe(wanted),
                    describe(found),
                ));
            }
        }
        Ok(())
    }
}

fn set_counted_at(entry: &mut FeedEntry, time: Timestamp) {
    if let FeedRow::Container(_, counted_at) = &mut entry.row {
        *counted_at = Some(time);
    }
}
