//! LMDB files with checksummed values, whose damage is an error and not a crash.
//!
//! LMDB trusts its pages: junk in one makes it skip rows, loop, or write out of bounds. Three
//! things stand between a bad sector and the node.
//!
//! 1. Every value ends in a `checksum` over itself and its key.
//! 2. Before LMDB is asked for a key, `tree` verifies the pages that it is going to touch. So a
//!    row that is missing is noticed as surely as one that is wrong. Committed values are then read
//!    straight from those pages.
//! 3. `signals` turns a failed read under the map into an error. If LMDB crashes or loops all the
//!    same, `watchdog` tells the program which file it was in.
//!
//! All calls block, except the look-ups of a [`TableSnapshot`].

mod bounds;
mod checksum;
mod committed;
mod cursor;
mod env;
mod error;
mod file;
mod free_list;
mod map;
mod meta;
mod page;
mod range;
mod registry;
mod schema;
mod signals;
mod snapshot;
mod table_snapshot;
mod tree;
mod txn;
mod verified;
mod view;
mod watchdog;

pub use bounds::{Bounds, Pair};
pub use env::Env;
pub use error::Error;
pub use file::{is_bad_sector, remove};
pub use range::Range;
pub use registry::{mark_damaged, marked_damaged};
pub use schema::{Schema, Table};
pub use table_snapshot::{NeedsTransaction, TableSnapshot};
pub use txn::WriteTxn;
pub use view::View;
pub use watchdog::{Crash, watch};
