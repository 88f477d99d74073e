//! A device's agenda: its objects' deadlines in time order, and how far the scrub has come.
//!
//! It serves both engines, and is only ever a hint. Whoever acts on a reminder looks at the object
//! first, and the scrub writes every reminder anew, so a damaged agenda is simply started afresh.

mod db;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use parking_lot::RwLock;
use spinetail_lmdb::{Env, View, WriteTxn};
use spinetail_protocol::{Deadline, NameHash, Partition, PolicyIndex, Timestamp};
use spinetail_runtime::disk::sync_path;
use spinetail_runtime::{GroupCommit, Sender, batch_wakes, oneshot};

pub(crate) use self::db::FORMAT;
use self::db::{REMINDERS, State};
use crate::StoreError;
use crate::disk::{Access, DeviceIo, lock_dir};
use crate::draft::make_dirs;
use crate::error::IoContext;
use crate::lmdb::{self, Fault};

const DIRECTORY: &str = "auditor";
const FILE: &str = "agenda.mdb";
/// Stale reminders are cleared this many to a commit.
const PRUNE_BATCH: usize = 10_000;

/// A time to look at an object. The order of these is that of their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExpiryEntry {
    pub at: Deadline,
    pub policy: PolicyIndex,
    pub partition: Partition,
    pub hash: NameHash,
}

/// A place in the scrub's round of a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScrubPosition {
    pub policy: PolicyIndex,
    pub partition: Partition,
    pub slice: u16,
}

/// Reminders to take out, others to put in, and who waits for that.
struct Change {
    removed: Vec<ExpiryEntry>,
    added: Vec<ExpiryEntry>,
    done: Sender<Result<(), String>>,
}

struct OpenFile {
    env: Env,
    _lock: std::fs::File,
}

struct File {
    disk: Arc<DeviceIo>,
    dir: PathBuf,
    /// `None` until the first write: most devices never hold an object with a deadline.
    open: RwLock<Option<OpenFile>>,
    /// How often the file has been started afresh.
    discards: AtomicU32,
}

impl File {
    fn open(&self) -> Result<OpenFile, StoreError> {
        make_dirs(&self.dir, &self.disk.path).doing("make", &self.dir)?;
        let lock = lock_dir(&self.dir, Access::Exclusive)?;
        let env = db::open(&self.dir.join(FILE))?;
        [&self.dir, &self.disk.path]
            .iter()
            .try_for_each(|dir| sync_path(dir))
            .doing("sync", &self.dir)?;
        Ok(OpenFile { env, _lock: lock })
    }

    /// Runs `act`, on a fresh agenda if this one proves to be damaged. This blocks.
    fn with<T>(&self, act: impl Fn(&Env) -> Result<T, Fault>) -> Result<T, StoreError> {
        let path = self.dir.join(FILE);
        let attempt = || loop {
            if let Some(open) = &*self.open.read() {
                return act(&open.env).map_err(|fault| FORMAT.explain(fault, &path));
            }
            let mut slot = self.open.write();
            if slot.is_none() {
                *slot = Some(self.open()?);
            }
        };
        let discards = self.discards.load(SeqCst);
        match attempt() {
            Err(StoreError::IndexDamaged(_)) => {}
            outcome => return outcome,
        }
        let mut slot = self.open.write();
        // Another thread may have met the same damage, and written to a fresh file since.
        if self.discards.load(SeqCst) == discards {
            tracing::error!(
                "{path:?} is damaged: starting afresh; the next scrub finds the deadlines again"
            );
            *slot = None;
            lmdb::discard(&path)?;
            self.discards.fetch_add(1, SeqCst);
        }
        drop(slot);
        attempt()
    }

    fn exists(&self) -> bool {
        self.open.read().is_some() || self.dir.join(FILE).exists()
    }

    fn read<T>(&self, read: impl Fn(View) -> Result<T, Fault>) -> Result<T, StoreError> {
        self.with(|env| env.read(&read))
    }

    fn write<T>(&self, write: impl Fn(&mut WriteTxn) -> Result<T, Fault>) -> Result<T, StoreError> {
        self.with(|env| env.write(&write))
    }

    fn change_state(&self, change: impl Fn(&mut State)) -> Result<State, StoreError> {
        self.write(|txn| {
            let mut state = State::load(txn.view())?;
            change(&mut state);
            state.store(txn).map(|()| state)
        })
    }

    fn apply(&self, changes: Vec<Change>) {
        let outcome = self.write(|txn| {
            let round = State::load(txn.view())?.round.to_le_bytes();
            for change in &changes {
                for reminder in &change.removed {
                    txn.delete(REMINDERS, &reminder.key())?;
                }
                for reminder in &change.added {
                    txn.put(REMINDERS, &reminder.key(), &round)?;
                }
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
            self.write(|txn| {
                let current = State::load(txn.view())?.round;
                let page = db::page(txn.view(), after, PRUNE_BATCH)?;
                for (stale, _) in page.iter().filter(|(_, round)| *round != current) {
                    txn.delete(REMINDERS, &stale.key())?;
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

pub struct ExpiryIndex {
    file: Arc<File>,
    changes: GroupCommit<Change>,
}

impl ExpiryIndex {
    /// Refuses as [`Self::open`] would, but changes nothing. This blocks.
    pub(crate) fn check_version(device: &Path) -> Result<(), StoreError> {
        db::FORMAT.check_version(&device.join(DIRECTORY).join(FILE))
    }

    /// Refuses one that a newer spinetail wrote. This blocks.
    pub(crate) fn open(disk: Arc<DeviceIo>) -> Result<Self, StoreError> {
        let file = Arc::new(File {
            dir: disk.path.join(DIRECTORY),
            open: RwLock::new(None),
            discards: AtomicU32::new(0),
            disk,
        });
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
        removed: Vec<ExpiryEntry>,
        added: Vec<ExpiryEntry>,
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
        after: Option<ExpiryEntry>,
        now: Timestamp,
        limit: usize,
    ) -> Result<Vec<ExpiryEntry>, StoreError> {
        let read = move |view: View| {
            let is_due = |(reminder, _): &(ExpiryEntry, u32)| reminder.at.has_passed(now);
            // Most passes find nothing, and should not pay for a whole page.
            let limit = if db::page(view, after, 1)?.iter().any(is_due) { limit } else { 0 };
            Ok(db::page(view, after, limit)?
                .into_iter()
                .take_while(is_due)
                .map(|(reminder, _)| reminder)
                .collect())
        };
        self.run(move |file| if file.exists() { file.read(read) } else { Ok(Vec::new()) }).await
    }

    /// The time of the first reminder. This blocks.
    pub fn earliest(&self) -> Result<Option<Deadline>, StoreError> {
        let first = |view: View| Ok(db::page(view, None, 1)?.pop().map(|(it, _)| it.at));
        if self.file.exists() { self.file.read(first) } else { Ok(None) }
    }

    /// Begins a round of the scrub, and says where it is to start.
    pub async fn begin_round(&self) -> Result<ScrubPosition, StoreError> {
        let begin =
            |file: &File| file.change_state(|state| state.round = state.round.wrapping_add(1));
        Ok(self
            .run(move |file| if file.exists() { begin(file) } else { Ok(State::default()) })
            .await?
            .bookmark)
    }

    pub async fn set_scrub_position(&self, bookmark: ScrubPosition) -> Result<(), StoreError> {
        self.run(move |file| file.change_state(|state| state.bookmark = bookmark).map(drop)).await
    }

    /// With `saw_everything`, reminders that the round did not renew are known to be stale, and go.
    pub async fn end_round(&self, saw_everything: bool) -> Result<(), StoreError> {
        let end = move |file: &File| {
            file.change_state(|state| state.bookmark = ScrubPosition::default())?;
            if saw_everything { file.prune() } else { Ok(()) }
        };
        self.run(move |file| if file.exists() { end(file) } else { Ok(()) }).await
    }
}
