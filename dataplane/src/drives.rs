//! The directories under `devices`, and what is open on each.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use spinetail_index::{Index, IndexError};
use spinetail_protocol::DeviceName;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{RingId, Rings, SwiftConf};
use spinetail_runtime::{FreeSpace, Workers};
use spinetail_store::{Device, Mount, PartPower, Settings, StoreError};

use crate::config::{Config, ServerConfig};
use crate::fence::Fence;
use crate::pulse::Pulse;
use crate::takeover::ImportGate;

const CLOSE_POLL: Duration = Duration::from_millis(20);

pub(crate) struct Drives {
    known: RwLock<HashMap<PathBuf, Arc<Drive>>>,
    /// What an operator has taken out of service, until something else is mounted there.
    released: Mutex<HashMap<PathBuf, Mount>>,
    has_retired: AtomicBool,
    rings: Arc<Rings>,
}

impl Drives {
    pub(crate) fn new(rings: Arc<Rings>) -> Self {
        Self {
            known: RwLock::default(),
            released: Mutex::default(),
            has_retired: false.into(),
            rings,
        }
    }

    /// Tells the open object stores of rings that may have changed.
    pub(crate) fn follow_rings(&self) {
        let drives = self.known.read();
        let devices = drives.values().filter_map(|drive| drive.objects.get());
        devices.for_each(|device| follow_rings(device, &self.rings));
    }

    /// `None` if it fails the mount check, or is released. One that has been replaced starts afresh.
    pub(crate) fn find(&self, server: &ServerConfig, name: DeviceName) -> Option<Arc<Drive>> {
        let path = server.devices.join(name.as_str());
        let mount = Mount::probe(&path, server.mount_check)?;
        let current = |drives: &HashMap<_, Arc<Drive>>| {
            drives.get(&path).filter(|drive| drive.mount == mount).cloned()
        };
        if let Some(drive) = current(&self.known.read()) {
            return Some(drive);
        }
        let mut drives = self.known.write();
        if self.released.lock().get(&path) == Some(&mount) {
            return None;
        }
        current(&drives).or_else(|| {
            let drive = Arc::new(Drive::new(name, path.clone(), mount, self.rings.clone()));
            if let Some(replaced) = drives.insert(path, drive.clone()) {
                tracing::info!("{:?} has been replaced or mounted anew", drive.path);
                self.retire(replaced);
            }
            Some(drive)
        })
    }

    /// This blocks.
    pub(crate) fn all(&self, server: &ServerConfig) -> Vec<Arc<Drive>> {
        let entries = std::fs::read_dir(&server.devices)
            .inspect_err(|error| tracing::warn!("can't list {:?}: {error}", server.devices));
        let names = entries
            .into_iter()
            .flatten()
            .filter_map(|entry| DeviceName::new(entry.ok()?.file_name().to_str()?));
        let mut drives: Vec<_> = names.filter_map(|name| self.find(server, name)).collect();
        drives.sort_by(|a, b| a.name.cmp(&b.name));
        drives
    }

    /// Those that have been found so far. This touches none of them.
    pub(crate) fn known(&self) -> Vec<Arc<Drive>> {
        self.known.read().values().cloned().collect()
    }

    /// Closes the drives that have been unmounted or replaced. Tells whether any has been let go
    /// since the last call, which jobs must then do as well. This blocks.
    pub(crate) fn let_go_of_departed(&self) -> bool {
        let is_there = |path: &Path, mount| Mount::probe(path, false) == Some(mount);
        for drive in self.known().iter().filter(|drive| !is_there(&drive.path, drive.mount)) {
            let mut known = self.known.write();
            if known.get(&drive.path).is_some_and(|current| Arc::ptr_eq(current, drive)) {
                tracing::warn!("{:?} is gone or replaced, and is being closed", drive.path);
                known.remove(&drive.path).into_iter().for_each(|drive| self.retire(drive));
            }
        }
        let released = self.released.lock().clone();
        for (path, _) in released.iter().filter(|&(path, &mount)| !is_there(path, mount)) {
            self.resume(path);
        }
        self.has_retired.swap(false, SeqCst)
    }

    /// Takes the drive at `path` out of service, if there is one. This blocks.
    pub(crate) fn release(&self, path: &Path) -> bool {
        let mount = Mount::probe(path, false);
        // A file system that has shut down can't even be looked at, and so fails every mount check.
        if mount.is_none() && path.try_exists().is_ok() {
            return false;
        }
        let mut known = self.known.write();
        self.released.lock().extend(mount.map(|mount| (path.into(), mount)));
        known.remove(path).into_iter().for_each(|drive| self.retire(drive));
        true
    }

    pub(crate) fn is_released(&self, path: &Path) -> bool {
        self.released.lock().contains_key(path)
    }

    /// Undoes [`Self::release`].
    pub(crate) fn resume(&self, path: &Path) {
        self.released.lock().remove(path);
    }

    /// Closing blocks, so it is not left to whichever request or job has the drive last.
    fn retire(&self, mut drive: Arc<Drive>) {
        self.has_retired.store(true, SeqCst);
        drive.workers.clone().start(move || {
            while let Err(shared) = Arc::try_unwrap(drive) {
                drive = shared;
                std::thread::sleep(CLOSE_POLL);
            }
        });
    }

    /// Lets go of every drive, which closes what is open on it. This blocks.
    pub(crate) fn close(&self) {
        self.known.write().clear();
    }
}

/// One device, for as long as it stays the same one.
pub(crate) struct Drive {
    pub name: DeviceName,
    pub path: PathBuf,
    pub workers: Workers,
    pub free_space: FreeSpace,
    pub mount: Mount,
    pub pulse: Arc<Pulse>,
    fences: [Arc<Fence>; 3],
    rings: Arc<Rings>,
    objects: Lazy<Device>,
    /// By tier: accounts, then containers.
    listings: [Lazy<Index>; 2],
    gates: [ImportGate; 2],
}

impl Drive {
    fn new(name: DeviceName, path: PathBuf, mount: Mount, rings: Arc<Rings>) -> Self {
        let workers = Workers::new(&format!("io-{name}"));
        Self {
            free_space: FreeSpace::new(path.clone(), workers.clone()),
            pulse: Arc::default(),
            fences: Tier::ALL.map(|tier| Fence::new(&path, tier).into()),
            workers,
            name,
            path,
            mount,
            rings,
            objects: Lazy::default(),
            listings: Default::default(),
            gates: Default::default(),
        }
    }

    pub(crate) fn is_of(&self, server: &ServerConfig) -> bool {
        self.path.parent() == Some(&server.devices)
    }

    /// Whether it is one of `server`'s, and what that keeps on it has not failed.
    pub(crate) fn is_serving(&self, server: &ServerConfig) -> bool {
        let has_failed = match server.tier {
            Tier::Object => self.objects.get().and_then(Device::failure).is_some(),
            tier => self.listings[tier as usize].get().and_then(Index::stoppage).is_some(),
        };
        self.is_of(server) && !has_failed
    }

    pub(crate) fn fence(&self, tier: Tier) -> &Arc<Fence> {
        &self.fences[tier as usize]
    }

    /// Fails unless what `server` has here may spread.
    pub(crate) async fn check_unfenced(
        &self,
        config: &Config,
        server: &ServerConfig,
    ) -> Result<(), String> {
        let (fence, name) = (self.fence(server.tier), &self.name);
        if !config.fence {
            return Ok(());
        } else if !fence.is_loaded() {
            let fence = fence.clone();
            let loaded = self.workers.run(move || fence.load()).await;
            loaded
                .map_err(|error| format!("can't tell when {name} was last in service: {error}"))?;
        }
        fence.objection(server.reclaim_age).map_or(Ok(()), |objection| {
            Err(format!("{name} is fenced: {objection}; see `spinetail help unfence`"))
        })
    }

    /// Opens the object store if it is not open yet. This blocks.
    pub(crate) fn open_objects(
        &self,
        server: &ServerConfig,
        swift: &SwiftConf,
    ) -> Result<&Device, StoreError> {
        self.objects.get_or_open(|| {
            Device::open(&self.path, swift, store_settings(server), self.workers.clone())
                .inspect(|device| follow_rings(device, &self.rings))
        })
    }

    pub(crate) async fn objects(
        self: &Arc<Self>,
        server: &ServerConfig,
        swift: &SwiftConf,
    ) -> Result<&Device, StoreError> {
        if self.objects.get().is_none() {
            let (drive, server, swift) =
                (self.clone(), Box::new(server.clone()), Box::new(swift.clone()));
            self.workers.run(move || drive.open_objects(&server, &swift).map(drop)).await?;
        }
        let device = self.open_objects(server, swift)?;
        device.failure().map_or(Ok(device), |failure| Err(failure.clone().into()))
    }

    pub(crate) fn opened_listings(&self) -> impl Iterator<Item = &Index> {
        self.listings.iter().filter_map(Lazy::get)
    }

    /// Opens the index if it is not open yet. This blocks.
    fn open_listings(&self, tier: Tier) -> Result<&Index, IndexError> {
        self.listings[tier as usize].get_or_open(|| {
            self.check_imported(tier)?;
            let index = Index::open(&self.path, tier, self.workers.clone())?;
            // A mark that stays is too early, which is safe.
            let _ = spinetail_repair::Databases::new(&self.path, tier).begin_service();
            Ok(index)
        })
    }

    /// Fails if the device has databases of Swift's that its index lacks. This blocks.
    pub(crate) fn check_imported(&self, tier: Tier) -> Result<(), IndexError> {
        self.gates[tier as usize].check(&self.path, tier)
    }

    pub(crate) async fn listings(self: &Arc<Self>, tier: Tier) -> Result<&Index, IndexError> {
        if self.listings[tier as usize].get().is_none() {
            let drive = self.clone();
            self.workers.run(move || drive.open_listings(tier).map(drop)).await?;
        }
        self.open_listings(tier)
    }

    /// As [`Self::listings`], but a device that holds only objects is not given an index.
    pub(crate) async fn existing_listings(
        self: &Arc<Self>,
        tier: Tier,
    ) -> Result<Option<&Index>, IndexError> {
        if self.listings[tier as usize].get().is_none() {
            let drive = self.clone();
            self.workers.run(move || drive.open_existing_listings(tier)).await?;
        }
        Ok(self.listings[tier as usize].get())
    }

    /// This blocks.
    pub(crate) fn open_existing_listings(&self, tier: Tier) -> Result<(), IndexError> {
        if Index::exists(&self.path, tier) { self.open_listings(tier).map(drop) } else { Ok(()) }
    }
}

fn follow_rings(device: &Device, rings: &Rings) {
    for policy in rings.conf().policies.iter() {
        if let (Some(engine), Ok(ring)) =
            (device.engine(policy.index), rings.ring(RingId::Object(policy.index)))
        {
            engine.follow_ring(PartPower::of(&ring));
        }
    }
}

pub(crate) fn store_settings(server: &ServerConfig) -> Settings {
    Settings {
        reserve: server.fallocate_reserve,
        fallocate: !server.disable_fallocate,
        reclaim_age: server.reclaim_age,
        commit_window: server.commit_window,
    }
}

/// Opened by the first who needs it. After a failure, the next tries again.
struct Lazy<T> {
    value: OnceLock<T>,
    opening: Mutex<()>,
}

impl<T> Default for Lazy<T> {
    fn default() -> Self {
        Self { value: OnceLock::new(), opening: Mutex::new(()) }
    }
}

impl<T> Lazy<T> {
    fn get(&self) -> Option<&T> {
        self.value.get()
    }

    fn get_or_open<E>(&self, open: impl FnOnce() -> Result<T, E>) -> Result<&T, E> {
        if let Some(value) = self.get() {
            return Ok(value);
        }
        let _opening = self.opening.lock();
        self.get().map_or_else(|| open().map(|value| self.value.get_or_init(|| value)), Ok)
    }
}
