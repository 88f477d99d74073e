//! A device, with an engine for each storage policy.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use spinetail_protocol::{NameHash, PolicyIndex};
use spinetail_ring::{EngineKind, Policy, SwiftConf};
use spinetail_runtime::disk::sync_file_system;
use spinetail_runtime::{FreeSpace, SyncFailed, Workers};

use crate::device::active_writes::{ActiveWrites, WriteGuard};
use crate::device::damage_guard::DamageGuard;
use crate::device::dirs::{Access, list_names, lock_dir};
use crate::device::io::{DeviceIo, Settings};
use crate::device::obstruction::clear_way_to_quarantine;
use crate::device::stale_files;
use crate::engine::Engine;
use crate::error::{IoContext, StoreError};
use crate::expiry_index::ExpiryIndex;
use crate::fs::{FsEngine, holds_objects};
use crate::inspect::count_pendings;
use crate::object::Scheme;
use crate::packed::{self, PackedEngine};
use crate::pending::AsyncPendings;

pub struct ObjectStore {
    device_io: Arc<DeviceIo>,
    engines: BTreeMap<PolicyIndex, Arc<dyn Engine>>,
    expiry_index: ExpiryIndex,
    writes: ActiveWrites,
}

impl AsRef<ActiveWrites> for ObjectStore {
    fn as_ref(&self) -> &ActiveWrites {
        &self.writes
    }
}

impl ObjectStore {
    /// Fails if [`Self::open`] would refuse what the device holds. It changes nothing, so a node
    /// may have the device open. This blocks.
    pub fn check_openable(path: &Path, conf: &SwiftConf) -> Result<(), StoreError> {
        drop(lock_dir(path, Access::Shared)?);
        for policy in conf.policies.iter() {
            check_engine(path, policy)?;
            packed::check_formats(&path.join(policy.index.qualify("packed")))?;
        }
        ExpiryIndex::check_version(path)
    }

    /// Opens the engine of each policy. This waits for the disk, so a core leaves it to `workers`.
    pub fn open(
        path: &Path,
        conf: &SwiftConf,
        settings: Settings,
        workers: Workers,
    ) -> Result<Self, StoreError> {
        let free_space = Arc::new(FreeSpace::new(path.to_owned(), workers.clone()));
        Self::open_with_free_space(path, conf, settings, workers, free_space)
    }

    /// As [`Self::open`], on a device whose free space the caller tracks already.
    pub fn open_with_free_space(
        path: &Path,
        conf: &SwiftConf,
        settings: Settings,
        workers: Workers,
        free_space: Arc<FreeSpace>,
    ) -> Result<Self, StoreError> {
        let salt = conf.salt.clone();
        let device_io = DeviceIo::open(path, salt, settings, workers, free_space, Access::Shared)?;
        let engines =
            conf.policies.iter().map(|policy| Ok((policy.index, open_engine(&device_io, policy)?)));
        let engines = engines.collect::<Result<_, StoreError>>()?;
        let expiry_index = ExpiryIndex::open(device_io.clone())?;
        // A killed process may have left file names unsynced. A handoff that saw them here would
        // delete its own copy.
        if conf.policies.iter().any(|policy| policy.engine == EngineKind::Fs)
            && let Err(error) = sync_file_system(&device_io.root)
        {
            tracing::error!("{path:?}: {}", device_io.fail(error));
        }
        Ok(Self { engines, expiry_index, writes: ActiveWrites::default(), device_io })
    }

    pub fn engine(&self, policy: PolicyIndex) -> Option<&Arc<dyn Engine>> {
        self.engines.get(&policy)
    }

    pub fn expiry_index(&self) -> &ExpiryIndex {
        &self.expiry_index
    }

    pub fn write_guard(&self, hash: NameHash) -> WriteGuard {
        WriteGuard { _write: self.writes.begin(hash) }
    }

    pub fn is_being_written(&self, hash: NameHash) -> bool {
        self.writes.contains(hash)
    }

    /// Removes temporary files that are older than any upload can be, and a file that is in the
    /// place of the quarantine directory.
    pub async fn clear_temporary_files(&self) -> Result<(), StoreError> {
        let dirs: Vec<_> = self
            .engines
            .keys()
            .map(|policy| self.device_io.path.join(policy.qualify("tmp")))
            .collect();
        let device = self.device_io.path.clone();
        let clear = move || {
            clear_way_to_quarantine(&device).doing("clear the quarantine of", &device)?;
            dirs.iter().try_for_each(|dir| stale_files::clear_dir(&device, dir))
        };
        self.device_io.workers.run(clear).await
    }

    /// The directories that hold objects of policies that `swift.conf` does not have.
    pub async fn objects_of_unknown_policies(&self) -> Result<Vec<PathBuf>, StoreError> {
        let in_files = self.dirs_of_unknown_policies("objects", |device, policy| {
            let dir = device.join(policy.qualify("objects"));
            Ok(holds_objects(&dir, Scheme::Replicated)?
                || holds_objects(&dir, Scheme::Coded { fragments: u8::MAX })?)
        });
        let in_volumes = self.dirs_of_unknown_policies("packed", |device, policy| {
            packed::holds_volumes(&device.join(policy.qualify("packed")))
        });
        Ok([in_files.await?, in_volumes.await?].concat())
    }

    /// The directories that hold container updates of such policies.
    pub async fn pendings_of_unknown_policies(&self) -> Result<Vec<PathBuf>, StoreError> {
        let is_used = |device: &Path, policy| Ok(count_pendings(device, policy)? > 0);
        self.dirs_of_unknown_policies("async_pending", is_used).await
    }

    async fn dirs_of_unknown_policies(
        &self,
        base: &'static str,
        is_used: fn(&Path, PolicyIndex) -> Result<bool, StoreError>,
    ) -> Result<Vec<PathBuf>, StoreError> {
        let device = self.device_io.path.clone();
        let known: Vec<_> = self.engines.keys().copied().collect();
        let search = move || {
            let policy_of = |name: &str| name.strip_prefix(base)?.strip_prefix('-')?.parse().ok();
            let mut found = Vec::new();
            for policy in list_names(&device, policy_of)? {
                if !known.contains(&policy) && is_used(&device, policy)? {
                    found.push(device.join(policy.qualify(base)));
                }
            }
            Ok(found)
        };
        self.device_io.workers.run(search).await
    }

    /// The container updates that wait on this device for objects under `policy`.
    pub fn pendings(&self, policy: PolicyIndex) -> AsyncPendings {
        AsyncPendings::new(self.device_io.clone(), policy)
    }

    /// How often something has been quarantined since the device was opened.
    pub fn quarantines(&self) -> u64 {
        self.device_io.damage_guard.quarantines()
    }

    pub fn damage_guard(&self) -> &Arc<DamageGuard> {
        &self.device_io.damage_guard
    }

    /// Set once a sync has failed, and never cleared: what the device then shows may not be on the
    /// disk.
    pub fn failure(&self) -> Option<&SyncFailed> {
        self.device_io.failure()
    }
}

/// Where the engine that `policy` does not use has objects of it, if it has any.
pub(crate) fn left_in_other_engine(
    device: &Path,
    policy: &Policy,
) -> Result<Option<PathBuf>, StoreError> {
    Ok(match policy.engine {
        EngineKind::Fs => {
            let dir = device.join(policy.index.qualify("packed"));
            packed::holds_volumes(&dir)?.then_some(dir)
        }
        EngineKind::Packed => {
            let dir = device.join(policy.index.qualify("objects"));
            holds_objects(&dir, Scheme::of(policy))?.then_some(dir)
        }
    })
}

pub(crate) fn engine_of_kind(
    device_io: &Arc<DeviceIo>,
    policy: &Policy,
    kind: EngineKind,
) -> Result<Arc<dyn Engine>, StoreError> {
    let device_io = device_io.clone();
    let scheme = Scheme::of(policy);
    Ok(match kind {
        EngineKind::Fs => Arc::new(FsEngine::new(device_io, policy.index, scheme)),
        EngineKind::Packed => Arc::new(PackedEngine::open(device_io, policy.index, scheme)?),
    })
}

fn check_engine(device: &Path, policy: &Policy) -> Result<(), StoreError> {
    match left_in_other_engine(device, policy)? {
        Some(path) => Err(StoreError::OtherEngine { policy: policy.name.clone(), path }),
        None => Ok(()),
    }
}

fn open_engine(device_io: &Arc<DeviceIo>, policy: &Policy) -> Result<Arc<dyn Engine>, StoreError> {
    check_engine(&device_io.path, policy)?;
    engine_of_kind(device_io, policy, policy.engine)
}
