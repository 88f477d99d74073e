//! One policy's volumes, index and extents on one device, as the device's threads see them.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use spinetail_protocol::PolicyIndex;
use spinetail_runtime::{clock, disk};

use super::active::sync_dir;
use super::edit::ReclaimRules;
use super::index::Index;
use super::key::Partitioning;
use super::log::Log;
use super::recent_writes::RecentWrites;
use super::replay::{rebuild, replay};
use super::space::VolumeSpace;
use super::usage::max_volume_bytes;
use super::volumes::{self, Volumes};
use crate::device::dirs::{Access, lock_dir};
use crate::device::io::DeviceIo;
use crate::device::obstruction::clear_obstruction;
use crate::engine::PartPower;
use crate::error::{IoContext, StoreError};
use crate::object::Scheme;

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

pub(super) struct VolumeStore {
    /// Tells it from all others that the process has opened.
    pub(super) id: u64,
    pub(super) device_io: Arc<DeviceIo>,
    pub(super) policy: PolicyIndex,
    pub(super) scheme: Scheme,
    pub(super) tmp_dir: Arc<Path>,
    pub(super) volumes: Volumes,
    pub(super) index: Index,
    pub(super) recent_writes: RecentWrites,
    pub(super) max_volume_bytes: u64,
    /// The volume to which cores write payloads. The log sets it.
    pub(super) payload_space: Arc<ArcSwapOption<VolumeSpace>>,
    /// Held across syncs, so a core must never take it. It owns the directory's lock, so it must be
    /// dropped after the index.
    pub(super) log: Mutex<Log>,
    /// Its upper half is random, and tells this run's extents from those of others.
    pub(super) next_extent: AtomicU64,
    /// Held while a record is copied to the quarantine, so a core must never take it.
    pub(super) quarantining: Mutex<()>,
    partitioning: ArcSwap<Partitioning>,
    rebuilds: AtomicU32,
}

impl VolumeStore {
    /// Creates nothing where nothing was ever written.
    pub(super) fn open(
        device_io: Arc<DeviceIo>,
        policy: PolicyIndex,
        scheme: Scheme,
    ) -> Result<Self, StoreError> {
        let dir = volumes::directory(&device_io, policy);
        let space = disk::space(&device_io.path).doing("measure", &device_io.path)?;
        let max_volume_bytes = max_volume_bytes(space.total_bytes);
        let payload_space = Arc::new(ArcSwapOption::empty());
        let log = Log::new(device_io.clone(), dir.clone(), payload_space.clone());
        let mut store = Self {
            id: NEXT_ID.fetch_add(1, SeqCst),
            policy,
            scheme,
            tmp_dir: device_io.path.join(policy.qualify("tmp")).into(),
            volumes: Volumes::new(dir.clone(), device_io.workers.clone()),
            index: Index::new(device_io.clone(), dir.clone()),
            recent_writes: RecentWrites::new(),
            max_volume_bytes,
            payload_space,
            log: Mutex::new(log),
            next_extent: AtomicU64::new(u64::from(fastrand::u32(..)) << 32),
            quarantining: Mutex::default(),
            partitioning: ArcSwap::default(),
            rebuilds: AtomicU32::new(0),
            device_io,
        };
        clear_obstruction(&store.device_io.path, &dir).doing("clear the way to", &dir)?;
        if dir.exists() {
            let log = store.log.get_mut();
            log.lock = Some(lock_dir(&dir, Access::Exclusive)?);
            // A process that was killed may have left names unsynced.
            [&dir, &store.device_io.path]
                .into_iter()
                .try_for_each(|dir| sync_dir(&store.device_io, dir))?;
            let newest_first = volumes::list(&dir)?.into_iter().rev();
            let mut headers = newest_first.filter_map(|n| store.volumes.header(n).transpose());
            let base_power = headers.next().transpose()?.and_then(|header| header.base_power);
            store.partitioning.store(Arc::new(Partitioning::with_base(base_power)));
            log.tail = store.index.load(|| replay(&store.device_io, &store.volumes))?;
        }
        Ok(store)
    }

    /// Runs `job` on one of the device's threads, and again if the index had to be rebuilt for it.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl Fn(&Arc<Self>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let store = self.clone();
        self.device_io.workers.run(move || store.retry_after_rebuild(|| job(&store))).await
    }

    /// If `job` finds the index damaged, rebuilds that and tries once more.
    pub(super) fn retry_after_rebuild<T>(
        &self,
        job: impl Fn() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let rebuilds = self.rebuilds.load(SeqCst);
        let error = match job() {
            Err(error @ StoreError::IndexDamaged(_)) => error,
            done => return done,
        };
        let mut log = self.log.lock();
        if self.rebuilds.load(SeqCst) == rebuilds {
            tracing::error!("{error}");
            self.device_io.check_present()?;
            log.seal()?;
            let fail = |error| self.device_io.fail(io::Error::other(error));
            let position = log.tail.position;
            log.tail = self.index.load(|| rebuild(&self.device_io, &self.volumes).map_err(fail))?;
            log.tail.position = log.tail.position.max(position);
            self.rebuilds.fetch_add(1, SeqCst);
        }
        drop(log);
        job()
    }

    pub(super) fn rules(&self) -> ReclaimRules {
        ReclaimRules { now: clock::now(), settings: self.device_io.settings }
    }

    pub(super) fn partitioning(&self) -> Partitioning {
        **self.partitioning.load()
    }

    pub(super) fn follow_ring(&self, power: PartPower) {
        self.partitioning.rcu(|current| {
            let mut partitioning = **current;
            partitioning.follow(power);
            partitioning
        });
    }

    /// Has another thread write a checkpoint, while the log goes on.
    pub(super) fn begin_checkpoint(self: &Arc<Self>, log: &mut Log) -> Result<(), StoreError> {
        self.index.freeze(log.tail.position, log.tail.usage.clone())?;
        log.tail.changes = 0;
        let store = self.clone();
        self.device_io.workers.start(move || {
            if let Err(error) = store.retry_after_rebuild(|| store.index.flush()) {
                tracing::warn!("can't checkpoint {:?}: {error}", store.volumes.dir);
            }
        });
        Ok(())
    }

    /// Brings LMDB up to date, if there is anything to write and room for it.
    pub(super) fn checkpoint(self: &Arc<Self>) -> Result<(), StoreError> {
        let write = || {
            // The log need not wait for the one before.
            self.index.flush()?;
            let mut log = self.log.lock();
            let is_behind = log.tail.position > self.index.applied();
            if log.lock.is_some() && (is_behind || self.index.hash_cache.bytes() > 0) {
                self.index.freeze(log.tail.position, log.tail.usage.clone())?;
                log.tail.changes = 0;
            }
            drop(log);
            self.index.flush()
        };
        write()
            .or_else(|error| if matches!(error, StoreError::NoSpace) { Ok(()) } else { Err(error) })
    }
}
