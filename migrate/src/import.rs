//! Merging a database into an index, as if it were a peer that sends all it has.
//!
//! So the index notes its place with each page of rows, and an import goes on from there.

use std::fs;
use std::path::Path;
use std::time::Duration;

use spinetail_index::walk::reclaiming_nothing;
use spinetail_index::{
    Address, Fault, FeedEntry, FeedRow, Index, IndexError, Replica, Source, Totals,
};
use spinetail_protocol::{HashSalt, PolicyIndex, Timestamp};
use spinetail_runtime::{Workers, clock};

use super::files::modified;
use super::read::{Database, with_ending};
use super::{
    At, DatabaseError, DatabaseFile, Databases, Flaw, Ledger, OnWorkers, PAGE_ROWS, describe,
    pending,
};

/// One device's index, as it takes databases in.
pub struct Import<'a> {
    pub databases: &'a Databases,
    pub index: &'a Index,
    pub workers: &'a Workers,
    pub salt: &'a HashSalt,
}

/// One database on its way in.
struct Intake<'a> {
    index: &'a Index,
    address: Address,
    path: &'a Path,
    database: OnWorkers<'a, Database>,
    /// The counts in an account's rows are no newer than this, and must not pass for today's.
    written: Timestamp,
}

impl<'a> Import<'a> {
    /// Returns how many rows the database has. `progress` is told what share of them is done.
    pub async fn file(
        &self,
        file: &DatabaseFile,
        ledger: &Ledger,
        progress: impl Fn(f64),
    ) -> Result<u64, DatabaseError> {
        let intake = self.open(file.address, &file.path, file.modified).await?;
        let census = intake.database.run(Database::census).await?;
        let is_new = self.index.summary(file.address, clock::now()).await?.is_none();
        let (before, source) = intake.merge_head().await?;
        intake.warn_if_revived().await;
        let is_resumed = (1..census.last_row).contains(&source.after)
            && before.points.len() == 1
            && !ledger.knows(file.address);
        intake.merge_rows(source, |row| progress(row as f64 / census.last_row as f64)).await?;
        // The totals can be foretold only if the listing has no rows from elsewhere.
        if before.state.last_sequence == 0 || is_resumed {
            intake.check_totals(&census.live).await?;
        }
        if census.rows_below_zero > 0 {
            let rows = census.rows_below_zero;
            tracing::warn!("{:?}: {rows} of its rows count below zero; 0 is imported", file.path);
        }
        match census.drift {
            Some(drift) if is_new => return Err(DatabaseError::Drifted(file.path.clone(), drift)),
            Some(drift) => tracing::warn!("{:?}: {drift}; the rows count", file.path),
            None => {}
        }
        let pending_rows = intake.merge_pending().await?;
        intake.merge_sync_points().await?;
        let address = file.address;
        let directory = file.path.with_file_name("");
        let now = self.workers.run(move || DatabaseFile::find(address, &directory)).await?;
        if now.is_none_or(|now| now.stamp != file.stamp) {
            return Err(DatabaseError::InUse(file.path.clone()));
        }
        ledger.record(file).map(|()| census.rows + pending_rows)
    }

    /// Takes in and removes a database that a stock peer has copied to the device's `tmp/`.
    pub async fn adopt(&self, address: Address, file_name: &str) -> Result<(), DatabaseError> {
        let path = self.databases.tmp().join(file_name);
        let owned = path.clone();
        let file = self.workers.run(move || fs::metadata(owned)).await.at(&path)?;
        let written = Timestamp::from_unix(modified(&file));
        let merge = async {
            let intake = self.open(address, &path, written).await?;
            intake.merge_rows(intake.merge_head().await?.1, drop).await?;
            intake.merge_sync_points().await
        };
        let outcome = merge.await;
        // Anything else may be no database, and the peer's next copy will replace it.
        if matches!(outcome, Ok(()) | Err(DatabaseError::Sharded { .. } | DatabaseError::Index(_)))
        {
            self.workers.run(move || fs::remove_file(&path).at(&path)).await?;
        }
        outcome
    }

    async fn open<'p>(
        &self,
        address: Address,
        path: &'p Path,
        written: Timestamp,
    ) -> Result<Intake<'p>, DatabaseError>
    where
        'a: 'p,
    {
        let owned = path.to_owned();
        let scratch = self.databases.tmp();
        let salt = self.salt.clone();
        let open = move || {
            let database = Database::open(&owned, address.tier, &scratch)?;
            let names = database.head.names();
            if salt.hash(&names) != address.hash {
                return Err(DatabaseError::Unsound(owned, Flaw::Misplaced(names.join("/"))));
            }
            Ok(database)
        };
        let database = OnWorkers::open(self.workers, open).await?;
        Ok(Intake { index: self.index, address, path, database, written })
    }
}

impl Intake<'_> {
    /// Returns the listing without the database's rows, and how many of those it has already.
    async fn merge_head(&self) -> Result<(Replica, Source), DatabaseError> {
        let head = self.database.run(|database| database.head.clone()).await;
        let peer = (head.id.clone(), head.state);
        let cutoffs = reclaiming_nothing();
        let (replica, after) =
            self.index.answer_sync(self.address, Some(head.listing), peer, cutoffs).await?;
        Ok((replica, Source { id: head.id, after }))
    }

    /// Swift goes by an account's status alone, and an index lets a later PUT undo it.
    async fn warn_if_revived(&self) {
        let head = self.database.run(|database| database.head.clone()).await;
        if head.state.is_marked_deleted && head.state.put_at > head.state.deleted_at {
            tracing::warn!(
                "the account {:?} is marked as deleted in {:?}, but has a later PUT, so it is in \
                 use from now on; DELETE it again if it should not be",
                head.listing.account,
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
                return Err(DatabaseError::Unsound(self.path.into(), Flaw::Unnumbered));
            }
            page.iter_mut().for_each(|entry| date_counts(entry, self.written));
            if let Err(error) = self.merge(Some(source.clone()), page).await {
                if matches!(error, DatabaseError::Unsound(..)) {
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
            date_counts(&mut entry, self.written);
            self.merge(None, vec![entry]).await.map_err(|error| match error {
                DatabaseError::Unsound(path, flaw) => {
                    DatabaseError::Unsound(path, Flaw::Row(row, flaw.into()))
                }
                error => error,
            })?;
        }
        Ok(())
    }

    async fn merge_pending(&self) -> Result<u64, DatabaseError> {
        let path = with_ending(self.path, ".pending");
        let tier = self.address.tier;
        let mut rows = self.database.workers.run(move || pending::read(&path, tier)).await?;
        let mut time = self.written;
        for entry in &mut rows {
            time = time.plus(Duration::from_micros(10));
            date_counts(entry, time);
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
        match self.index.merge_feed(self.address, source, page, clock::now()).await {
            Err(IndexError { fault: fault @ Fault::Rejected(_), .. }) => {
                Err(DatabaseError::Unsound(self.path.into(), Flaw::Rejected(fault)))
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

fn date_counts(entry: &mut FeedEntry, time: Timestamp) {
    if let FeedRow::Container(_, counted_at) = &mut entry.row {
        *counted_at = Some(time);
    }
}
