//! A device, and what its engines share: threads, free space and the fate of its syncs.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spinetail_protocol::{HashSalt, PolicyIndex, Reserve};
use spinetail_ring::{EngineKind, Policy, SwiftConf};
use spinetail_runtime::{GroupCommit, SyncFailed, Workers, clock};

use crate::draft::{self, Unsynced};
use crate::error::IoContext;
use crate::fs::FsEngine;
use crate::{Engine, Pendings, Scheme, StoreError};

/// How long a reading of the free space is trusted, less what has been granted since.
const SPACE_READING_LIFE: Duration = Duration::from_millis(100);

/// The options of `object-server.conf` that bear on a device.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub reserve: Reserve,
    pub fallocate: bool,
    pub reclaim_age: Duration,
    pub commit_window: Duration,
}

#[derive(Clone, Copy)]
struct Space {
    read_at: Instant,
    free_bytes: u64,
    total_bytes: u64,
}

/// The part of a device that its engines work with.
pub(crate) struct Disk {
    pub(crate) path: PathBuf,
    pub(crate) settings: Settings,
    pub(crate) salt: HashSalt,
    pub(crate) workers: Workers,
    syncs: GroupCommit<Unsynced>,
    space: Mutex<Option<Space>>,
}

impl Disk {
    /// Returns once `changes` would survive a power cut.
    pub(crate) async fn sync(&self, changes: Unsynced) -> Result<(), StoreError> {
        Ok(self.syncs.commit(changes).await?)
    }

    /// Grants `bytes` if they leave the reserve intact.
    pub(crate) async fn claim_space(&self, bytes: u64) -> Result<(), StoreError> {
        let grant = |space: &mut Space| {
            let left = space.free_bytes.checked_sub(bytes)?;
            (!self.settings.reserve.is_breached(left, space.total_bytes))
                .then(|| space.free_bytes = left)
        };
        let is_fresh = |space: &&mut Space| clock::instant() - space.read_at < SPACE_READING_LIFE;
        if self.space.lock().as_mut().filter(is_fresh).and_then(grant).is_some() {
            return Ok(());
        }
        let path = self.path.clone();
        let stats = self
            .workers
            .run(move || rustix::fs::statvfs(&path))
            .await
            .doing("measure", &self.path)?;
        let (free_bytes, total_bytes) =
            (stats.f_bavail * stats.f_frsize, stats.f_blocks * stats.f_frsize);
        grant(self.space.lock().insert(Space {
            read_at: clock::instant(),
            free_bytes,
            total_bytes,
        }))
        .ok_or(StoreError::NoSpace)
    }
}

pub struct Device {
    disk: Arc<Disk>,
    engines: BTreeMap<PolicyIndex, Arc<dyn Engine>>,
}

impl Device {
    /// Opens the engine of each policy. This waits for the disk, so a core leaves it to `workers`.
    pub fn open(
        path: &Path,
        conf: &SwiftConf,
        settings: Settings,
        workers: Workers,
    ) -> Result<Self, StoreError> {
        let disk = Arc::new(Disk {
            path: path.to_owned(),
            settings,
            salt: conf.salt.clone(),
            syncs: GroupCommit::new(workers.clone(), draft::sync_batch),
            workers,
            space: Mutex::new(None),
        });
        let engines =
            conf.policies.iter().map(|policy| Ok((policy.index, open_engine(&disk, policy)?)));
        Ok(Self { engines: engines.collect::<Result<_, StoreError>>()?, disk })
    }

    pub fn engine(&self, policy: PolicyIndex) -> Option<&Arc<dyn Engine>> {
        self.engines.get(&policy)
    }

    /// The container updates that wait on this device for objects under `policy`.
    pub fn pendings(&self, policy: PolicyIndex) -> Pendings {
        Pendings::new(self.disk.clone(), policy)
    }

    /// Set for good once a sync has failed: what the device then shows may not be on it.
    pub fn failure(&self) -> Option<&SyncFailed> {
        self.disk.syncs.failure()
    }
}

fn open_engine(disk: &Arc<Disk>, policy: &Policy) -> Result<Arc<dyn Engine>, StoreError> {
    match policy.engine {
        EngineKind::Fs => {
            Ok(Arc::new(FsEngine::new(disk.clone(), policy.index, Scheme::of(policy))))
        }
        EngineKind::Packed => Err(StoreError::Unsupported(disk.path.clone())),
    }
}
