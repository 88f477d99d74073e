//! The devices of a node that is not serving, for `import` and `export`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use spinetail::device::Device;
use spinetail::node::service;
use spinetail::state::Node;
use spinetail_index::{Fault, IndexError};
use spinetail_migrate::Databases;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::Rings;

use crate::cli::common::args::ConfFiles;

/// A node that is not serving.
pub(crate) struct StoppedNode {
    pub node: Node,
    pub device_listings: Vec<DeviceListings>,
}

/// One device's containers, or its accounts.
pub(crate) struct DeviceListings {
    pub tier: Tier,
    pub device: Arc<Device>,
    pub databases: Databases,
    pub reclaim_age: Duration,
}

impl StoppedNode {
    pub(crate) fn load(files: &ConfFiles) -> anyhow::Result<Self> {
        let config = files.load()?;
        service::run_as_node(&config)?;
        let rings = Rings::load(&config.swift_dir)?;
        let node = Node::new(config, rings);
        let mut device_listings = Vec::new();
        for server in node.config().servers.iter().filter(|server| server.tier != Tier::Object) {
            let tier = server.tier;
            let reclaim_age = server.reclaim_age;
            let found = node.devices.all(server);
            ensure!(
                !found.is_empty(),
                "no device is mounted under {:?}; check `devices` and `mount_check` of the {} server",
                server.devices,
                tier.name()
            );
            device_listings.extend(found.into_iter().map(|device| DeviceListings {
                tier,
                databases: Databases::new(&device.path, tier),
                device,
                reclaim_age,
            }));
        }
        ensure!(
            !device_listings.is_empty(),
            "an object server has no listings; name the container and account servers' files"
        );
        Ok(Self { node, device_listings })
    }
}

impl DeviceListings {
    pub(crate) fn name(&self) -> String {
        format!("{}s on {}", self.tier.name(), self.device.name)
    }

    pub(crate) async fn on_workers<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Databases) -> T + Send + 'static,
    ) -> T {
        let databases = self.databases.clone();
        self.device.workers.run(move || job(&databases)).await
    }
}

pub(crate) fn is_damage(error: &IndexError) -> bool {
    matches!(error.fault, Fault::Damaged | Fault::DamagedLog(_))
}
