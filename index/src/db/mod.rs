//! Ordered tables of bytes that are durable after one sequential write.
//!
//! Changes go into a long LMDB write transaction and, key by key, into a redo log. Rows wait in
//! memory on their way to the former. A checkpoint commits it all and thereby empties the log.
//! The log holds results, not requests, so replay depends on no clock and on none of the rules
//! above this module.
//!
//! For each batch of requests the writer applies the changes, appends them to `redo.log` as one
//! frame, calls `fdatasync`, and replies. A checkpoint moves the waiting rows into the transaction
//! in order and in steps, and commits it with a new random *epoch*. Frames bear their epoch, so
//! that commit voids them all. Opening replays the frames of the stored epoch.
//!
//! Only the writer uses the transaction. Each change also goes into an `overlay` in memory, and a
//! reader on another thread lays a clone of that over the last checkpoint.
//!
//! | File | Holds |
//! |---|---|
//! | `listings.mdb` | The tables of `schema`. Each value ends in a checksum, which `spinetail_lmdb` adds |
//! | `listings.mdb-lock` | LMDB's table of readers, and no data |
//! | `redo.log` | The frames. Its `flock` keeps a second process out |

mod env;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
mod log;
mod memory;
mod overlay;
mod random;
mod read_only;
mod schema;
mod txn;
mod view;

pub(crate) use env::Db;
pub(crate) use log::Log;
pub(crate) use overlay::Overlay;
pub(crate) use random::random;
pub(crate) use read_only::{Pair, ReadOnlyIndex, Snapshot};
#[cfg(test)]
pub(crate) use schema::TABLES;
pub(crate) use schema::Table;
pub(crate) use txn::Txn;
pub(crate) use view::View;
