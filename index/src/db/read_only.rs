//! Reading an index that another process may be writing: its last checkpoint, with the redo log
//! laid over it in memory. Only LMDB's table of readers is written to.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::path::Path;

use spinetail_lmdb::{Env, View};

use super::env::epoch;
use super::log::Log;
use super::schema::{FILE, SCHEMA, TABLES, Table};
use super::txn::logged_changes;
use crate::error::Result;

/// `None` is a deletion.
type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
pub(crate) type Pair = (Vec<u8>, Vec<u8>);

pub(crate) struct ReadOnlyIndex {
    env: Env,
    log: Log,
    /// The checkpoint that `logged` follows.
    epoch: Option<u64>,
    logged: [Changes; TABLES.len()],
}

/// The tables at one moment.
pub(crate) struct Snapshot<'a> {
    stored: View<'a>,
    logged: &'a [Changes; TABLES.len()],
}

impl ReadOnlyIndex {
    pub(crate) fn open(directory: &Path) -> Result<Self> {
        let env = Env::open_read_only(&directory.join(FILE), &SCHEMA)?;
        let log = Log::open_for_reading(&directory.join("redo.log"))?;
        Ok(Self { env, log, epoch: None, logged: Default::default() })
    }

    /// As [`Self::read`], without the log, which may take 128 MiB of memory.
    pub(crate) fn read_checkpoint<T>(
        &self,
        look: impl FnOnce(&Snapshot) -> Result<T>,
    ) -> Result<T> {
        self.env.read(|stored| look(&Snapshot { stored, logged: &Default::default() }))
    }

    /// Keep `look` short: meanwhile the writer can't reuse its pages.
    pub(crate) fn read<T>(&mut self, look: impl FnOnce(&Snapshot) -> Result<T>) -> Result<T> {
        self.env.read(|stored| {
            let epoch = epoch(stored)?;
            if self.epoch.replace(epoch) != Some(epoch) {
                // If the next epoch overwrites the log meanwhile, we get the start of this one's.
                self.logged = Default::default();
                self.log.replay(epoch, |payload| {
                    logged_changes(payload, |table, key, value| {
                        self.logged[table as usize].insert(key.into(), value.map(Vec::from));
                        Ok(())
                    })
                })?;
            }
            self.log.check_readable()?;
            look(&Snapshot { stored, logged: &self.logged })
        })
    }
}

impl Snapshot<'_> {
    pub(crate) fn get(&self, table: Table, key: &[u8]) -> Result<Option<&[u8]>> {
        match self.logged[table as usize].get(key) {
            Some(logged) => Ok(logged.as_deref()),
            None => Ok(self.stored.get(table.into(), key)?),
        }
    }

    /// The first `limit` pairs within `span`.
    pub(crate) fn page(
        &self,
        table: Table,
        span: &Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<Pair>> {
        let logged = &self.logged[table as usize];
        let mut page = Vec::new();
        if span.is_empty() {
            return Ok(page);
        }
        let bounds = (Bound::Included(&span.start[..]), Bound::Excluded(&span.end[..]));
        let is_replaced = |(key, _): &(&[u8], _)| logged.contains_key(*key);
        let pairs = self.stored.range(table.into(), bounds)?;
        for pair in pairs.filter(|pair| !pair.as_ref().is_ok_and(is_replaced)).take(limit) {
            page.push(pair.map(|(key, value)| (key.to_vec(), value.to_vec()))?);
        }
        let puts =
            logged.range(span.clone()).filter_map(|(key, it)| Some((key.clone(), it.clone()?)));
        page.extend(puts.take(limit));
        page.sort();
        page.truncate(limit);
        Ok(page)
    }
}
