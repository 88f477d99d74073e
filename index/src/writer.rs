//! The one thread that changes an index: it applies a batch, syncs the log once, and replies.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use spinetail_runtime::clock;

use crate::db::{Db, Log, Txn};
use crate::edit::Batch;
use crate::error::{Fault, Result};
use crate::listing::Address;
use crate::queue::{Queue, Work};

/// A checkpoint is due after this long without a write,
const IDLE: Duration = Duration::from_secs(1);
/// or this long after the last one,
const MAX_AGE: Duration = Duration::from_secs(30);
/// or when about this many pages are held in memory.
const MAX_DIRTY_PAGES: usize = 32_768;

/// A checkpoint that found the device full is not tried again for this long,
const FULL_PAUSE: Duration = Duration::from_secs(5);
/// and meanwhile writes are taken only while the log has this much room.
const FULL_LOG_MARGIN: usize = 1 << 20;

/// What the writer shares with the cores and the worker threads.
pub(crate) struct Shared {
    pub path: Arc<Path>,
    pub db: Db,
    pub queue: Queue,
    pub touched: Touched,
    /// Set once, when the index stops for good.
    pub failure: OnceLock<Fault>,
}

/// The listings that have changed since the last checkpoint, and a few others that share a slot.
pub(crate) struct Touched([AtomicBool; 4096]);

impl Touched {
    /// Until the first checkpoint, the log may hold a change to any listing.
    pub(crate) fn all() -> Self {
        Self([const { AtomicBool::new(true) }; 4096])
    }

    fn slot(&self, address: &Address) -> &AtomicBool {
        &self.0[usize::from(address.hash.suffix().value())]
    }

    pub(crate) fn contains(&self, address: &Address) -> bool {
        self.slot(address).load(Ordering::Acquire)
    }

    fn insert(&self, address: &Address) {
        self.slot(address).store(true, Ordering::Release);
    }

    fn clear(&self) {
        self.0.iter().for_each(|slot| slot.store(false, Ordering::Release));
    }
}

struct Writer<'s> {
    shared: &'s Shared,
    work: Work,
    /// Told once the log has been replayed.
    ready: Option<mpsc::Sender<()>>,
    full_until: Instant,
    is_open: bool,
}

/// Serves the queue until it is closed or the index fails.
pub(crate) fn run(shared: &Shared, mut log: Log, ready: mpsc::Sender<()>) {
    let (work, ready, full_until) = (Work::default(), Some(ready), clock::instant());
    let mut writer = Writer { shared, work, ready, full_until, is_open: true };
    let outcome = catch_unwind(AssertUnwindSafe(|| writer.serve(&mut log)));
    if let Err(fault) = outcome.unwrap_or_else(|_| Err(Fault::Failed("its writer panicked".into())))
    {
        tracing::error!(path = ?shared.path, "the listing index has stopped: {fault}");
        shared.failure.get_or_init(|| fault);
        shared.queue.close();
        shared.queue.take(&mut Work::default(), None);
    }
}

impl Writer<'_> {
    /// Each turn is one transaction. One that can't go on is dropped, and the next rebuilds
    /// from the log all that was acknowledged.
    fn serve(&mut self, log: &mut Log) -> Result<()> {
        while self.is_open {
            let txn = Txn::resume(&self.shared.db, log)?;
            if !txn.is_dirty() {
                self.shared.touched.clear();
            }
            if self.ready.is_some() {
                txn.check_log()?;
                self.ready.take().map(|ready| ready.send(()));
            }
            let outcome = self.serve_until_checkpoint(txn);
            match &outcome {
                Ok(()) => {}
                Err(Fault::Failed(_)) => return outcome,
                Err(fault) => tracing::error!(path = ?self.shared.path, "listing index: {fault}"),
            }
            if outcome == Err(Fault::Full) {
                self.full_until = clock::instant() + FULL_PAUSE;
            }
            self.work.reply(&outcome);
        }
        Ok(())
    }

    /// Writes that are unanswered on return share the fate of the checkpoint.
    fn serve_until_checkpoint(&mut self, mut txn: Txn) -> Result<()> {
        let mut due = clock::instant() + IDLE;
        let mut latest = None;
        loop {
            self.work.reads.drain(..).for_each(|read| read(txn.view()));
            let deadline = txn.is_dirty().then(|| due.max(self.full_until));
            if deadline.is_some_and(|deadline| deadline <= clock::instant()) {
                return txn.checkpoint();
            }
            self.is_open = self.shared.queue.take(&mut self.work, deadline);
            if !self.is_open {
                return if txn.is_dirty() { txn.checkpoint() } else { Ok(()) };
            }
            let now = clock::instant();
            if now < self.full_until && !txn.log_has_room(FULL_LOG_MARGIN) {
                self.work.reply(&Err(Fault::Full));
            }
            if self.work.writes.is_empty() {
                continue;
            }
            self.apply(&mut txn)?;
            if !txn.log_has_room(0) {
                return txn.checkpoint();
            }
            txn.sync()?;
            self.work.reply(&Ok(()));
            let is_large = txn.dirty_pages()? >= MAX_DIRTY_PAGES;
            let latest = *latest.get_or_insert(now + MAX_AGE);
            due = if is_large { now } else { latest.min(now + IDLE) };
        }
    }

    fn apply(&mut self, txn: &mut Txn) -> Result<()> {
        let mut batch = Batch::new(txn);
        self.work.writes.iter_mut().try_for_each(|write| write.apply(&mut batch))?;
        batch.finish(|address| self.shared.touched.insert(address))
    }
}
