//! Transactions. Each write verifies the committed pages that LMDB is about to touch, and
//! then has LMDB do it.

use std::ops::Bound;
use std::sync::atomic::Ordering::SeqCst;

use heed::RwTxn;
use parking_lot::MappedRwLockReadGuard;

use crate::checksum::{Checksums, Coverage, PROGRESS_KEY};
use crate::env::{Env, RawTable};
use crate::error::{Error, Result};
use crate::map::Map;
use crate::schema::{FIRST_TABLE, Table};
use crate::snapshot::Snapshot;
use crate::view::View;
use crate::watchdog::fail_on_cue;

impl Env {
    /// Runs `read` on the last commit. Meanwhile the writer can't reuse that commit's pages.
    pub fn read<T, E: From<Error>>(&self, read: impl FnOnce(View) -> Result<T, E>) -> Result<T, E> {
        let map = self.lock_map()?;
        let begun = self.begin_read(|txn_id| self.snapshot(&map, txn_id));
        self.log_lost_readers();
        let (txn, snapshot) = begun.map_err(|error| self.explain(error))?;
        let coverage = &snapshot.commit.coverage;
        let view = View {
            env: self,
            map: &map,
            raw: &txn,
            snapshot: &snapshot,
            coverage,
            changed_tables: 0,
        };
        let outcome = read(view);
        view.confirm_reads()?;
        outcome
    }

    /// Runs `write`, and commits unless it fails.
    pub fn write<T, E: From<Error>>(
        &self,
        write: impl FnOnce(&mut WriteTxn) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut txn = self.write_txn()?;
        let outcome = write(&mut txn)?;
        txn.commit()?;
        Ok(outcome)
    }

    /// Waits until no other is open.
    pub fn write_txn(&self) -> Result<WriteTxn<'_>> {
        let begin = || {
            self.grow_if_due()?;
            let map = self.lock_map()?;
            let raw = self.call(|| self.raw.write_txn())?;
            self.newest_write_txn.store(raw.id() as u64, SeqCst);
            let snapshot = self.snapshot(&map, raw.id() as u64 - 1)?;
            let snapshot = snapshot.ok_or(Error::Damaged("its two headers disagree"))?;
            let coverage = snapshot.commit.coverage.clone();
            Ok(WriteTxn {
                raw,
                map,
                env: self,
                snapshot,
                coverage,
                changed_tables: 0,
                stored: Vec::new(),
            })
        };
        let begun = begin();
        self.log_lost_readers();
        begun.map_err(|error| self.explain(error))
    }
}

/// After an error it can only be dropped, which undoes it.
pub struct WriteTxn<'e> {
    raw: RwTxn<'e>,
    map: MappedRwLockReadGuard<'e, Map>,
    env: &'e Env,
    snapshot: Snapshot,
    coverage: Coverage,
    changed_tables: u64,
    /// Reused for each value and its checksum.
    stored: Vec<u8>,
}

impl WriteTxn<'_> {
    pub fn view(&self) -> View<'_> {
        let Self { env, map, raw, snapshot, coverage, .. } = self;
        View { env, map, raw, snapshot, coverage, changed_tables: self.changed_tables }
    }

    /// Call this after a pause, in which a verified page may have left the cache and gone bad.
    pub fn verify_afresh(&mut self) {
        self.snapshot.forget_verified();
    }

    pub fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.stored.clear();
        self.stored.extend_from_slice(value);
        Checksums::of(self.env.schema, table, &self.coverage).append(key, &mut self.stored);
        let put = self.prepare_write(table, key).and_then(|raw_table| {
            self.env.call(|| {
                fail_on_cue(value);
                raw_table.put(&mut self.raw, key, &self.stored)
            })
        });
        put.map_err(|error| self.env.explain_write(error))
    }

    pub fn delete(&mut self, table: Table, key: &[u8]) -> Result<()> {
        let deleted = self.prepare_write(table, key).and_then(|raw_table| {
            self.view().tree(table)?.verify_siblings(key)?;
            self.env.call(|| raw_table.delete(&mut self.raw, key))
        });
        deleted.map(drop).map_err(|error| self.env.explain_write(error))
    }

    fn prepare_write(&mut self, table: Table, key: &[u8]) -> Result<RawTable> {
        if self.changed_tables == 0 {
            self.snapshot.verify_free_list(&self.map)?;
        }
        self.changed_tables |= 1 << table.0;
        self.view().tree(table)?.verify_around(key)?;
        Ok(self.env.writable_table(table))
    }

    /// Gives checksums to the next `max_values` values of a file from before them. The progress is
    /// committed with them. The first call does all of the first table besides, and the caller must
    /// then store a new version.
    pub fn add_checksums(&mut self, max_values: usize) -> Result<()> {
        if self.coverage == Coverage::NONE {
            self.add_checksums_in_table(usize::MAX)?;
        }
        let mut left = max_values;
        while left > 0 && self.coverage != Coverage::All {
            left -= self.add_checksums_in_table(left)?;
        }
        match self.coverage.encode() {
            Some(progress) => self.put(FIRST_TABLE, PROGRESS_KEY, &progress),
            None => self.delete(FIRST_TABLE, PROGRESS_KEY),
        }
    }

    /// Returns how many values it has done.
    fn add_checksums_in_table(&mut self, max_values: usize) -> Result<usize> {
        let Coverage::Before(table, ref first_key) = self.coverage else { return Ok(0) };
        let start =
            if first_key.is_empty() { Bound::Unbounded } else { Bound::Included(&first_key[..]) };
        let mut range = self.view().range(table, (start, Bound::Unbounded))?;
        let copy =
            |pair: Result<(&[u8], &[u8])>| pair.map(|(key, value)| (key.to_vec(), value.to_vec()));
        let pairs = range.by_ref().take(max_values).map(copy).collect::<Result<Vec<_>>>()?;
        let next_key = range.next().transpose()?.map(|(key, _)| key.to_vec());
        drop(range);
        self.coverage = match next_key {
            Some(key) => Coverage::Before(table, key),
            None if table.0 + 1 == self.env.schema.tables.len() => Coverage::All,
            None => Coverage::Before(Table(table.0 + 1), Vec::new()),
        };
        pairs.iter().try_for_each(|(key, value)| self.put(table, key, value))?;
        Ok(pairs.len())
    }

    /// Returns once the changes would survive a power cut.
    pub fn commit(mut self) -> Result<()> {
        // The commit rewrites the records of the tables.
        self.verify_afresh();
        self.view().tree(FIRST_TABLE).map_err(|error| self.env.explain(error))?;
        self.view().confirm_reads()?;
        let committed = self.env.call(|| {
            // A reader that was killed in another process would keep pages from ever being reused.
            self.env.raw.clear_stale_readers()?;
            self.raw.commit()
        });
        committed.map_err(|error| self.env.explain_write(error))
    }
}
