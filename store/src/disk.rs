//! What the engines of a device share: threads, free space and the fate of its syncs.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use spinetail_protocol::{HashSalt, Reserve};
use spinetail_runtime::{FreeSpace, GroupCommit, SyncFailed, Workers, clock};

use crate::cold::RecentReads;
use crate::error::IoContext;
use crate::unsynced::{Unsynced, sync_batch};
use crate::writes::Writes;
use crate::{DamageGuard, Kind, Mount, StoreError, ballast};

/// A process that was just killed, or a job still in flight, keeps its lock for a moment.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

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
    pub(crate) recent_reads: RecentReads,
    /// The `fs` objects whose directories show a name that is not synced yet.
    pub(crate) namings: Writes,
    syncs: GroupCommit<Unsynced>,
    space: FreeSpace,
    mount: Option<Mount>,
    /// Of a sync that an engine made by itself.
    failure: OnceLock<SyncFailed>,
    pub(crate) damage_guard: Arc<DamageGuard>,
    spending_ballast: Mutex<()>,
    /// Open for as long as the device is, and locked.
    pub(crate) root: File,
}

pub(crate) type Syncing = BoxFuture<'static, Result<(), StoreError>>;

/// Whether others may use the device meanwhile.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Shared,
    Exclusive,
}

/// Locks a directory for as long as the result is open.
pub(crate) fn lock_dir(path: &Path, access: Access) -> Result<File, StoreError> {
    let dir = File::open(path).doing("open", path)?;
    let deadline = clock::instant() + LOCK_PATIENCE;
    loop {
        let locked = match access {
            Access::Shared => dir.try_lock_shared(),
            Access::Exclusive => dir.try_lock(),
        };
        match locked {
            Ok(()) => return Ok(dir),
            Err(TryLockError::Error(error)) => return Err(error).doing("lock", path),
            Err(_) if clock::instant() > deadline => return Err(StoreError::InUse(path.into())),
            Err(_) => std::thread::sleep(Duration::from_millis(2)),
        }
    }
}

impl DeviceIo {
    pub(crate) fn open(
        path: &Path,
        salt: HashSalt,
        settings: Settings,
        workers: Workers,
        access: Access,
    ) -> Result<Arc<Self>, StoreError> {
        Ok(Arc::new(Self {
            path: path.to_owned(),
            settings,
            salt,
            recent_reads: RecentReads::new(),
            namings: Writes::default(),
            syncs: GroupCommit::new(workers.clone(), sync_batch),
            space: FreeSpace::new(path.to_owned(), workers.clone()),
            workers,
            mount: Mount::probe(path, false),
            failure: OnceLock::new(),
            damage_guard: DamageGuard::new(path.to_owned()),
            spending_ballast: Mutex::new(()),
            root: lock_dir(path, access)?,
        }))
    }

    pub(crate) fn failure(&self) -> Option<&SyncFailed> {
        self.failure.get().or(self.syncs.failure())
    }

    pub(crate) fn check_health(&self) -> Result<(), StoreError> {
        self.failure().map_or(Ok(()), |failure| Err(failure.clone().into()))
    }

    /// Fails the device for good.
    pub(crate) fn fail(&self, error: io::Error) -> StoreError {
        self.failure.get_or_init(|| SyncFailed(Arc::new(error))).clone().into()
    }

    /// Ends once `changes` would survive a power cut. Any thread may call it, and the sync is made
    /// even if the future is dropped.
    pub(crate) fn sync(&self, changes: Unsynced) -> Syncing {
        let queued = self.check_health().map(|()| self.syncs.commit(changes));
        Box::pin(async { Ok(queued?.await?) })
    }

    /// Grants `bytes` if they leave the reserve intact.
    pub(crate) async fn claim_space(&self, bytes: u64) -> Result<(), StoreError> {
        let is_granted =
            self.space.claim(bytes, self.settings.reserve).await.doing("measure", &self.path)?;
        if is_granted { Ok(()) } else { Err(StoreError::NoSpace) }
    }

    /// Of the versions without content, only a tombstone may use the reserve.
    pub(crate) async fn claim_mark(&self, kind: Kind) -> Result<(), StoreError> {
        if kind == Kind::Tombstone { Ok(()) } else { self.claim_space(0).await }
    }

    /// Runs a step of a deletion, and spends the ballast if it finds no room. This blocks.
    pub(crate) fn even_if_full<T>(
        &self,
        step: impl Fn() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        match step() {
            Err(StoreError::NoSpace) => {}
            outcome => return outcome,
        }
        // What one frees may be enough for all who wait here.
        let _spending = self.spending_ballast.lock();
        loop {
            match step() {
                Err(StoreError::NoSpace) if ballast::spend(&self.path) => {}
                outcome => return outcome,
            }
        }
    }

    /// Paths would lead to whatever has taken the device's place, so check this before using one
    /// for a write that began a while ago.
    pub(crate) fn check_present(&self) -> Result<(), StoreError> {
        if Mount::probe(&self.path, false) == self.mount {
            Ok(())
        } else {
            Err(StoreError::Gone(self.path.clone()))
        }
    }
}
