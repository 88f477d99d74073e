//! Keeps SQLite's blocking calls off the cores.

use std::sync::Arc;

use parking_lot::Mutex;
use spinetail_runtime::Workers;

use crate::error::DatabaseError;

/// An open database, which is only used on its device's threads.
pub(crate) struct OnWorkers<'a, T> {
    value: Arc<Mutex<T>>,
    pub workers: &'a Workers,
}

impl<'a, T: Send + 'static> OnWorkers<'a, T> {
    pub(crate) async fn open(
        workers: &'a Workers,
        open: impl FnOnce() -> Result<T, DatabaseError> + Send + 'static,
    ) -> Result<Self, DatabaseError> {
        Ok(Self { value: Arc::new(Mutex::new(workers.run(open).await?)), workers })
    }

    pub(crate) async fn run<R: Send + 'static>(
        &self,
        job: impl FnOnce(&T) -> R + Send + 'static,
    ) -> R {
        let value = self.value.clone();
        self.workers.run(move || job(&value.lock())).await
    }
}
