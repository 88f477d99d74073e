//! A device's expiry index: its objects' deadlines in time order, and how far the scrub has come.
//!
//! It serves both engines. A write appends its entry to a log, which is synced while the object is,
//! and a checkpoint moves the entries to LMDB before they are read. The index is only a hint:
//! whoever acts on an entry reads the object first, and the scrub writes every entry again. So a
//! damaged index is replaced by an empty one.

mod db;
mod entry;
mod log;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::RwLock;
use spinetail_lmdb::{Env, View, WriteTxn};
use spinetail_protocol::{Deadline, Timestamp};
use spinetail_runtime::disk::sync_path;
use spinetail_runtime::{GroupCommit, Sender, batch_wakes, clock, oneshot};

pub(crate) use self::db::FORMAT;
use self::db::{ENTRIES, ScrubState};
pub use self::entry::{ExpiryEntry, ScrubPosition};
use self::log::{Change, Checkpoint, Hold, Log};
use crate::device::dirs::{Access, lock_dir, make_dirs};
use crate::device::io::DeviceIo;
use crate::device::lmdb::{self, LmdbError};
use crate::error::{IoContext, StoreError};

const DIRECTORY: &str = "auditor";
const FILE: &str = "agenda.mdb";
/// Stale entries are cleared this many to a commit.
const PRUNE_BATCH: usize = 10_000;
/// How long a reader waits for the writes that hold up a checkpoint, and how often it looks.
const MAX_CHECKPOINT_WAIT: Duration = Duration::from_secs(1);
const CHECKPOINT_PAUSE: Duration = Duration::from_millis(10);

/// A change for the log, and the channel for its hold. That is closed if the append fails.
struct LogRequest {
    change: Change,
    done: Sender<Arc<Hold>>,
}

/// Entries to remove and to add, and the channel for the outcome.
struct Update {
    removed: Vec<ExpiryEntry>,
    added: Vec<ExpiryEntry>,
    done: Sender<Result<(), String>>,
}

struct OpenFile {
    env: Env,
    _lock: std::fs::File,
}

struct IndexFile {
    device_io: Arc<DeviceIo>,
    dir: PathBuf,
    /// `None` until the first write: most devices never hold an object with a deadline.
    open: RwLock<Option<OpenFile>>,
    /// How often the file has been started afresh.
    discards: AtomicU32,
    log: Log,
}

impl IndexFile {
    fn open(&self) -> Result<OpenFile, StoreError> {
        make_dirs(&self.dir, &self.device_io.path).doing("make", &self.dir)?;
        let lock = lock_dir(&self.dir, Access::Exclusive)?;
        let env = db::open(&self.dir.join(FILE))?;
        [&self.dir, &self.device_io.path]
            .iter()
            .try_for_each(|dir| sync_path(dir))
            .doing("sync", &self.dir)?;
        Ok(OpenFile { env, _lock: lock })
    }

    /// Runs `act`, on a fresh expiry index if this one proves to be damaged. This blocks.
    fn with<T>(&self, act: impl Fn(&Env) -> Result<T, LmdbError>) -> Result<T, StoreError> {
        let path = self.dir.join(FILE);
        let attempt = || loop {
            if let Some(open) = &*self.open.read() {
                return act(&open.env).map_err(|error| FORMAT.explain(error, &path));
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

    fn read<T>(&self, read: impl Fn(View) -> Result<T, LmdbError>) -> Result<T, StoreError> {
        self.with(|env| env.read(&read))
    }

    fn write<T>(
        &self,
        write: impl Fn(&mut WriteTxn) -> Result<T, LmdbError>,
    ) -> Result<T, StoreError> {
        self.with(|env| env.write(&write))
    }

    fn change_state(&self, change: impl Fn(&mut ScrubState)) -> Result<ScrubState, StoreError> {
        self.write(|txn| {
            let mut state = ScrubState::load(txn.view())?;
            change(&mut state);
            state.store(txn).map(|()| state)
        })
    }

    fn commit(&self, changes: &[Change]) -> Result<(), StoreError> {
        self.write(|txn| {
            let round = ScrubState::load(txn.view())?.round.to_le_bytes();
            for change in changes {
                match change {
                    Change::Add(entry) => txn.put(ENTRIES, &entry.key(), &round)?,
                    Change::Remove(entry) => drop(txn.delete(ENTRIES, &entry.key())?),
                }
            }
            Ok(())
        })
    }

    fn apply(&self, updates: Vec<Update>) {
        let changes = updates.iter().flat_map(|update| {
            let removals = update.removed.iter().copied().map(Change::Remove);
            removals.chain(update.added.iter().copied().map(Change::Add))
        });
        let outcome = self.commit(&Vec::from_iter(changes));
        let outcome = outcome.map_err(|error| error.to_string());
        batch_wakes(|| {
            updates.into_iter().for_each(|update| drop(update.done.send(outcome.clone())))
        });
    }

    /// Opens the index, which locks its directory.
    fn lock(&self) -> Result<(), StoreError> {
        self.with(|_| Ok(()))
    }

    fn append(self: &Arc<Self>, requests: Vec<LogRequest>) {
        let changes = Vec::from_iter(requests.iter().map(|request| request.change));
        // Each write then goes to LMDB itself, and reports what is wrong.
        let Ok(appended) = self.lock().and_then(|()| self.log.append(&changes)) else { return };
        let holds = std::iter::repeat_n(Arc::new(appended.hold), requests.len());
        batch_wakes(|| {
            requests
                .into_iter()
                .zip(holds)
                .for_each(|(request, hold)| drop(request.done.send(hold)))
        });
        if appended.is_checkpoint_due {
            let file = self.clone();
            self.device_io.workers.start_background(move || {
                if let Err(error) = file.checkpoint() {
                    tracing::warn!("{error}");
                }
            });
        }
    }

    fn checkpoint(&self) -> Result<Checkpoint, StoreError> {
        if !self.log.exists() {
            return Ok(Checkpoint::Done);
        }
        self.lock()?;
        // A full device gets its space back only if expiry sees the logged entries.
        self.device_io.with_ballast(|| self.log.checkpoint(&|changes| self.commit(changes)))
    }

    fn resume_checkpoint(&self) -> Result<Checkpoint, StoreError> {
        self.device_io.with_ballast(|| self.log.resume_checkpoint(&|changes| self.commit(changes)))
    }

    /// Drops the entries that neither the scrub nor a write has renewed in this round.
    fn prune(&self) -> Result<(), StoreError> {
        let prune_page = |after| {
            self.write(|txn| {
                let current = ScrubState::load(txn.view())?.round;
                let page = db::page(txn.view(), after, PRUNE_BATCH)?;
                for (stale, _) in page.iter().filter(|(_, round)| *round != current) {
                    txn.delete(ENTRIES, &stale.key())?;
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
    file: Arc<IndexFile>,
    changes: GroupCommit<Update>,
    appends: GroupCommit<LogRequest>,
}

impl ExpiryIndex {
    /// Refuses as [`Self::open`] would, but changes nothing. This blocks.
    pub(crate) fn check_version(device: &Path) -> Result<(), StoreError> {
        log::check_version(&device.join(DIRECTORY))?;
        db::FORMAT.check_version(&device.join(DIRECTORY).join(FILE))
    }

    /// Refuses one that a newer spinetail wrote. This blocks.
    pub(crate) fn open(device_io: Arc<DeviceIo>) -> Result<Self, StoreError> {
        let dir = device_io.path.join(DIRECTORY);
        log::check_version(&dir)?;
        let file = Arc::new(IndexFile {
            log: Log::new(device_io.clone(), dir.clone()),
            dir,
            open: RwLock::new(None),
            discards: AtomicU32::new(0),
            device_io,
        });
        if file.exists()
            && let Err(newer @ StoreError::NewerFormat { .. }) = file.lock()
        {
            return Err(newer);
        }
        let writer = file.clone();
        let changes = GroupCommit::new(file.device_io.workers.clone(), move |changes| {
            writer.apply(changes);
            Ok(())
        });
        let appender = file.clone();
        let appends = GroupCommit::new(file.device_io.workers.clone(), move |requests| {
            appender.append(requests);
            Ok(())
        });
        Ok(Self { file, changes, appends })
    }

    async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&IndexFile) -> T + Send + 'static,
    ) -> T {
        let file = self.file.clone();
        self.file.device_io.workers.run(move || job(&file)).await
    }

    /// The change is queued at once. The result is `None` if the log can't take it.
    fn append(&self, change: Change) -> impl Future<Output = Option<Arc<Hold>>> + use<> {
        let (done, hold) = oneshot();
        drop(self.appends.commit(LogRequest { change, done }));
        async { hold.await.ok() }
    }

    /// Runs `write`, which gives an object the deadline of `new` in place of that of `old`. Once
    /// this has succeeded, the entry would survive a power cut too. If it can't be stored that is
    /// only logged, since the object is, and the scrub will find its deadline.
    pub async fn record(
        &self,
        old: Option<ExpiryEntry>,
        new: ExpiryEntry,
        write: impl Future<Output = Result<(), StoreError>>,
    ) -> Result<(), StoreError> {
        let appending = self.append(Change::Add(new));
        write.await?;
        // The old entry may go only now: had the write failed, its deadline would still apply.
        let old = old.filter(|old| *old != new);
        if appending.await.is_some() {
            drop(old.map(|old| self.append(Change::Remove(old))));
        } else if let Err(error) = self.replace(Vec::from_iter(old), vec![new]).await {
            tracing::warn!("only the scrub will find the deadline of {}: {error}", new.hash);
        }
        Ok(())
    }

    /// Moves the logged entries to LMDB, unless slow writes hold that up.
    async fn checkpoint(&self) -> Result<(), StoreError> {
        let started = clock::instant();
        let mut checkpoint = self.run(IndexFile::checkpoint).await?;
        while checkpoint == Checkpoint::Held && clock::instant() - started < MAX_CHECKPOINT_WAIT {
            clock::sleep(CHECKPOINT_PAUSE).await;
            checkpoint = self.run(IndexFile::resume_checkpoint).await?;
        }
        Ok(())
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
        drop(self.changes.commit(Update { removed, added, done }));
        outcome
            .await
            .unwrap_or_else(|abandoned| Err(abandoned.to_string()))
            .map_err(std::io::Error::other)
            .doing("update", &self.file.dir)
    }

    /// In order, up to `limit` of the entries after `after` whose time has come by `now`.
    pub async fn due(
        &self,
        after: Option<ExpiryEntry>,
        now: Timestamp,
        limit: usize,
    ) -> Result<Vec<ExpiryEntry>, StoreError> {
        let read = move |view: View| {
            let is_due = |(entry, _): &(ExpiryEntry, u32)| entry.at.has_passed(now);
            // Most passes find nothing, and should not pay for a whole page.
            let limit = if db::page(view, after, 1)?.iter().any(is_due) { limit } else { 0 };
            Ok(db::page(view, after, limit)?
                .into_iter()
                .take_while(is_due)
                .map(|(entry, _)| entry)
                .collect())
        };
        let checkpointed = self.checkpoint().await;
        let due =
            self.run(move |file| if file.exists() { file.read(read) } else { Ok(Vec::new()) });
        let due = due.await?;
        // If even the ballast is used up, reaping what is due makes room for the checkpoint.
        if due.is_empty() { checkpointed.map(|()| due) } else { Ok(due) }
    }

    /// The time of the first entry. This blocks.
    pub fn earliest(&self) -> Result<Option<Deadline>, StoreError> {
        let first = |view: View| Ok(db::page(view, None, 1)?.pop().map(|(it, _)| it.at));
        // The next pass of expiry reports a failure.
        let _ = self.file.checkpoint();
        if self.file.exists() { self.file.read(first) } else { Ok(None) }
    }

    /// Begins a round of the scrub, and says where it is to start.
    pub async fn begin_round(&self) -> Result<ScrubPosition, StoreError> {
        let begin =
            |file: &IndexFile| file.change_state(|state| state.round = state.round.wrapping_add(1));
        Ok(self
            .run(move |file| if file.exists() { begin(file) } else { Ok(ScrubState::default()) })
            .await?
            .scrub_position)
    }

    pub async fn set_scrub_position(
        &self,
        scrub_position: ScrubPosition,
    ) -> Result<(), StoreError> {
        self.run(move |file| {
            file.change_state(|state| state.scrub_position = scrub_position).map(drop)
        })
        .await
    }

    /// Ends the scrub's round. If it saw every object, the entries that it did not write again are
    /// stale, and are removed.
    pub async fn end_round(&self, saw_everything: bool) -> Result<(), StoreError> {
        let end = move |file: &IndexFile| {
            file.change_state(|state| state.scrub_position = ScrubPosition::default())?;
            if saw_everything { file.prune() } else { Ok(()) }
        };
        self.run(move |file| if file.exists() { end(file) } else { Ok(()) }).await
    }
}
