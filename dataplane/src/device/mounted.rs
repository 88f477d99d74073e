//! One device, and the object store and indexes that are opened on it when first needed.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use spinetail_index::{Fault, Index, IndexError};
use spinetail_protocol::DeviceName;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{RingId, Rings, SwiftConf};
use spinetail_runtime::{FreeSpace, Workers};
use spinetail_store::{Mount, ObjectStore, PartPower, Settings, StoreError};

use super::fence::Fence;
use super::health::Health;
use super::import_gate::ImportGate;
use super::numa::NumaNode;
use super::salt::{SaltCheck, SaltSample};
use crate::config::{Config, ServerConfig};

/// One mounted file system. If another is mounted at its path, that gets a new `Device`.
pub struct Device {
    pub name: DeviceName,
    pub path: PathBuf,
    pub workers: Workers,
    /// The object store and the listings share it.
    pub(crate) free_space: Arc<FreeSpace>,
    pub mount: Mount,
    pub(crate) health: Arc<Health>,
    fences: [Arc<Fence>; 3],
    rings: Arc<Rings>,
    salt_check: Arc<SaltCheck>,
    /// Taken once, before anything is opened.
    salt_sample: OnceLock<SaltSample>,
    numa_node: OnceLock<Option<NumaNode>>,
    objects: Lazy<ObjectStore>,
    /// By tier: accounts, then containers.
    listings: [Lazy<Index>; 2],
    gates: [ImportGate; 2],
}

impl Device {
    pub(super) fn new(
        name: DeviceName,
        path: PathBuf,
        mount: Mount,
        rings: Arc<Rings>,
        salt_check: Arc<SaltCheck>,
    ) -> Self {
        let workers = Workers::new(&format!("io-{name}"));
        Self {
            free_space: Arc::new(FreeSpace::new(path.clone(), workers.clone())),
            health: Arc::default(),
            fences: Tier::ALL.map(|tier| Fence::new(&path, tier).into()),
            workers,
            name,
            path,
            mount,
            rings,
            salt_check,
            salt_sample: OnceLock::new(),
            numa_node: OnceLock::new(),
            objects: Lazy::default(),
            listings: Default::default(),
            gates: Default::default(),
        }
    }

    pub(super) fn follow_rings(&self) {
        self.objects.get().inspect(|store| follow_rings(store, &self.rings));
    }

    /// The first call blocks.
    pub(crate) fn numa_node(&self) -> Option<NumaNode> {
        *self.numa_node.get_or_init(|| NumaNode::of_file_system(&self.path))
    }

    pub(crate) fn is_of(&self, server: &ServerConfig) -> bool {
        self.path.parent() == Some(&server.devices)
    }

    /// Whether it is one of `server`'s, and what that keeps on it has not failed.
    pub(crate) fn is_serving(&self, server: &ServerConfig) -> bool {
        self.is_of(server) && self.failure(server.tier).is_none() && !self.is_foreign()
    }

    /// Why what is open for `tier` has stopped for good, if it has.
    pub fn failure(&self, tier: Tier) -> Option<String> {
        match tier {
            Tier::Object => Some(self.objects.get()?.failure()?.to_string()),
            _ => Some(self.listings[tier as usize].get()?.failure()?.to_string()),
        }
    }

    /// Fails if the device was written with another hash salt. The first call blocks.
    pub(crate) fn check_salt(&self) -> Result<(), String> {
        let sample =
            self.salt_sample.get_or_init(|| self.salt_check.sample(&self.path, self.rings.conf()));
        if !self.salt_check.refuses(sample) {
            return Ok(());
        }
        Err(format!(
            "{}, so the device is not used; format it if it comes from another cluster, or else \
             correct the hash salt in swift.conf",
            sample.describe(&self.path)
        ))
    }

    /// `None` until [`Self::check_salt`] has returned.
    pub(crate) fn salt_sample(&self) -> Option<&SaltSample> {
        self.salt_sample.get()
    }

    /// Whether [`Self::check_salt`] is known to fail. This touches no disk.
    pub(crate) fn is_foreign(&self) -> bool {
        self.salt_sample().is_some_and(|sample| self.salt_check.refuses(sample))
    }

    pub(crate) fn opened_store(&self) -> Option<&ObjectStore> {
        self.objects.get()
    }

    pub fn fence(&self, tier: Tier) -> &Arc<Fence> {
        &self.fences[tier as usize]
    }

    /// Fails if the device is fenced for `server`, and so must send nothing to peers.
    pub(crate) async fn check_unfenced(
        &self,
        config: &Config,
        server: &ServerConfig,
    ) -> Result<(), String> {
        let fence = self.fence(server.tier);
        let name = &self.name;
        if !config.fence {
            return Ok(());
        } else if !fence.is_loaded() {
            let fence = fence.clone();
            let loaded = self.workers.run(move || fence.load()).await;
            loaded
                .map_err(|error| format!("can't tell when {name} was last in service: {error}"))?;
        }
        fence.fence_reason(server.reclaim_age).map_or(Ok(()), |fence_reason| {
            Err(format!("{name} is fenced: {fence_reason}; see `spinetail help unfence`"))
        })
    }

    /// Opens the object store if it is not open yet. This blocks.
    pub(crate) fn open_store(
        &self,
        server: &ServerConfig,
        swift: &SwiftConf,
    ) -> Result<&ObjectStore, StoreError> {
        self.objects.get_or_open(|| {
            self.check_salt().map_err(StoreError::WrongSalt)?;
            let settings = store_settings(server);
            let workers = self.workers.clone();
            let free_space = self.free_space.clone();
            ObjectStore::open_with_free_space(&self.path, swift, settings, workers, free_space)
                .inspect(|store| follow_rings(store, &self.rings))
        })
    }

    pub(crate) async fn store(
        self: &Arc<Self>,
        server: &ServerConfig,
        swift: &SwiftConf,
    ) -> Result<&ObjectStore, StoreError> {
        if self.objects.get().is_none() {
            let device = self.clone();
            let server = Box::new(server.clone());
            let swift = Box::new(swift.clone());
            self.workers.run(move || device.open_store(&server, &swift).map(drop)).await?;
        }
        let store = self.open_store(server, swift)?;
        store.failure().map_or(Ok(store), |failure| Err(failure.clone().into()))
    }

    pub(crate) fn opened_listings(&self) -> impl Iterator<Item = &Index> {
        self.listings.iter().filter_map(Lazy::get)
    }

    /// Opens the index if it is not open yet. This blocks.
    fn open_listings(&self, tier: Tier) -> Result<&Index, IndexError> {
        self.listings[tier as usize].get_or_open(|| {
            let dir = Index::directory(&self.path, tier);
            let foreign =
                |why| IndexError { path: dir.clone().into(), fault: Fault::Incomplete(why) };
            self.check_salt().map_err(foreign)?;
            let quarantine =
                self.path.join("quarantined").join(dir.file_name().unwrap_or_default());
            for needed in [&quarantine, &dir] {
                if let Err(error) = spinetail_store::clear_obstruction(&self.path, needed) {
                    tracing::warn!("can't clear the way to {needed:?}: {error}");
                }
            }
            self.check_imported(tier)?;
            let index = Index::open(&self.path, tier, self.workers.clone())?;
            // If this fails, the old end-of-service time stays. That is too early, which is safe.
            let _ = spinetail_migrate::Databases::new(&self.path, tier).begin_service();
            Ok(index)
        })
    }

    /// Fails if the device has databases of Swift's that its index lacks. This blocks.
    pub fn check_imported(&self, tier: Tier) -> Result<(), IndexError> {
        self.gates[tier as usize].check(&self.path, tier)
    }

    pub async fn listings(self: &Arc<Self>, tier: Tier) -> Result<&Index, IndexError> {
        if self.listings[tier as usize].get().is_none() {
            let device = self.clone();
            self.workers.run(move || device.open_listings(tier).map(drop)).await?;
        }
        self.open_listings(tier)
    }

    /// As [`Self::listings`], but a device that holds only objects is not given an index.
    pub(crate) async fn existing_listings(
        self: &Arc<Self>,
        tier: Tier,
    ) -> Result<Option<&Index>, IndexError> {
        if self.listings[tier as usize].get().is_none() {
            let device = self.clone();
            self.workers.run(move || device.open_existing_listings(tier)).await?;
        }
        Ok(self.listings[tier as usize].get())
    }

    /// This blocks.
    pub(crate) fn open_existing_listings(&self, tier: Tier) -> Result<(), IndexError> {
        if Index::exists(&self.path, tier) { self.open_listings(tier).map(drop) } else { Ok(()) }
    }
}

fn follow_rings(store: &ObjectStore, rings: &Rings) {
    for policy in rings.conf().policies.iter() {
        if let (Some(engine), Ok(ring)) =
            (store.engine(policy.index), rings.ring(RingId::Object(policy.index)))
        {
            engine.follow_ring(PartPower::of(&ring));
        }
    }
}

pub fn store_settings(server: &ServerConfig) -> Settings {
    Settings {
        reserve: server.fallocate_reserve,
        fallocate: !server.disable_fallocate,
        reclaim_age: server.reclaim_age,
        commit_window: server.commit_window,
    }
}

/// A value that the first caller opens. After a failure, the next caller tries again.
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
