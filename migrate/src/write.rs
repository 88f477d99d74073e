//! Writing one database in Swift's current schema. These calls block, and sync nothing.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use rusqlite::types::Value as Sql;
use rusqlite::{Connection, params_from_iter};
use serde_json::{Value, json};
use spinetail_index::wire::{State, items_json};
use spinetail_index::{FeedEntry, Replica, ReplicaState};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard::ShardRange;

use crate::error::{DatabaseError, WithPath};
use crate::read::row_table;

/// Divides a schema. The index and the triggers come after the rows, which is quicker.
const ROWS_GO_HERE: &str = "-- The rows go here.";

pub(crate) struct NewDatabase {
    connection: Connection,
    path: PathBuf,
    tier: Tier,
    rows_hash: Cell<u128>,
}

fn schema(tier: Tier) -> (&'static str, &'static str) {
    let text = if tier == Tier::Account {
        include_str!("account.sql")
    } else {
        include_str!("container.sql")
    };
    text.split_once(ROWS_GO_HERE).expect("each schema has the line")
}

fn sql(value: &Value) -> Sql {
    match value {
        Value::String(text) => Sql::Text(text.clone()),
        Value::Number(number) => Sql::Integer(number.as_i64().unwrap_or(i64::MAX)),
        _ => Sql::Null,
    }
}

impl NewDatabase {
    pub(crate) fn create(path: &Path, tier: Tier) -> Result<Self, DatabaseError> {
        let directory = path.with_file_name("");
        std::fs::create_dir_all(&directory).at(&directory)?;
        let connection = Connection::open(path);
        let connection =
            connection.map_err(|error| DatabaseError::Unwritable(path.into(), error))?;
        let database = Self { connection, path: path.into(), tier, rows_hash: Cell::new(0) };
        let start = "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN;";
        database.execute(&[start, include_str!("common.sql"), schema(tier).0].concat())?;
        Ok(database)
    }

    fn with_path<T>(&self, outcome: rusqlite::Result<T>) -> Result<T, DatabaseError> {
        outcome.map_err(|error| DatabaseError::Unwritable(self.path.clone(), error))
    }

    fn execute(&self, script: &str) -> Result<(), DatabaseError> {
        self.with_path(self.connection.execute_batch(script))
    }

    /// Each record is a JSON object. Its keys that are columns of `table` are stored.
    fn insert(&self, table: &str, records: &[Value]) -> Result<(), DatabaseError> {
        let insert = || {
            let all = self.connection.prepare(&format!("SELECT * FROM {table}"))?;
            let mut columns = all.column_names();
            columns.retain(|&name| name != "ROWID" && records[0].get(name).is_some());
            let names = columns.join(", ");
            let slots = vec!["?"; columns.len()].join(", ");
            let mut statement = self
                .connection
                .prepare(&format!("INSERT INTO {table} ({names}) VALUES ({slots})"))?;
            records.iter().try_for_each(|record| {
                statement
                    .execute(params_from_iter(columns.iter().map(|&name| sql(&record[name]))))
                    .map(drop)
            })
        };
        if records.is_empty() { Ok(()) } else { self.with_path(insert()) }
    }

    pub(crate) fn add_rows(&self, page: Vec<FeedEntry>) -> Result<(), DatabaseError> {
        let digests = page.iter().map(|entry| u128::from_be_bytes(entry.digest().0));
        self.rows_hash.set(digests.fold(self.rows_hash.get(), |hash, digest| hash ^ digest));
        let items = json!(items_json(page));
        self.insert(row_table(self.tier), items.as_array().map_or(&[], Vec::as_slice))
    }

    pub(crate) fn add_shard_ranges(&self, ranges: &[ShardRange]) -> Result<(), DatabaseError> {
        self.insert("shard_range", &Vec::from_iter(ranges.iter().map(|range| json!(range))))
    }

    /// It gets a new id, since its rows are numbered anew.
    pub(crate) fn finish(&self, replica: Replica) -> Result<(), DatabaseError> {
        let Replica { account, container, state, points, .. } = replica;
        let is_account = self.tier == Tier::Account;
        let is_deleted =
            if is_account { state.is_marked_deleted } else { state.deleted_at > state.put_at };
        let state = ReplicaState { rows_hash: self.rows_hash.get(), ..state };
        let mut stat = json!(State::new(format!("{:032x}", fastrand::u128(..)), &state));
        stat["account"] = account.into();
        stat["container"] = container.into();
        stat["status"] = if is_deleted { "DELETED" } else { "" }.into();
        self.insert(if is_account { "account_stat" } else { "container_info" }, &[stat])?;
        let points = points.iter().map(|it| json!({"remote_id": it.id, "sync_point": it.sequence}));
        self.insert("incoming_sync", &points.collect::<Vec<_>>())?;
        self.execute(&[schema(self.tier).1, "COMMIT;"].concat())
    }
}
