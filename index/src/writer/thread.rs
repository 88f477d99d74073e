//! The writer's loop: it applies a batch, syncs the log once, and replies.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use spinetail_runtime::clock;

use crate::db::{self, Db, Log, Overlay, Txn};
use crate::edit::batch::Batch;
use crate::error::{Fault, Result};
use crate::writer::quarantine::quarantine;
use crate::writer::queue::Work;
use crate::writer::shared::{OnDamage, Shared};

/// A checkpoint is due after this long without a write,
const IDLE: Duration = Duration::from_secs(1);
/// or this long after the last one, or when the transaction [is large](Txn::is_large).
const MAX_AGE: Duration = Duration::from_secs(30);

/// A checkpoint that found the device full is not tried again for this long,
const FULL_PAUSE: Duration = Duration::from_secs(5);
/// and meanwhile writes are taken only while the log has this much room.
const FULL_LOG_MARGIN: usize = 1 << 20;

/// A larger overlay takes milliseconds to free, so a worker does that.
const MAX_FREED_BYTES: usize = 1 << 20;

/// The log, then the environment. If what replaces them is damaged too, the index stops.
const MAX_QUARANTINES_IN_A_ROW: u32 = 2;

struct Writer<'s> {
    shared: &'s Shared,
    work: Work,
    /// Told once the log has been replayed.
    ready: Option<mpsc::Sender<()>>,
    full_until: Instant,
    is_open: bool,
    quarantines_in_a_row: u32,
}

/// Serves the queue until it is closed or the index fails.
pub(crate) fn run(shared: &Shared, ready: mpsc::Sender<()>) {
    let work = Work::default();
    let ready = Some(ready);
    let full_until = clock::instant();
    let mut writer =
        Writer { shared, work, ready, full_until, is_open: true, quarantines_in_a_row: 0 };
    let outcome = catch_unwind(AssertUnwindSafe(|| writer.serve_until_closed()));
    if let Err(fault) = outcome.unwrap_or_else(|_| Err(Fault::Failed("its writer panicked".into())))
    {
        if writer.ready.is_none() {
            tracing::error!(path = ?shared.path, "the listing index has stopped: {fault}");
        }
        shared.failure.get_or_init(|| fault);
        shared.queue.close();
        shared.queue.take(&mut Work::default(), None);
    }
}

impl Writer<'_> {
    /// Damaged files are quarantined, and the queue goes on with new ones.
    fn serve_until_closed(&mut self) -> Result<()> {
        while self.is_open {
            let Err(fault) = self.open_and_serve() else { break };
            self.shared.published.set(None);
            self.shared.changed.fill(true);
            self.shared.is_reopening.store(true, Ordering::Release);
            *self.shared.db.write() = None;
            self.shared.is_reopening.store(false, Ordering::Release);
            match self.replace_if_damaged(fault) {
                // A full device may have no room for new files as yet. The next request tries again.
                Err(Fault::Full) if self.ready.is_none() => {
                    self.work.refuse(Fault::Full);
                    self.is_open = self.shared.queue.take(&mut self.work, None);
                }
                replaced => replaced?,
            }
        }
        Ok(())
    }

    fn open_and_serve(&mut self) -> Result<()> {
        let (db, mut log) = Db::open(&self.shared.path)?;
        let db = Arc::new(db);
        *self.shared.db.write() = Some(db.clone());
        self.shared.opening.store(db::random(), Ordering::Release);
        self.serve(&db, &mut log)
    }

    /// Returns any other fault as it is.
    fn replace_if_damaged(&mut self, fault: Fault) -> Result<()> {
        let is_damage = matches!(fault, Fault::Damaged | Fault::DamagedLog(_));
        if !is_damage
            || self.shared.on_damage == OnDamage::Stop
            || self.quarantines_in_a_row == MAX_QUARANTINES_IN_A_ROW
        {
            return Err(fault);
        }
        self.work.reply(&Err(fault.clone()));
        quarantine(&self.shared.path, &fault)?;
        self.quarantines_in_a_row += 1;
        Ok(())
    }

    /// Each turn is one transaction. One that can't go on is dropped, and the next rebuilds
    /// from the log all that was acknowledged.
    fn serve(&mut self, db: &Db, log: &mut Log) -> Result<()> {
        let mut is_first = true;
        while self.is_open {
            let txn = Txn::resume(db, log)?;
            if std::mem::take(&mut is_first) {
                if let Err(damage) = txn.check_log() {
                    if self.shared.on_damage == OnDamage::Stop {
                        return Err(damage);
                    }
                    // The frames before the damage are sound, and need not go with the log.
                    return match txn.checkpoint() {
                        Ok(()) | Err(Fault::Full) => Err(damage),
                        failed => failed,
                    };
                }
                self.shared.is_migrating.store(!txn.view().has_all_checksums(), Ordering::Release);
                self.quarantines_in_a_row = 0;
                self.ready.take().map(|ready| ready.send(()));
            }
            if !txn.is_dirty() {
                self.shared.changed.fill(false);
            }
            let outcome = self.serve_until_checkpoint(txn);
            self.shared.published.set(None);
            match &outcome {
                Ok(()) => {}
                Err(Fault::Failed(_) | Fault::Damaged) => return outcome,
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
            txn.verify_afresh();
            if !self.work.readers.is_empty() {
                let overlay = self.publish(&txn);
                self.work.answer_readers(&Ok(overlay));
            }
            let deadline = txn.is_dirty().then(|| due.max(self.full_until));
            // Requests are served between the steps of a checkpoint.
            let is_due = deadline.is_some_and(|deadline| deadline <= clock::instant());
            if is_due && txn.prepare_checkpoint()? {
                return self.checkpoint(txn);
            }
            if self.work.writes.is_empty() {
                self.is_open = self.shared.queue.take(&mut self.work, deadline);
            }
            if !self.is_open {
                return if txn.is_dirty() { txn.checkpoint() } else { Ok(()) };
            }
            txn.verify_afresh();
            let now = clock::instant();
            if now < self.full_until && !txn.log_has_room(FULL_LOG_MARGIN) {
                self.work.reply(&Err(Fault::Full));
            }
            if self.work.writes.is_empty() {
                continue;
            }
            self.apply(&mut txn)?;
            if !txn.has_unsynced() {
                // Jobs that only look must not put the checkpoint off.
                self.work.reply(&Ok(()));
                continue;
            } else if !txn.log_has_room(0) {
                return txn.checkpoint();
            }
            txn.sync()?;
            self.shared.published.renew(|| txn.overlay());
            self.work.reply(&Ok(()));
            if txn.is_large()? {
                latest = Some(now);
            }
            due = (now + IDLE).min(*latest.get_or_insert(now + MAX_AGE));
        }
    }

    fn publish(&self, txn: &Txn) -> Arc<Overlay> {
        let overlay = Arc::new(txn.overlay());
        self.shared.published.set(Some(overlay.clone()));
        overlay
    }

    /// Readers go on during the commit.
    fn checkpoint(&self, txn: Txn) -> Result<()> {
        let overlay = self.publish(&txn);
        let outcome = txn.checkpoint();
        self.shared.published.set(None);
        if overlay.bytes() > MAX_FREED_BYTES {
            self.shared.workers.start(move || drop(overlay));
        }
        outcome
    }

    fn apply(&mut self, txn: &mut Txn) -> Result<()> {
        let mut batch = Batch::new(txn);
        self.work.writes.iter_mut().try_for_each(|write| write.apply(&mut batch))?;
        batch.finish(|address| self.shared.changed.insert(address))?;
        txn.view().confirm_reads()
    }
}
