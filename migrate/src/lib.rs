//! Swift's SQLite databases of containers and accounts: the way into an index, and the way back.
//!
//! `files` finds a device's databases, and `ledger` remembers which of them its index has.
//! `service` knows until when the index was kept current. `read`, `pending` and `write` know Swift's
//! formats. `import` and `export` move the listings.

mod error;
mod export;
mod files;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod import;
mod ledger;
mod pending;
mod read;
mod sample;
mod service;
mod write;

use std::sync::Arc;

pub use error::{DatabaseError, Drift};
pub use export::{Export, Exported};
pub use files::{DatabaseFile, Databases};
pub use import::Import;
pub use ledger::Ledger;
use parking_lot::Mutex;
use spinetail_runtime::Workers;

use self::error::{At, Flaw, describe, if_present};

/// Rows in one operation on an index.
const PAGE_ROWS: usize = 1000;

/// An open database, which is only used on its device's threads.
struct OnWorkers<'a, T> {
    value: Arc<Mutex<T>>,
    workers: &'a Workers,
}

impl<'a, T: Send + 'static> OnWorkers<'a, T> {
    async fn open(
        workers: &'a Workers,
        open: impl FnOnce() -> Result<T, DatabaseError> + Send + 'static,
    ) -> Result<Self, DatabaseError> {
        Ok(Self { value: Arc::new(Mutex::new(workers.run(open).await?)), workers })
    }

    async fn run<R: Send + 'static>(&self, job: impl FnOnce(&T) -> R + Send + 'static) -> R {
        let value = self.value.clone();
        self.workers.run(move || job(&value.lock())).await
    }
}
