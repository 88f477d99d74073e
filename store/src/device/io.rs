//! What the engines of a device share: worker threads, free space, and the group commit.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use spinetail_protocol::{HashSalt, Reserve};
use spinetail_runtime::{FreeSpace, GroupCommit, SyncFailed, Workers};

use super::active_writes::ActiveWrites;
use super::ballast::release_device_ballast;
use super::damage_guard::DamageGuard;
use super::dirs::{Access, lock_dir};
use super::mount::Mount;
use super::recent_objects::RecentObjects;
use super::sync_batch::sync_batch;
use super::unsynced::Unsynced;
use crate::error::{IoContext, StoreError};
use crate::object::Kind;

/// The options of `object-server.conf` that bear on a device.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub reserve: Reserve,
    pub fallocate: bool,
    pub reclaim_age: Duration,
    pub commit_window: Duration,
}

/// The part of a device that its engines work with.
pub(crate) struct DeviceIo {
    pub(crate) path: PathBuf,
    pub(crate) settings: Settings,
    pub(crate) salt: HashSalt,
    pub(crate) workers: Workers,
    pub(crate) recent_reads: RecentObjects,
    /// The `fs` objects that have a new file name which is not synced yet.
    pub(crate) unsynced_links: ActiveWrites,
    syncs: GroupCommit<Unsynced>,
    free_space: Arc<FreeSpace>,
    mount: Option<Mount>,
    /// The failure of a sync that an engine made outside the group commit.
    failure: OnceLock<SyncFailed>,
    pub(crate) damage_guard: Arc<DamageGuard>,
    ballast_lock: Mutex<()>,
    /// Open for as long as the device is, and locked.
    pub(crate) root: File,
}

pub(crate) type PendingSync = BoxFuture<'static, Result<(), StoreError>>;

/// Something that keeps a device open.
pub(crate) trait HoldsDevice: Send + Sync {
    fn io(&self) -> &DeviceIo;
}

/// A request clones its core's own holder, since all cores would write the count of a shared one.
pub(crate) type DeviceHandle = Arc<dyn HoldsDevice>;

impl HoldsDevice for DeviceIo {
    fn io(&self) -> &Self {
        self
    }
}

impl DeviceIo {
    pub(crate) fn open(
        path: &Path,
        salt: HashSalt,
        settings: Settings,
        workers: Workers,
        free_space: Arc<FreeSpace>,
        access: Access,
    ) -> Result<Arc<Self>, StoreError> {
        let helpers = workers.clone();
        Ok(Arc::new(Self {
            path: path.to_owned(),
            settings,
            salt,
            recent_reads: RecentObjects::new(),
            unsynced_links: ActiveWrites::default(),
            syncs: GroupCommit::new(workers.clone(), move |batch| sync_batch(&helpers, batch)),
            free_space,
            workers,
            mount: Mount::probe(path, false),
            failure: OnceLock::new(),
            damage_guard: DamageGuard::new(path.to_owned()),
            ballast_lock: Mutex::new(()),
            root: lock_dir(path, access)?,
        }))
    }

    pub(crate) fn failure(&self) -> Option<&SyncFailed> {
        self.failure.get().or(self.syncs.failure())
    }

    pub(crate) fn check_health(&self) -> Result<(), StoreError> {
        self.failure().map_or(Ok(()), |failure| Err(failure.clone().into()))
    }

    /// Marks the device as failed until it is opened again.
    pub(crate) fn fail(&self, error: io::Error) -> StoreError {
        self.failure.get_or_init(|| SyncFailed(Arc::new(error))).clone().into()
    }

    /// Completes once `changes` would survive a power cut. Any thread may call it, and the sync is
    /// made even if the future is dropped.
    pub(crate) fn sync(&self, changes: Unsynced) -> PendingSync {
        let queued = self.check_health().map(|()| self.syncs.commit(changes));
        Box::pin(async { Ok(queued?.await?) })
    }

    /// Grants `bytes` if they leave the reserve intact.
    pub(crate) async fn claim_space(&self, bytes: u64) -> Result<(), StoreError> {
        let is_granted = self
            .free_space
            .claim(bytes, self.settings.reserve)
            .await
            .doing("measure", &self.path)?;
        if is_granted { Ok(()) } else { Err(StoreError::NoSpace) }
    }

    /// Checks that there is room for a POST or a tombstone. Only a tombstone may use the reserve.
    pub(crate) async fn claim_space_for_metadata(&self, kind: Kind) -> Result<(), StoreError> {
        if kind == Kind::Tombstone { Ok(()) } else { self.claim_space(0).await }
    }

    /// Runs a step of a deletion. While the step finds the device full, frees some of the ballast
    /// and tries again. This blocks.
    pub(crate) fn with_ballast<T>(
        &self,
        step: impl Fn() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        match step() {
            Err(StoreError::NoSpace) => {}
            outcome => return outcome,
        }
        // One thread at a time frees ballast, since that may be enough for all who wait here.
        let _lock = self.ballast_lock.lock();
        loop {
            match step() {
                Err(StoreError::NoSpace) if release_device_ballast(&self.path) => {}
                outcome => return outcome,
            }
        }
    }

    /// Fails if the device was unmounted or replaced. Its paths would then lead elsewhere, so check
    /// this before a write uses one.
    pub(crate) fn check_present(&self) -> Result<(), StoreError> {
        if Mount::probe(&self.path, false) == self.mount {
            Ok(())
        } else {
            Err(StoreError::Gone(self.path.clone()))
        }
    }
}
