//! What all cores share.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;
use futures::future::{Either, select};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{DeviceName, Endpoint, Headers, PolicyIndex, Refusal, Status, header};
use spinetail_ring::{Policy, Ring, RingDevice, RingId, Rings, SwiftConf};
use spinetail_runtime::Workers;
use tokio::sync::watch;

use super::host_names::HostNames;
use super::object_repair::ObjectRepair;
use super::peer_rings::PeerRings;
use crate::config::{Config, LiveConfig, ServerConfig};
use crate::device::Devices;

pub struct Node {
    pub(crate) live_config: LiveConfig,
    /// Tells the jobs that the settings have changed, or that a device is to be closed.
    changes: watch::Sender<()>,
    pub rings: Arc<Rings>,
    pub devices: Devices,
    /// For blocking calls that concern no one device.
    pub workers: Workers,
    pub(crate) object_repair: ObjectRepair,
    /// Set once a pass has found the queue of Swift's expirer in the cluster.
    pub(crate) has_expirer_queue: AtomicBool,
    pub host_names: HostNames,
    pub(crate) peer_rings: PeerRings,
    own_addresses: ArcSwap<Vec<IpAddr>>,
}

impl Node {
    pub fn new(config: Config, rings: Rings) -> Self {
        let rings = Arc::new(rings);
        let devices = Devices::new(rings.clone());
        let devices = if config.salt_check { devices } else { devices.without_salt_check() };
        let node = Self {
            object_repair: ObjectRepair::new(&config),
            has_expirer_queue: AtomicBool::new(false),
            host_names: HostNames::default(),
            peer_rings: PeerRings::default(),
            live_config: LiveConfig::new(config),
            changes: watch::Sender::new(()),
            devices,
            rings,
            workers: Workers::new("node"),
            own_addresses: ArcSwap::default(),
        };
        node.refresh();
        node
    }

    pub fn swift(&self) -> &SwiftConf {
        self.rings.conf()
    }

    /// The settings in force. Code that runs on a core uses `Core::config`, which is cheaper.
    pub fn config(&self) -> Arc<Config> {
        self.live_config.snapshot()
    }

    /// Makes the jobs start their passes again. A pass can take days, and holds on to its settings
    /// and its devices all the while.
    pub(crate) fn announce_change(&self) {
        self.changes.send_replace(());
    }

    /// Runs `work` to its end. At each announced change it is dropped, and started again.
    pub(crate) async fn restart_on_change<T>(&self, work: impl AsyncFn() -> T) -> T {
        let mut changes = self.changes.subscribe();
        loop {
            if let Either::Left((output, _)) = select(pin!(work()), pin!(changes.changed())).await {
                return output;
            }
        }
    }

    /// The storage policy that a request names.
    pub fn policy(&self, headers: &Headers) -> Result<&Policy, Refusal> {
        let index = match headers.get(header::POLICY_INDEX) {
            None | Some(b"") => Some(PolicyIndex(0)),
            Some(_) => headers.parsed(header::POLICY_INDEX),
        };
        index
            .and_then(|index| self.swift().policies.get(index))
            .ok_or(Status::UNAVAILABLE.because("No policy has that index"))
    }

    /// Picks up changed rings, mounts and network addresses. This blocks.
    pub fn refresh(&self) {
        self.rings.reload_changed();
        self.devices.follow_rings();
        if self.devices.close_departed() {
            self.announce_change();
        }
        let rings: Vec<_> =
            self.config().servers.iter().flat_map(|it| self.rings_of(it.tier)).collect();
        let devices = rings.iter().flat_map(|ring| ring.devices());
        self.host_names.refresh(devices.flat_map(|it| [&it.address, &it.replication_address]));
        match if_addrs::get_if_addrs() {
            Ok(interfaces) => {
                let addresses = interfaces.iter().map(if_addrs::Interface::ip).collect();
                self.own_addresses.store(Arc::new(addresses));
            }
            Err(error) => tracing::warn!("can't list this host's addresses: {error}"),
        }
    }

    /// Whether `endpoint` leads to this process's server for `tier`.
    pub(crate) fn is_own(&self, tier: Tier, endpoint: &Endpoint) -> bool {
        self.live_config.with(|config| {
            let Some(server) = config.server(tier) else { return false };
            let bind = server.ring_ports_of.map_or(server.bind, |ip| (ip, endpoint.port).into());
            self.leads_to(bind, endpoint)
                || server.second_addresses.iter().any(|second| self.leads_to(second.bind, endpoint))
        })
    }

    /// Whether a socket that is bound to `bind` gets the connections to `endpoint`.
    pub(crate) fn leads_to(&self, bind: SocketAddr, endpoint: &Endpoint) -> bool {
        let is_bound = |address| {
            bind.ip() == address || (bind.ip().is_unspecified() && self.is_on_host(address))
        };
        bind.port() == endpoint.port
            && self.host_names.addresses(endpoint).into_iter().any(is_bound)
    }

    /// Whether a device in one of `tier`'s rings is this node's, by either of its addresses.
    pub fn has_device(&self, tier: Tier, device: &RingDevice) -> bool {
        self.is_own(tier, &device.address) || self.is_own(tier, &device.replication_address)
    }

    /// The names that `server`'s rings give this node's devices: those that are mounted, and the
    /// rest.
    pub fn ring_devices(&self, server: &ServerConfig) -> (Vec<String>, Vec<String>) {
        let rings = self.rings_of(server.tier);
        let devices = rings.iter().flat_map(|ring| ring.devices());
        let own = devices.filter(|it| self.has_device(server.tier, it)).map(|it| it.name.clone());
        BTreeSet::from_iter(own).into_iter().partition(|name| {
            DeviceName::new(name).and_then(|name| self.devices.find(server, name)).is_some()
        })
    }

    pub(crate) fn is_on_host(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.own_addresses.load().contains(&address)
    }

    /// Those of `tier`'s rings that are loaded.
    pub fn rings_of(&self, tier: Tier) -> Vec<Arc<Ring>> {
        self.ring_ids(tier).into_iter().filter_map(|id| self.rings.ring(id).ok()).collect()
    }

    pub fn ring_ids(&self, tier: Tier) -> Vec<RingId> {
        match tier {
            Tier::Account => vec![RingId::Account],
            Tier::Container => vec![RingId::Container],
            Tier::Object => {
                self.swift().policies.iter().map(|it| RingId::Object(it.index)).collect()
            }
        }
    }
}
