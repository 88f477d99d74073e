//! One core's references to the devices of one server, and to their engines.
//!
//! The node's table of devices is consulted only when a device is new to the core, or has changed.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Instant;

use spinetail_protocol::{DeviceName, PolicyIndex};
use spinetail_runtime::clock;
use spinetail_store::{Engine, Mount, ObjectStore};

use super::local_arc::LocalArc;
use crate::config::ServerConfig;
use crate::device::{Device, Devices};

struct Held {
    device: LocalArc<Device>,
    /// The start of the last round in which it passed its mount check.
    checked_in: Instant,
    engines: BTreeMap<PolicyIndex, LocalArc<dyn Engine>>,
}

/// A name stays once it has passed a mount check, even when its device has been dropped.
#[derive(Default)]
pub(super) struct CoreDevices(RefCell<BTreeMap<Box<str>, Option<Held>>>);

impl CoreDevices {
    /// As [`Devices::find`]. The requests of one round share a mount check.
    pub(super) fn find(
        &self,
        devices: &Devices,
        server: &ServerConfig,
        name: &str,
    ) -> Option<LocalArc<Device>> {
        let round = clock::round_start();
        let mut known = self.0.borrow_mut();
        if let Some(entry) = known.get_mut(name) {
            if let Some(Held { device, checked_in, .. }) = entry
                && (*checked_in == round
                    || Mount::probe(&device.path, server.mount_check) == Some(device.mount))
            {
                *checked_in = round;
                return Some(device.clone());
            }
            *entry = None;
        }
        let device = LocalArc::from(devices.find(server, DeviceName::new(name)?)?);
        let held = Held { device: device.clone(), checked_in: round, engines: BTreeMap::new() };
        known.insert(name.into(), Some(held));
        Some(device)
    }

    /// `store` is that of `device`. `None` if it has no such policy.
    pub(super) fn engine(
        &self,
        device: &Device,
        store: &ObjectStore,
        policy: PolicyIndex,
    ) -> Option<LocalArc<dyn Engine>> {
        let shared = store.engine(policy)?;
        let own = || LocalArc::from(shared.clone());
        match self.0.borrow_mut().get_mut(device.name.as_str()) {
            Some(Some(held)) if std::ptr::eq(&**held.device, device) => {
                Some(held.engines.entry(policy).or_insert_with(own).clone())
            }
            // The device was replaced while its store was being opened.
            _ => Some(own()),
        }
    }

    pub(super) fn has_seen(&self, name: &str) -> bool {
        self.0.borrow().contains_key(name)
    }

    /// A device can close only once every core has dropped it.
    pub(super) fn drop_all(&self) {
        self.0.borrow_mut().values_mut().for_each(|held| *held = None);
    }
}
