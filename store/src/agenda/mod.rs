//! A device's agenda: its objects' deadlines in time order, and how far the scrub has come.
//!
//! It serves both engines, and is only ever a hint. Whoever acts on a reminder looks at the object
//! first, and the scrub writes every reminder anew, so a damaged agenda is simply started afresh.

mod db;

use std::path::PathBuf;
use std::sync::Arc;

use heed::RwTxn;
use parking_lot::Mutex;
use spinetail_protocol::{Deadline, NameHash, Partition, PolicyIndex, Timestamp};
use spinetail_runtime::disk::sync_path;
use spinetail_runtime::{GroupCommit, Sender, batch_wakes, oneshot};

use self::db::{Db, State};
use crate::StoreError;
use crate::disk::{Access, Disk, lock_dir};
use crate::draft::make_dirs;
use crate::error::IoContext;
use crate::lmdb::{self, Fault};

const DIRECTORY: &str = "auditor";
const FILE: &str = "agenda.mdb";
/// Stale reminders are cleared this many to a commit.
const PRUNE_BATCH: usize = 10_000;

/// A time to look at an object. The order of these is that of their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reminder {
    pub at: Deadline,
    pub policy: PolicyIndex,
    pub partition: Partition,
    pub hash: NameHash,
}

/// A place in the scrub's round of a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bookmark {
    pub policy: PolicyIndex,
    pub partition: Partition,
    pub slice: u16,
}

/// Reminders to take out, others to put in, and who waits for that.
struct Change {
    removed: Vec<Reminder>,
    added: Vec<Reminder>,
    done: Sender<Result<(), String>>,
}

struct File {
    disk: Arc<Disk>,
    dir: PathBuf,
    /// `None` until the first write: most devices never hold an object with a deadline.
    db: Mutex<Option<Arc<Db>>>,
}

impl File {
    fn open(&self) -> Result<Db, StoreError> {
        make_dirs(&self.dir, &self.disk.path).doing("make", &self.dir)?;
        let (lock, path) = (lock_dir(&self.dir, Access::Exclusive)?, self.dir.join(FILE));
        let (env, [state, reminders]) = lmdb::open(&path, ["state", "reminders"])?;
        let db = Db { env, state, reminders, _lock: lock };
        db.check_version().map_err(|fault| fault.explain_write(&path))?;
        [&self.dir, &self.disk.path]
            .iter()
            .try_for_each(|dir| sync_path(dir))
            .doing("sync", &self.dir)?;
        Ok(db)
    }

    /// Runs `act`, on a fresh agenda if this one proves to be damaged. This blocks.
    fn with<T>(&self, act: impl Fn(&Db) -> Result<T, Fault>) -> Result<T, StoreError> {
        let path = self.dir.join(FILE);
        let attempt = || {
            let mut slot = self.db.lock();
            let db = match &*slot {
                Some(db) => db.clone(),
                None => slot.insert(Arc::new(self.open()?)).clone(),
            };
            drop(slot);
            act(&db).map_err(|fault| fault.explain_write(&path))
        };
        match attempt() {
            Err(StoreError::IndexDamaged(_)) => {
                tracing::error!(
                    "{path:?} is damaged: starting afresh; the next scrub finds the deadlines again"
                );
                let mut slot = self.db.lock();
                *slot = None;
                lmdb::discard(&path)?;
                drop(slot);
                attempt()
            }
            outcome => outcome,
        }
    }

    fn exists(&self) -> bool {
        self.db.lock().is_some() || self.dir.join(FILE).exists()
    }

    fn write<T>(
        &self,
        write: impl Fn(&Db, &mut RwTxn) -> Result<T, Fault>,
    ) -> Result<T, StoreError> {
        self.with(|db| {
            let mut txn = db.env.write_txn()?;
            let outcome = write(db, &mut txn)?;
            Ok(txn.commit().map(|()| outcome)?)
        })
    }

    fn change_state(&self, change: impl Fn(&mut State)) -> Result<State, StoreError> {
        self.write(|db, txn| {
            let mut state = db.state(txn)?;
            change(&mut state);
            db.set_state(txn, state).map(|()| state)
        })
    }

    fn apply(&self, changes: Vec<Change>) {
        let outcome = self.write(|db, txn| {
            let round = db.state(txn)?.round.to_le_bytes();
            for change in &changes {
                change
                    .removed
                    .iter()
                    .try_for_each(|reminder| db.reminders.delete(txn, &reminder.key()).map(drop))?;
                change.added.iter().try_for_each(|reminder| {
                    lmdb::put(db.reminders, txn, &reminder.key(), &round)
                })?;
            }
            Ok(())
        });
        let outcome = outcome.map_err(|error| error.to_string());
        batch_wakes(|| {
            changes.into_iter().for_each(|change| drop(change.done.send(outcome.clone())))
        });
    }

    /// Drops the reminders that neither the scrub nor a write has renewed in this round.
    fn prune(&self) -> Result<(), StoreError> {
        let prune_page = |after| {
            self.write(|db, txn| {
                let (current, page) = (db.state(txn)?.round, db.page(txn, after, PRUNE_BATCH)?);
                for (stale, _) in page.iter().filter(|(_, round)| *round != current) {
                    db.reminders.delete(txn, &stale.key())?;
                }
                Ok(page.last().map(|(last, _)| *last))
            })
        };
        let mut after = prune_page(None)?;
        while after.is_some() {
            after = prune_page(after)?;
        }
        Ok(())
    }
}

pub struct Agenda {
    file: Arc<File>,
    changes: GroupCommit<Change>,
}

impl Agenda {
    /// Refuses one that a newer spinetail wrote. This blocks.
    pub(crate) fn open(disk: Arc<Disk>) -> Result<Self, StoreError> {
        let file = Arc::new(File { dir: disk.path.join(DIRECTORY), db: Mutex::new(None), disk });
        if file.exists()
            && let Err(newer @ StoreError::NewerFormat { .. }) = file.with(|_| Ok(()))
        {
            return Err(newer);
        }
        let writer = file.clone();
        let changes = GroupCommit::new(file.disk.workers.clone(), move |changes| {
            writer.apply(changes);
            Ok(())
        });
        Ok(Self { file, changes })
    }

    async fn run<T: Send + 'static>(&self, job: impl FnOnce(&File) -> T + Send + 'static) -> T {
        let file = self.file.clone();
        self.file.disk.workers.run(move || job(&file)).await
    }

    /// Returns once the change would survive a power cut. Concurrent ones share a commit.
    pub async fn replace(
        &self,
        removed: Vec<Reminder>,
        added: Vec<Reminder>,
    ) -> Result<(), StoreError> {
        if removed.is_empty() && added.is_empty() {
            return Ok(());
        }
        let (done, outcome) = oneshot();
        drop(self.changes.commit(Change { removed, added, done }));
        outcome
            .await
            .unwrap_or_else(|abandoned| Err(abandoned.to_string()))
            .map_err(std::io::Error::other)
            .doing("update", &self.file.dir)
    }

    /// In order, up to `limit` of the reminders after `after` whose time has come by `now`.
    pub async fn due(
        &self,
        after: Option<Reminder>,
        now: Timestamp,
        limit: usize,
    ) -> Result<Vec<Reminder>, StoreError> {
        let read = move |db: &Db| {
            let txn = db.env.read_txn()?;
            let is_due = |(reminder, _): &(Reminder, u32)| reminder.at.has_passed(now);
            // Most passes find nothing, and should not pay for a whole page.
            let limit = if db.page(&txn, after, 1)?.iter().any(is_due) { limit } else { 0 };
            Ok(db
                .page(&txn, after, limit)?
                .into_iter()
                .take_while(is_due)
                .map(|(reminder, _)| reminder)
                .collect())
        };
        self.run(move |file| if file.exists() { file.with(read) } else { Ok(Vec::new()) }).await
    }

    /// The time of the first reminder. This blocks.
    pub fn earliest(&self) -> Result<Option<Deadline>, StoreError> {
        let first =
            |db: &Db| Ok(db.page(&*db.env.read_txn()?, None, 1)?.pop().map(|(it, _)| it.at));
        if self.file.exists() { self.file.with(first) } else { Ok(None) }
    }

    /// Begins a round of the scrub, and says where it is to start.
    pub async fn begin_round(&self) -> Result<Bookmark, StoreError> {
        let begin =
            |file: &File| file.change_state(|state| state.round = state.round.wrapping_add(1));
        Ok(self
            .run(move |file| if file.exists() { begin(file) } else { Ok(State::default()) })
            .await?
            .bookmark)
    }

    pub async fn set_bookmark(&self, bookmark: Bookmark) -> Result<(), StoreError> {
        self.run(move |file| file.change_state(|state| state.bookmark = bookmark).map(drop)).await
    }

    /// With `saw_everything`, reminders that the round did not renew are known to be stale, and go.
    pub async fn end_round(&self, saw_everything: bool) -> Result<(), StoreError> {
        let end = move |file: &File| {
            file.change_state(|state| state.bookmark = Bookmark::default())?;
            if saw_everything { file.prune() } else { Ok(()) }
        };
        self.run(move |file| if file.exists() { end(file) } else { Ok(()) }).await
    }
}
