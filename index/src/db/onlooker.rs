//! Reading an index that another process may be writing: its last checkpoint, with the redo log
//! laid over it in memory. Only LMDB's table of readers is written to.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::path::Path;

use heed::types::Bytes;
use heed::{Database, Env, EnvFlags, EnvOpenOptions, RoTxn, WithoutTls};
use spinetail_protocol::codec::Decoder;

use super::env::{EPOCH_KEY, FORMAT_VERSION, VERSION_KEY};
use super::txn::logged_changes;
use super::{Log, TABLES, Table};
use crate::error::{Fault, Result};

/// `None` is a deletion.
type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
pub(crate) type Pair = (Vec<u8>, Vec<u8>);

pub(crate) struct Onlooker {
    env: Env<WithoutTls>,
    /// `None` for a table that a later release added.
    tables: Vec<Option<Database<Bytes, Bytes>>>,
    log: Log,
    /// The checkpoint that `logged` follows.
    epoch: Option<u64>,
    logged: [Changes; TABLES.len()],
}

/// The tables at one moment.
pub(crate) struct Glance<'a>(&'a Onlooker, &'a RoTxn<'a>);

impl Onlooker {
    pub(crate) fn open(directory: &Path) -> Result<Self> {
        let mut flags = EnvFlags::READ_ONLY | EnvFlags::NO_SUB_DIR | EnvFlags::NO_READ_AHEAD;
        // One that we made might belong to a user other than the node's.
        flags.set(EnvFlags::NO_LOCK, !directory.join("listings.mdb-lock").exists());
        let mut options = EnvOpenOptions::new().read_txn_without_tls();
        options.max_dbs(TABLES.len() as u32);
        // SAFETY: a writer heeds LMDB's locks, which we forgo only where there has been no writer.
        let env = unsafe { options.flags(flags).open(directory.join("listings.mdb")) }?;
        let used_bytes = (env.info().last_page_number + 1) * env.stat().page_size as usize;
        // A page that the file has lost would be SIGBUS.
        if env.real_disk_size()? < used_bytes as u64 {
            return Err(Fault::Damaged);
        }
        let txn = env.read_txn()?;
        let tables = TABLES.iter().map(|(_, name)| env.open_database(&txn, Some(name)));
        let tables = tables.collect::<Result<_, _>>()?;
        txn.commit()?;
        let log = Log::open_for_reading(&directory.join("redo.log"))?;
        Ok(Self { env, tables, log, epoch: None, logged: Default::default() })
    }

    /// Keep `look` short: meanwhile the writer can't reuse its pages.
    pub(crate) fn glance<T>(&mut self, look: impl FnOnce(&Glance) -> Result<T>) -> Result<T> {
        let env = self.env.clone();
        let txn = env.read_txn()?;
        let number = |key| -> Result<u64> {
            let meta = self.tables[Table::Meta as usize].ok_or(Fault::Damaged)?;
            Ok(Decoder(meta.get(&txn, key)?.ok_or(Fault::Damaged)?).ordered()?)
        };
        let (version, epoch) = (number(VERSION_KEY)?, number(EPOCH_KEY)?);
        if version > FORMAT_VERSION {
            return Err(Fault::TooNew(version));
        }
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
        look(&Glance(self, &txn))
    }
}

impl Glance<'_> {
    pub(crate) fn get(&self, table: Table, key: &[u8]) -> Result<Option<&[u8]>> {
        match (self.0.logged[table as usize].get(key), self.0.tables[table as usize]) {
            (Some(logged), _) => Ok(logged.as_deref()),
            (None, Some(stored)) => Ok(stored.get(self.1, key)?),
            (None, None) => Ok(None),
        }
    }

    /// The first `limit` pairs within `span`.
    pub(crate) fn page(
        &self,
        table: Table,
        span: &Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<Pair>> {
        let (logged, mut page) = (&self.0.logged[table as usize], Vec::new());
        if span.is_empty() {
            return Ok(page);
        } else if let Some(stored) = self.0.tables[table as usize] {
            let bounds = (Bound::Included(&span.start[..]), Bound::Excluded(&span.end[..]));
            let is_replaced = |(key, _): &(&[u8], _)| logged.contains_key(*key);
            let pairs = stored.range(self.1, &bounds)?;
            for pair in pairs.filter(|pair| !pair.as_ref().is_ok_and(is_replaced)).take(limit) {
                page.push(pair.map(|(key, value)| (key.to_vec(), value.to_vec()))?);
            }
        }
        let puts =
            logged.range(span.clone()).filter_map(|(key, it)| Some((key.clone(), it.clone()?)));
        page.extend(puts.take(limit));
        page.sort();
        page.truncate(limit);
        Ok(page)
    }
}
