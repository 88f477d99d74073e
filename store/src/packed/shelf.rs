//! One policy's volumes, index and extents on one device, as the device's threads see them.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use parking_lot::{Mutex, RwLock};
use spinetail_protocol::PolicyIndex;
use spinetail_runtime::clock;

use super::active::sync_dir;
use super::edit::Rules;
use super::index::Index;
use super::key::Partitioning;
use super::log::Log;
use super::replay::{rebuild, replay};
use super::volumes::{self, Volumes};
use crate::disk::{Access, DeviceIo, lock_dir};
use crate::error::IoContext;
use crate::obstruction::clear_obstruction;
use crate::{PartPower, Scheme, StoreError};

pub(super) struct VolumeStore {
    pub(super) disk: Arc<DeviceIo>,
    pub(super) policy: PolicyIndex,
    pub(super) scheme: Scheme,
    pub(super) tmp_dir: Arc<Path>,
    pub(super) volumes: Volumes,
    pub(super) index: Index,
    /// Held across syncs, so never by a core. It has the directory's lock, so it is dropped after the index.
    pub(super) log: Mutex<Log>,
    /// Its upper half is random, and tells this run's extents from those of others.
    pub(super) next_extent: AtomicU64,
    partitioning: RwLock<Partitioning>,
    rebuilds: AtomicU32,
}

impl VolumeStore {
    /// Creates nothing where nothing was ever written.
    pub(super) fn open(
        disk: Arc<DeviceIo>,
        policy: PolicyIndex,
        scheme: Scheme,
    ) -> Result<Self, StoreError> {
        let dir = super::directory(&disk, policy);
        let mut shelf = Self {
            policy,
            scheme,
            tmp_dir: disk.path.join(policy.qualify("tmp")).into(),
            volumes: Volumes::new(dir.clone(), disk.workers.clone()),
            index: Index::new(disk.clone(), dir.clone()),
            log: Mutex::default(),
            next_extent: AtomicU64::new(u64::from(fastrand::u32(..)) << 32),
            partitioning: RwLock::default(),
            rebuilds: AtomicU32::new(0),
            disk,
        };
        clear_obstruction(&shelf.disk.path, &dir).doing("clear the way to", &dir)?;
        if dir.exists() {
            let log = shelf.log.get_mut();
            log.lock = Some(lock_dir(&dir, Access::Exclusive)?);
            // A process that was killed may have left names unsynced.
            [&dir, &shelf.disk.path].into_iter().try_for_each(|dir| sync_dir(&shelf.disk, dir))?;
            let newest_first = volumes::list(&dir)?.into_iter().rev();
            let mut headers = newest_first.filter_map(|n| shelf.volumes.header(n).transpose());
            let base_power = headers.next().transpose()?.and_then(|header| header.base_power);
            shelf.partitioning.get_mut().base = base_power;
            log.tail = shelf.index.load(|| replay(&shelf.disk, &shelf.volumes))?;
        }
        Ok(shelf)
    }

    /// Runs `job` on one of the device's threads, and again if the index had to be rebuilt for it.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl Fn(&Arc<Self>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let shelf = self.clone();
        self.disk.workers.run(move || shelf.healing(|| job(&shelf))).await
    }

    /// If `job` finds the index damaged, rebuilds that and tries once more.
    pub(super) fn healing<T>(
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
            self.disk.check_present()?;
            log.seal(self)?;
            let fail = |error| self.disk.fail(io::Error::other(error));
            let position = log.tail.position;
            log.tail = self.index.load(|| rebuild(&self.disk, &self.volumes).map_err(fail))?;
            log.tail.position = log.tail.position.max(position);
            self.rebuilds.fetch_add(1, SeqCst);
        }
        drop(log);
        job()
    }

    pub(super) fn rules(&self) -> Rules {
        Rules { now: clock::now(), settings: self.disk.settings }
    }

    pub(super) fn partitioning(&self) -> Partitioning {
        *self.partitioning.read()
    }

    pub(super) fn follow_ring(&self, power: PartPower) {
        self.partitioning.write().follow(power);
    }

    /// Has another thread write a checkpoint, while the log goes on.
    pub(super) fn begin_checkpoint(self: &Arc<Self>, log: &mut Log) -> Result<(), StoreError> {
        self.index.freeze(log.tail.position, log.tail.usage.clone())?;
        log.tail.changes = 0;
        let shelf = self.clone();
        self.disk.workers.start(move || {
            if let Err(error) = shelf.healing(|| shelf.index.flush()) {
                tracing::warn!("can't checkpoint {:?}: {error}", shelf.volumes.dir);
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
            if log.lock.is_some() && (is_behind || self.index.memos.bytes() > 0) {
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
