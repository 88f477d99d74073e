//! Ordered tables of bytes that are durable after one sequential write.
//!
//! Changes go into a long LMDB write transaction and, key by key, into a redo log. Rows wait in
//! memory on their way to the former. A checkpoint commits it all and thereby empties the log.
//! The log holds results, not requests, so replay depends on no clock and on none of the rules
//! above this module.

mod deferred;
mod env;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod log;
mod memory;
mod onlooker;
mod schema;
mod txn;

use std::hash::{BuildHasher, RandomState};

pub(crate) use env::Db;
pub(crate) use log::Log;
pub(crate) use onlooker::{Glance, Onlooker, Pair};
pub(crate) use schema::{TABLES, Table};
pub(crate) use txn::{Txn, View};

/// Unpredictable, since the standard library keys its hasher from the kernel.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(())
}
