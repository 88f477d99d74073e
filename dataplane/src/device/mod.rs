//! The directories under `devices`, as they come, go and are replaced.

pub mod fence;
pub(crate) mod health;
pub(crate) mod health_check;
mod import_gate;
mod mounted;
mod numa;
mod salt;
mod writable;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use spinetail_protocol::DeviceName;
use spinetail_ring::Rings;
use spinetail_store::Mount;
use tokio::sync::watch;

pub use self::mounted::{Device, store_settings};
pub(crate) use self::numa::NumaNode;
use self::salt::SaltCheck;
pub(crate) use self::salt::is_salt_wrong;
pub use self::writable::check_writable;
use crate::config::ServerConfig;

const CLOSE_POLL: Duration = Duration::from_millis(20);

pub struct Devices {
    known: RwLock<HashMap<PathBuf, Arc<Device>>>,
    /// What an operator has taken out of service, until something else is mounted there.
    released: Mutex<HashMap<PathBuf, Mount>>,
    has_closed_any: AtomicBool,
    closings: watch::Sender<()>,
    rings: Arc<Rings>,
    salt_check: Arc<SaltCheck>,
}

impl Devices {
    pub fn new(rings: Arc<Rings>) -> Self {
        Self {
            known: RwLock::default(),
            released: Mutex::default(),
            has_closed_any: false.into(),
            closings: watch::Sender::new(()),
            rings,
            salt_check: Arc::default(),
        }
    }

    /// Has the devices open whatever salt they were written with.
    pub(crate) fn without_salt_check(self) -> Self {
        Self { salt_check: Arc::new(SaltCheck::disabled()), ..self }
    }

    /// Tells the open object stores of rings that may have changed.
    pub(crate) fn follow_rings(&self) {
        self.known.read().values().for_each(|device| device.follow_rings());
    }

    /// `None` if it fails the mount check, or is released. One that has been replaced starts again.
    pub fn find(&self, server: &ServerConfig, name: DeviceName) -> Option<Arc<Device>> {
        let path = server.devices.join(name.as_str());
        let mount = Mount::probe(&path, server.mount_check)?;
        let current = |devices: &HashMap<_, Arc<Device>>| {
            devices.get(&path).filter(|device| device.mount == mount).cloned()
        };
        if let Some(device) = current(&self.known.read()) {
            return Some(device);
        }
        let mut devices = self.known.write();
        if self.released.lock().get(&path) == Some(&mount) {
            return None;
        }
        current(&devices).or_else(|| {
            let rings = self.rings.clone();
            let salt_check = self.salt_check.clone();
            let device = Arc::new(Device::new(name, path.clone(), mount, rings, salt_check));
            if let Some(replaced) = devices.insert(path, device.clone()) {
                tracing::info!("{:?} has been replaced or mounted anew", device.path);
                self.close_in_background(replaced);
            }
            Some(device)
        })
    }

    /// This blocks.
    pub fn all(&self, server: &ServerConfig) -> Vec<Arc<Device>> {
        let entries = std::fs::read_dir(&server.devices)
            .inspect_err(|error| tracing::warn!("can't list {:?}: {error}", server.devices));
        let names = entries
            .into_iter()
            .flatten()
            .filter_map(|entry| DeviceName::new(entry.ok()?.file_name().to_str()?));
        let mut devices: Vec<_> = names.filter_map(|name| self.find(server, name)).collect();
        devices.sort_by(|a, b| a.name.cmp(&b.name));
        devices
    }

    /// Those that have been found so far. This touches none of them.
    pub(crate) fn known(&self) -> Vec<Arc<Device>> {
        self.known.read().values().cloned().collect()
    }

    /// Closes the devices that have been unmounted or replaced. Returns whether any has been closed
    /// since the last call, in which case the jobs must drop their references too. This blocks.
    pub(crate) fn close_departed(&self) -> bool {
        let is_there = |path: &Path, mount| Mount::probe(path, false) == Some(mount);
        for device in self.known().iter().filter(|device| !is_there(&device.path, device.mount)) {
            let mut known = self.known.write();
            if known.get(&device.path).is_some_and(|current| Arc::ptr_eq(current, device)) {
                tracing::warn!("{:?} is gone or replaced, and is being closed", device.path);
                known
                    .remove(&device.path)
                    .into_iter()
                    .for_each(|device| self.close_in_background(device));
            }
        }
        let released = self.released.lock().clone();
        for (path, _) in released.iter().filter(|&(path, &mount)| !is_there(path, mount)) {
            self.resume(path);
        }
        self.has_closed_any.swap(false, SeqCst)
    }

    /// Takes the device at `path` out of service, if there is one. This blocks.
    pub fn release(&self, path: &Path) -> bool {
        let mount = Mount::probe(path, false);
        // A file system that has shut down can't even be looked at, and so fails every mount check.
        if mount.is_none() && path.try_exists().is_ok() {
            return false;
        }
        let mut known = self.known.write();
        self.released.lock().extend(mount.map(|mount| (path.into(), mount)));
        known.remove(path).into_iter().for_each(|device| self.close_in_background(device));
        true
    }

    pub(crate) fn is_released(&self, path: &Path) -> bool {
        self.released.lock().contains_key(path)
    }

    /// Undoes [`Self::release`].
    pub(crate) fn resume(&self, path: &Path) {
        self.released.lock().remove(path);
    }

    /// Changes whenever a device has left the table, and waits for its last reference to go.
    pub(crate) fn watch_closings(&self) -> watch::Receiver<()> {
        self.closings.subscribe()
    }

    /// Closing blocks, so it is not left to whichever request or job has the device last.
    fn close_in_background(&self, mut device: Arc<Device>) {
        self.has_closed_any.store(true, SeqCst);
        self.closings.send_replace(());
        device.workers.clone().start(move || {
            while let Err(shared) = Arc::try_unwrap(device) {
                device = shared;
                std::thread::sleep(CLOSE_POLL);
            }
        });
    }

    /// Drops every device, which closes what is open on it. This blocks.
    pub fn close(&self) {
        self.known.write().clear();
    }
}
