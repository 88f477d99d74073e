//! Finds the status of each device: those under a server's `devices`, and those that its rings
//! expect there. These calls block, but no longer than a probe's timeout.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use spinetail_index::Index;
use spinetail_protocol::DeviceName;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::{Workers, clock};
use spinetail_store::{StoreError, count_pendings, count_quarantined};

use super::probe::{Probe, TIMEOUT};
use crate::config::ServerConfig;
use crate::device::Device;
use crate::state::Node;
use crate::telemetry::device_status::{Backlog, DeviceState, DeviceStatus, Packed};
use crate::telemetry::time::unix_seconds;

/// A count that takes longer than this is not repeated until so many times as long has passed.
const CHEAP_COUNT: Duration = Duration::from_millis(250);
const COUNT_PAUSE_FACTOR: u32 = 20;

static PROBES: Mutex<BTreeMap<PathBuf, Arc<DeviceProbes>>> = Mutex::new(BTreeMap::new());

struct DeviceProbes {
    /// Not the device's, which may all be stuck.
    workers: Workers,
    device_workers: Mutex<Option<Workers>>,
    health: Arc<Probe<DeviceStatus>>,
    backlog: Arc<Probe<Backlog>>,
}

/// A path at which a device is mounted, or should be.
#[derive(Clone)]
struct DevicePath {
    node: Arc<Node>,
    name: DeviceName,
    /// The last of the servers that use it.
    server: Arc<ServerConfig>,
    is_in_ring: bool,
}

fn locations(node: &Arc<Node>) -> BTreeMap<PathBuf, DevicePath> {
    let mut locations = BTreeMap::<_, DevicePath>::new();
    for server in node.config().servers.iter().cloned().map(Arc::new) {
        let rings = node.rings_of(server.tier);
        let own = rings.iter().flat_map(|ring| ring.devices());
        let own = own.filter(|device| node.has_device(server.tier, device));
        let present = entries(&server.devices).unwrap_or_default().into_iter();
        for (name, is_in_ring) in
            present.map(|it| (it, false)).chain(own.map(|it| (it.name.clone(), true)))
        {
            let Some(name) = DeviceName::new(&name) else { continue };
            let path = server.devices.join(name.as_str());
            let is_in_ring =
                is_in_ring || locations.get(&path).is_some_and(|location| location.is_in_ring);
            locations.insert(
                path,
                DevicePath { node: node.clone(), name, server: server.clone(), is_in_ring },
            );
        }
    }
    locations
}

/// The names in a `devices` directory, in order. This touches none of the devices.
pub(super) fn entries(root: &Path) -> Option<Vec<String>> {
    let names =
        root.read_dir().ok()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let mut names: Vec<_> = names.collect();
    names.sort();
    Some(names)
}

/// Looks at all devices concurrently.
pub(super) fn devices(node: &Arc<Node>) -> Vec<DeviceStatus> {
    let locations = locations(node);
    let mut all_probes = PROBES.lock();
    all_probes.retain(|path, _| locations.contains_key(path));
    let start = |(path, location): (PathBuf, DevicePath)| {
        let probes = all_probes.entry(path.clone()).or_insert_with(DeviceProbes::new).clone();
        probes.start(&location);
        (probes, location.name, path)
    };
    let started: Vec<_> = locations.into_iter().map(start).collect();
    drop(all_probes);
    let finish = |(probes, name, path): (Arc<DeviceProbes>, DeviceName, PathBuf)| {
        let path = path.to_string_lossy().into();
        Some(DeviceStatus { name: name.to_string(), path, ..probes.finish()? })
    };
    started.into_iter().filter_map(finish).collect()
}

impl DeviceProbes {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            workers: Workers::new("probe"),
            device_workers: Mutex::default(),
            health: Probe::new(|_| Duration::ZERO),
            backlog: Probe::new(|took| {
                took * if took < CHEAP_COUNT { 0 } else { COUNT_PAUSE_FACTOR }
            }),
        })
    }

    fn start(self: &Arc<Self>, location: &DevicePath) {
        let probes = self.clone();
        let examined = location.clone();
        let counted = location.clone();
        self.health.start(&self.workers, move || {
            let device = examined.device();
            *probes.device_workers.lock() = device.as_ref().map(|device| device.workers.clone());
            device.map_or_else(|| examined.absence(), |device| Some(examined.examine(&device)))
        });
        self.backlog.start(&self.workers, move || counted.count(&counted.device()?.path).ok());
    }

    /// `None` if there is something other than a device.
    fn finish(&self) -> Option<DeviceStatus> {
        let status = match self.health.wait() {
            (last, true) => last.unwrap_or_default().with_problem(
                DeviceState::Stalled,
                format_args!("it has not answered for {TIMEOUT:?} or more"),
            ),
            (status, false) => status?,
        };
        let (busy_threads, queued_calls) =
            self.device_workers.lock().as_ref().map_or((0, 0), Workers::load);
        Some(DeviceStatus { busy_threads, queued_calls, backlog: self.backlog.wait().0, ..status })
    }
}

impl DevicePath {
    fn device(&self) -> Option<Arc<Device>> {
        self.node.devices.find(&self.server, self.name.clone())
    }

    fn absence(&self) -> Option<DeviceStatus> {
        let path = self.server.devices.join(self.name.as_str());
        let (state, why) = match path.metadata() {
            _ if self.node.devices.is_released(&path) => {
                (DeviceState::Released, "replace it, or run `spinetail resume`".into())
            }
            Ok(found) if found.is_dir() => {
                (DeviceState::Unmounted, "nothing is mounted there".into())
            }
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                (DeviceState::Failed, error.to_string())
            }
            _ if self.is_in_ring => {
                (DeviceState::Unmounted, "a ring has it, but there is no such directory".into())
            }
            _ => return None,
        };
        Some(DeviceStatus::default().with_problem(state, why))
    }

    fn examine(&self, device: &Device) -> DeviceStatus {
        let mut status = DeviceStatus::default();
        let (served, turn) = mpsc::channel::<()>();
        if let Some(failure) = device.health.failure() {
            return status.with_problem(DeviceState::Failed, failure);
        }
        // A file system can answer from memory while every call that needs the disk hangs.
        device.workers.start(move || drop(served));
        let _ = turn.recv();
        let fence_reason = self.fence_reason(device);
        let guard = device.opened_store().map(|store| store.damage_guard());
        let stopped_job = guard.and_then(|it| it.check_all().err()).map(|why| why.to_string());
        match (self.measure(device, &mut status), fence_reason) {
            (Err(error), _) => status.with_problem(DeviceState::Failed, error),
            _ if device.health.is_stalled() => status
                .with_problem(DeviceState::Stalled, "a write has taken longer than device_timeout"),
            (_, Some(why)) => {
                status.with_problem(DeviceState::Fenced, why + "; see `spinetail help unfence`")
            }
            _ if stopped_job.is_some() => {
                DeviceStatus { state: DeviceState::Damaged, problem: stopped_job, ..status }
            }
            (Ok(true), None) => {
                status.with_problem(DeviceState::Full, "it is down to its fallocate_reserve")
            }
            (Ok(false), None) => status,
        }
    }

    /// Why any of the servers has the device fenced.
    fn fence_reason(&self, device: &Device) -> Option<String> {
        let config = &self.node.config();
        config.servers.iter().filter(|it| config.fence && device.is_of(it)).find_map(|server| {
            let fence = device.fence(server.tier);
            fence.load().ok().and_then(|()| fence.fence_reason(server.reclaim_age))
        })
    }

    /// Returns whether the device is full.
    fn measure(&self, device: &Device, status: &mut DeviceStatus) -> anyhow::Result<bool> {
        let space = rustix::fs::statvfs(&device.path)?;
        let [size, free] =
            [space.f_blocks, space.f_bavail].map(|it| it.saturating_mul(space.f_frsize));
        status.size_bytes = Some(size);
        status.free_bytes = Some(free);
        device.check_salt().map_err(anyhow::Error::msg)?;
        let config = self.node.config();
        let servers = config.servers.iter().filter(|it| it.devices == self.server.devices);
        for server in servers.filter(|it| it.tier != Tier::Object) {
            if Index::exists(&device.path, server.tier) {
                device.open_existing_listings(server.tier)?;
            } else {
                device.check_imported(server.tier)?;
            }
        }
        for index in device.opened_listings() {
            status.queued_rows += index.backlog();
            index.failure().map_or(Ok(()), Err)?;
        }
        if self.server.tier == Tier::Object {
            self.measure_objects(device, status)?;
        }
        Ok(self.server.fallocate_reserve.is_breached(free, size))
    }

    fn measure_objects(
        &self,
        device: &Device,
        status: &mut DeviceStatus,
    ) -> Result<(), StoreError> {
        let store = device.open_store(&self.server, self.node.swift())?;
        store.failure().cloned().map_or(Ok(()), Err)?;
        for policy in self.node.swift().policies.iter() {
            if let Some(usage) = store.engine(policy.index).and_then(|it| it.volume_usage()) {
                let volumes = usage.volumes;
                let live_bytes = usage.live_bytes;
                let dead_bytes = usage.dead_bytes;
                status
                    .packed
                    .insert(policy.name.clone(), Packed { volumes, live_bytes, dead_bytes });
            }
        }
        // The device serves even if its expiry index can't be read, and the expiry task reports
        // that.
        status.expiry_lag_seconds = store.expiry_index().earliest().ok().map(|first| {
            first.map_or(0.0, |first| clock::now().since(first.timestamp()).as_secs_f64())
        });
        Ok(())
    }

    fn count(&self, path: &Path) -> Result<Backlog, StoreError> {
        let pendings = self.node.swift().policies.iter().map(|it| count_pendings(path, it.index));
        Ok(Backlog {
            counted_at: unix_seconds(clock::now()),
            pending_updates: pendings.sum::<Result<_, _>>()?,
            quarantined: count_quarantined(path)?.into_iter().collect(),
        })
    }
}
