//! The handle to a device's index, and the two ways an operation reaches its tables.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use futures::future::OptionFuture;
use parking_lot::RwLock;
use spinetail_protocol::Timestamp;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::{Receiver, Thread, Workers, oneshot};
use tokio::sync::Semaphore;

use crate::db::{Overlay, View};
use crate::edit::batch::Batch;
use crate::error::{Fault, IndexError, Result};
use crate::record::address::{Address, InstanceKey};
use crate::record::listing::{Listing, Summary};
use crate::writer::migration::Migration;
use crate::writer::published::Published;
use crate::writer::queue::{self, Queue};
use crate::writer::shared::{ChangedListings, OnDamage, Shared};
use crate::writer::thread;

/// How many listings that are being written are scanned at once. They are in memory, so each scan
/// keeps a CPU busy, and with more of them the writer and the cores would wait for one.
const MAX_SCANS: usize = 2;

/// One device's containers, or its accounts.
///
/// A write returns once it would survive a power cut, and a read sees every write that has
/// returned. One that turns out to be damaged is quarantined, and starts again empty.
/// Opening and dropping block; nothing else does.
pub struct Index {
    shared: Arc<Shared>,
    scan_slots: Semaphore,
    /// For a file of version 1.
    migration: Option<Migration>,
    _writer: Thread,
}

impl Index {
    /// Opens or creates the index of the device at `device_path`, and keeps other processes out.
    /// Reads run on `workers`.
    pub fn open(device_path: &Path, tier: Tier, workers: Workers) -> Result<Self, IndexError> {
        let path: Arc<Path> = Self::directory(device_path, tier).into();
        Self::start(path.clone(), workers, OnDamage::Quarantine)
            .map_err(|fault| IndexError { path, fault })
    }

    /// As [`Self::open`], but damage stops the index and its files stay where they are. It is for
    /// work that would take an empty replacement for the real thing.
    pub fn open_strict(
        device_path: &Path,
        tier: Tier,
        workers: Workers,
    ) -> Result<Self, IndexError> {
        let path: Arc<Path> = Self::directory(device_path, tier).into();
        Self::start(path.clone(), workers, OnDamage::Stop)
            .map_err(|fault| IndexError { path, fault })
    }

    /// Whether the device has an index, which [`Self::open`] would otherwise create. Blocks.
    pub fn exists(device_path: &Path, tier: Tier) -> bool {
        Self::directory(device_path, tier).exists()
    }

    /// Beside Swift's `containers` and `accounts`, which are left as they are.
    /// Accounts and containers are kept apart, so that a process of their own can serve each.
    pub fn directory(device_path: &Path, tier: Tier) -> PathBuf {
        device_path.join(if tier == Tier::Account { "account-listings" } else { "listings" })
    }

    fn start(path: Arc<Path>, workers: Workers, on_damage: OnDamage) -> Result<Self> {
        let shared = Arc::new(Shared {
            path,
            on_damage,
            db: RwLock::new(None),
            opening: AtomicU64::new(0),
            workers,
            queue: Queue::default(),
            published: Published::default(),
            changed: ChangedListings::all(),
            is_migrating: AtomicBool::new(false),
            is_reopening: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            failure: OnceLock::new(),
        });
        let (ready, replayed) = mpsc::channel();
        let writer = Thread::spawn("index-writer", {
            let shared = shared.clone();
            move || thread::run(&shared, ready)
        })?;
        let scan_slots = Semaphore::new(MAX_SCANS);
        let mut index = Self { shared, scan_slots, migration: None, _writer: writer };
        replayed.recv().map_err(|_| index.final_fault())?;
        if index.is_migrating() {
            index.migration = Some(Migration::start(index.shared.clone())?);
        }
        Ok(index)
    }

    pub fn path(&self) -> &Path {
        &self.shared.path
    }

    /// Whether it is of an older format still, and being brought up to date.
    pub fn is_migrating(&self) -> bool {
        self.shared.is_migrating.load(Ordering::Acquire)
    }

    /// Until its rows have checksums, a listing is compared with its hashes before any is sent.
    pub(crate) async fn check_before_sending(
        &self,
        instance_key: InstanceKey,
    ) -> Result<(), IndexError> {
        let Some(migration) = &self.migration else { return Ok(()) };
        if self.is_migrating() && !migration.has_checked(instance_key) {
            self.check_listing(instance_key).await?;
            migration.note_checked(instance_key);
        }
        Ok(())
    }

    /// How many rows and other operations wait for the writer.
    pub fn backlog(&self) -> usize {
        self.shared.queue.weight()
    }

    /// Why the index has stopped for good, if it has.
    pub fn failure(&self) -> Option<IndexError> {
        self.shared.failure.get().map(|fault| self.error(fault.clone()))
    }

    /// Differs each time that the files are opened, since they may have been restored meanwhile.
    pub fn opening(&self) -> u64 {
        self.shared.opening.load(Ordering::Acquire)
    }

    /// What a HEAD shows of a container or an account, deleted or not.
    pub async fn summary(
        &self,
        address: Address,
        now: Timestamp,
    ) -> Result<Option<Summary>, IndexError> {
        self.read(address, now, |view, listing| listing.summary(view)).await
    }

    /// Runs `change` on the writer thread. `weight` is the number of rows that it carries.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        weight: usize,
        change: impl FnOnce(&mut Batch) -> Result<T> + Send + 'static,
    ) -> Result<T, IndexError> {
        let (sender, receiver) = oneshot();
        // Its caller may have gone.
        let write = queue::write(change, move |outcome| drop(sender.send(outcome)));
        self.outcome(self.shared.queue.push(weight, |work| work.writes.push(write)), receiver).await
    }

    /// Runs `read` on the listing at `address` as it stands at `now`, if there is one.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        address: Address,
        now: Timestamp,
        read: impl FnOnce(View, Listing) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>, IndexError> {
        let read = move |view: View| {
            let Some(mut listing) = Listing::find(view, address)? else { return Ok(None) };
            listing.settle(view, now)?;
            read(view, listing).map(Some)
        };
        if !self.shared.changed.contains(&address) && self.shared.failure.get().is_none() {
            return self.on_worker(move |shared| shared.read_checkpoint(read)).await;
        }
        let overlay = self.overlay().await?;
        self.on_worker(move |shared| shared.read_with(&overlay, read)).await
    }

    /// As [`Self::read`], for a page of rows.
    pub(crate) async fn scan<T: Send + 'static>(
        &self,
        address: Address,
        now: Timestamp,
        scan: impl FnOnce(View, Listing) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>, IndexError> {
        let is_changed = self.shared.changed.contains(&address);
        let _slot = OptionFuture::from(is_changed.then(|| self.scan_slots.acquire())).await;
        self.read(address, now, scan).await
    }

    /// The changes since the last checkpoint, with every write that has returned.
    async fn overlay(&self) -> Result<Arc<Overlay>, IndexError> {
        if let Some(fault) = self.shared.failure.get() {
            return Err(self.error(fault.clone()));
        } else if let Some(overlay) = self.shared.published.get() {
            return Ok(overlay);
        }
        let (sender, receiver) = oneshot();
        self.outcome(self.shared.queue.push(1, |work| work.readers.push(sender)), receiver).await
    }

    /// Whether the listing's totals are right, as of the last checkpoint.
    pub(crate) async fn check_listing(
        &self,
        instance_key: InstanceKey,
    ) -> Result<bool, IndexError> {
        self.on_worker(move |shared| shared.check_listing(&instance_key.key())).await
    }

    async fn on_worker<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Shared) -> Result<T> + Send + 'static,
    ) -> Result<T, IndexError> {
        let opening = self.opening();
        let shared = self.shared.clone();
        let outcome =
            self.shared.workers.run(move || read(&shared)).await.map_err(|fault| self.error(fault));
        self.quarantine_if_damaged(opening, outcome).await
    }

    /// Has the writer quarantine the environment in which a read met damage, unless it has already.
    async fn quarantine_if_damaged<T>(
        &self,
        opening: u64,
        outcome: Result<T, IndexError>,
    ) -> Result<T, IndexError> {
        if outcome.as_ref().is_err_and(|error| error.fault == Fault::Damaged) {
            let shared = self.shared.clone();
            self.write(1, move |_| shared.fail_unless_replaced(opening)).await?;
        }
        outcome
    }

    async fn outcome<T: Send + 'static>(
        &self,
        queued: Result<()>,
        receiver: Receiver<Result<T>>,
    ) -> Result<T, IndexError> {
        let outcome = match queued {
            Ok(()) => receiver.await.unwrap_or_else(|_| Err(self.final_fault())),
            Err(fault) => Err(fault),
        };
        outcome.map_err(|fault| self.error(fault))
    }

    fn final_fault(&self) -> Fault {
        let failure = self.shared.failure.get().cloned();
        failure.unwrap_or_else(|| Fault::Failed("its writer has stopped".into()))
    }

    pub(crate) fn error(&self, fault: Fault) -> IndexError {
        IndexError { path: self.shared.path.clone(), fault }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Ordering::Release);
        self.shared.queue.close();
    }
}
