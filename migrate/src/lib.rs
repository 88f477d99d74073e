//! Imports Swift's SQLite databases of containers and accounts into an index, and exports them
//! again.
//!
//! `files` finds a device's databases. `ledger` records which of them the index has, and
//! `unimported` finds the rest. `last_served` records until when the index was kept current.
//! `read`, `pending` and `write` know Swift's formats, and `sharding` what its files mean for a
//! sharded container. `import` and `export` move the listings.

mod error;
mod export;
mod files;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod import;
mod last_served;
mod ledger;
mod on_workers;
mod pending;
mod read;
mod sample;
mod sharding;
mod unimported;
mod write;

pub use error::{DatabaseError, TotalsMismatch};
pub use export::{Export, Exported};
pub use files::{DatabaseFile, Databases};
pub use import::Import;
pub use ledger::Ledger;
