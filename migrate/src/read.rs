//! Reading one database, of any schema that Swift has had, without changing it. These calls block.
//!
//! Rows are taken by their columns' names, as they are on the wire, so a column that an old
//! schema lacks gets the same default.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rusqlite::types::{FromSqlError, ValueRef};
use rusqlite::{Connection, OpenFlags, Params};
use serde_json::{Map, Value};
use spinetail_index::wire::{OWN_ID_PREFIX, State, WireError, parse_items};
use spinetail_index::{FeedEntry, NewListing, ReplicaState, SyncPoint, Totals};
use spinetail_protocol::PolicyIndex;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::path::quote;
use spinetail_protocol::shard::{self, MAX_RANGES, ShardRange};
use tempfile::TempDir;

use crate::error::{DatabaseError, Defect, TotalsMismatch, WithPath};

/// Rows in one operation on an index.
pub(crate) const PAGE_ROWS: usize = 1000;

/// Three groups of SQL sums over an account's rows:
///
/// 1. Containers, objects and bytes, as an index counts them. It takes a count below zero for zero,
///    so such a container counts as deleted if its DELETE is later than its PUT.
/// 2. The same three as Swift counts them.
/// 3. How many rows have a number below zero.
const ACCOUNT_SUMS: [&str; 3] = [
    "sum(deleted = 0 AND NOT (ifnull(object_count + 0, 0) < 0 \
                              AND delete_timestamp + 0 > put_timestamp + 0)), \
     sum(max(object_count + 0, 0)), sum(max(bytes_used + 0, 0))",
    "sum(1 - deleted), sum(object_count + 0), sum(bytes_used + 0)",
    "sum(object_count + 0 < 0 OR bytes_used + 0 < 0)",
];
/// The same for a container's rows. Swift's totals include any size that a deleted row has.
const CONTAINER_SUMS: [&str; 3] = [
    "0, sum(1 - deleted), sum(max(size, 0) * (1 - deleted))",
    "0, sum(1 - deleted), sum(size)",
    "sum(size < 0)",
];

pub(crate) struct Database {
    pub info: DatabaseInfo,
    path: PathBuf,
    tables: Tables,
    _copy: Option<TempDir>,
}

/// What a database says of itself.
#[derive(Clone)]
pub(crate) struct DatabaseInfo {
    pub id: String,
    pub listing: NewListing,
    pub state: ReplicaState,
    /// A container's are those of its own policy. They wrap if they are below zero.
    totals: Totals,
}

/// What a database's rows add up to.
#[derive(Default)]
pub(crate) struct RowCounts {
    pub rows: u64,
    pub last_row: u64,
    pub live: Vec<(PolicyIndex, Totals)>,
    /// Rows with a count or a size below zero, which an index takes for zero.
    pub rows_below_zero: u64,
    pub mismatch: Option<TotalsMismatch>,
}

struct Tables {
    connection: Connection,
    tier: Tier,
}

pub(crate) fn row_table(tier: Tier) -> &'static str {
    if tier == Tier::Account { "container" } else { "object" }
}

fn with_ending(path: &Path, ending: &str) -> PathBuf {
    let mut name = OsString::from(path);
    name.push(ending);
    name.into()
}

/// Takes no lock, and makes no file beside the database.
pub(crate) fn open_immutable(path: &Path) -> rusqlite::Result<Connection> {
    Connection::open_with_flags(
        format!("file:{}?immutable=1", quote(path.as_os_str().as_bytes()).replace('/', "%2F")),
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI,
    )
}

impl DatabaseInfo {
    pub(crate) fn names(&self) -> Vec<&str> {
        let NewListing { account, container, .. } = &self.listing;
        if container.is_empty() { vec![account] } else { vec![account, container] }
    }
}

impl Database {
    /// If Swift was killed in the middle of a transaction, the database is recovered in a copy
    /// below `scratch`.
    pub(crate) fn open(path: &Path, tier: Tier, scratch: &Path) -> Result<Self, DatabaseError> {
        // SQLite's own message would not say why.
        fs::File::open(path).at(path)?;
        let copy = copy_if_interrupted(path, scratch)?;
        let connection = match &copy {
            Some(copy) => Connection::open(copy.path().join("copy")),
            None => open_immutable(path),
        };
        let read = || {
            let tables = Tables { connection: connection?, tier };
            Ok((tables.info()?, tables))
        };
        let (info, tables) =
            read().map_err(|defect| DatabaseError::Invalid(path.into(), defect))?;
        Ok(Self { info, path: path.into(), tables, _copy: copy })
    }

    fn with_tables<T>(
        &self,
        read: impl FnOnce(&Tables) -> Result<T, Defect>,
    ) -> Result<T, DatabaseError> {
        read(&self.tables).map_err(|defect| DatabaseError::Invalid(self.path.clone(), defect))
    }

    /// The next rows in the order in which Swift replicates them.
    pub(crate) fn rows_after(&self, row: u64) -> Result<Vec<FeedEntry>, DatabaseError> {
        self.with_tables(|tables| {
            tables.rows_after(row, PAGE_ROWS).map_err(|defect| tables.find_bad_row(row, defect))
        })
    }

    /// The database's incoming sync points. Those for spinetail replicas are left out, so that they
    /// send their rows again: SQLite has dropped the deadlines.
    pub(crate) fn sync_points(&self) -> Result<Vec<SyncPoint>, DatabaseError> {
        let parse = |row: &Map<_, Value>| {
            let id = row["remote_id"].as_str().filter(|id| !id.starts_with(OWN_ID_PREFIX))?;
            Some(SyncPoint { id: id.into(), sequence: row["sync_point"].as_u64()? })
        };
        self.with_tables(|tables| {
            let query = "SELECT remote_id, sync_point FROM incoming_sync LIMIT ?";
            Ok(tables.select(query, [PAGE_ROWS])?.iter().filter_map(parse).collect())
        })
    }

    /// All of them, with the container's own and the deleted ones.
    pub(crate) fn shard_ranges(&self) -> Result<Vec<ShardRange>, DatabaseError> {
        self.with_tables(Tables::shard_ranges)
    }

    pub(crate) fn row_counts(&self) -> Result<RowCounts, DatabaseError> {
        self.with_tables(|tables| {
            tables.row_counts(&self.info).map_err(|defect| tables.find_bad_row(0, defect))
        })
    }
}

fn copy_if_interrupted(path: &Path, scratch: &Path) -> Result<Option<TempDir>, DatabaseError> {
    let has_content = |end: &&str| with_ending(path, end).metadata().is_ok_and(|it| it.len() > 0);
    let Some(ending) = ["-journal", "-wal"].into_iter().find(has_content) else { return Ok(None) };
    fs::create_dir_all(scratch).at(scratch)?;
    let directory = tempfile::tempdir_in(scratch).at(scratch)?;
    for ending in ["", ending] {
        let copy = directory.path().join(format!("copy{ending}"));
        fs::copy(with_ending(path, ending), &copy).at(&copy)?;
    }
    Ok(Some(directory))
}

fn json(value: ValueRef) -> Result<Value, FromSqlError> {
    Ok(match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => number.into(),
        ValueRef::Real(number) => number.into(),
        ValueRef::Text(text) | ValueRef::Blob(text) => ValueRef::Text(text).as_str()?.into(),
    })
}

impl Tables {
    fn select(&self, query: &str, values: impl Params) -> Result<Vec<Map<String, Value>>, Defect> {
        let mut statement = self.connection.prepare(query)?;
        let columns: Vec<_> = statement.column_names().into_iter().map(String::from).collect();
        let rows = statement.query_map(values, |row| {
            let cell = |(at, name): (usize, &String)| Ok((name.clone(), json(row.get_ref(at)?)?));
            columns.iter().enumerate().map(cell).collect()
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn info(&self) -> Result<DatabaseInfo, Defect> {
        let query = format!("SELECT *, 0 AS max_row FROM {}_stat LIMIT 1", self.tier.name());
        let stat = Value::Object(self.select(&query, [])?.pop().ok_or(Defect::Nameless)?);
        let wire: State = serde_json::from_value(stat.clone()).map_err(WireError::from)?;
        let mut state = wire.parse()?;
        let is_account = self.tier == Tier::Account;
        let count = |column| stat[column].as_i64().unwrap_or(0).cast_unsigned();
        let totals = Totals {
            containers: count("container_count"),
            objects: count("object_count"),
            bytes: count("bytes_used"),
        };
        let policy = state.policy.unwrap_or_default();
        state.policy = Some(policy);
        let listed_rows = if is_account { totals.containers } else { totals.objects };
        state.listed_rows = listed_rows.cast_signed().try_into().unwrap_or(0);
        state.is_marked_deleted = is_account && stat["status"] == "DELETED";
        let name = |column| stat[column].as_str().map(String::from).ok_or(Defect::Nameless);
        let container = if is_account { String::new() } else { name("container")? };
        let listing =
            NewListing { account: name("account")?, container, put_at: state.put_at, policy };
        Ok(DatabaseInfo { id: wire.id, listing, state, totals })
    }

    fn rows_after(&self, row: u64, limit: usize) -> Result<Vec<FeedEntry>, Defect> {
        let table = row_table(self.tier);
        let query = format!("SELECT * FROM {table} WHERE ROWID > ? ORDER BY ROWID LIMIT ?");
        let rows = self.select(&query, (row, limit))?;
        Ok(parse_items(self.tier, rows.into_iter().map(Value::Object).collect())?)
    }

    /// Finds the first row beyond `after` that can't be read, and returns its defect. If there is
    /// none, returns `defect`.
    fn find_bad_row(&self, mut after: u64, defect: Defect) -> Defect {
        let query = format!("SELECT min(ROWID) FROM {} WHERE ROWID > ?", row_table(self.tier));
        while let Ok(row) = self.connection.query_row(&query, [after], |it| it.get::<_, u64>(0))
            && row > after
        {
            if let Err(defect) = self.rows_after(after, 1) {
                return Defect::Row(row, defect.into());
            }
            after = row;
        }
        defect
    }

    fn shard_ranges(&self) -> Result<Vec<ShardRange>, Defect> {
        if self.select("SELECT 1 FROM sqlite_master WHERE name = 'shard_range'", [])?.is_empty() {
            return Ok(Vec::new());
        }
        let rows = self.select("SELECT * FROM shard_range LIMIT ?", [MAX_RANGES + 1])?;
        shard::check_count(rows.len())?;
        let parse = |row: Map<_, Value>| {
            let name = row.get("name").cloned().unwrap_or_default();
            serde_json::from_value(row.into()).map_err(|error| Defect::Range(name, error))
        };
        rows.into_iter().map(parse).collect()
    }

    fn row_counts(&self, info: &DatabaseInfo) -> Result<RowCounts, Defect> {
        let table = row_table(self.tier);
        let is_account = self.tier == Tier::Account;
        let columns = self.connection.prepare(&format!("SELECT * FROM {table}"))?;
        let has_policies = columns.column_index("storage_policy_index").is_ok();
        let policy = if has_policies { "storage_policy_index" } else { "0" };
        let [in_index, in_swift, below_zero] =
            if is_account { ACCOUNT_SUMS } else { CONTAINER_SUMS };
        let query = format!(
            "SELECT {policy}, count(*), max(ROWID), {below_zero}, {in_index}, {in_swift} \
             FROM {table} GROUP BY 1"
        );
        let mut statement = self.connection.prepare(&query)?;
        let mut groups = statement.query([])?;
        let mut own = Totals::default();
        let mut row_counts = RowCounts::default();
        while let Some(group) = groups.next()? {
            let sum = |at| group.get(at).map(|sum: Option<i64>| sum.unwrap_or(0).cast_unsigned());
            let totals = |at: usize| -> rusqlite::Result<_> {
                Ok(Totals { containers: sum(at)?, objects: sum(at + 1)?, bytes: sum(at + 2)? })
            };
            let policy = PolicyIndex(group.get(0)?);
            row_counts.rows += sum(1)?;
            row_counts.last_row = row_counts.last_row.max(group.get(2)?);
            row_counts.rows_below_zero += sum(3)?;
            row_counts.live.push((policy, totals(4)?));
            if is_account || policy == info.listing.policy {
                own.add(totals(7)?);
            }
        }
        row_counts.mismatch =
            (own != info.totals).then_some(TotalsMismatch { stated: info.totals, counted: own });
        Ok(row_counts)
    }
}
