//! What each core keeps for itself, and hands to every request and job that it runs.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use spinetail_client::Pool;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::RequestHead;
use spinetail_protocol::{DeviceName, Refusal, Status};
use spinetail_ring::RingId;
use spinetail_runtime::clock;

use super::node::Node;
use super::queues::Queues;
use super::ring_members::RingMembers;
use crate::config::{Config, ServerConfig};
use crate::device::Device;
use crate::telemetry::health;
use crate::telemetry::load::CoreLoad;
use crate::telemetry::requests::RequestCounters;
use crate::telemetry::time::started_at;

/// The devices that passed their mount check in one turn of the core's event loop.
type CheckedDevices = HashMap<DeviceName, (Instant, Weak<Device>)>;

pub struct Core {
    pub node: Arc<Node>,
    pub pool: Rc<Pool>,
    pub load: Arc<CoreLoad>,
    pub(crate) queues: Queues,
    /// Set before a stop or a restart: requests are finished, and their connections closed.
    pub(crate) draining: Cell<bool>,
    pub(crate) container_servers: RingMembers,
    pub(crate) account_servers: RingMembers,
    request_counters: RequestCounters,
    /// A copy of its own, so that a request writes no reference count that other cores write.
    config: RefCell<Rc<Config>>,
    checked_devices: [RefCell<CheckedDevices>; 3],
}

impl Core {
    pub fn new(node: Arc<Node>) -> Rc<Self> {
        started_at();
        Rc::new(Self {
            config: RefCell::new(Rc::new(Config::clone(&node.config()))),
            request_counters: RequestCounters::default(),
            node,
            pool: Rc::default(),
            load: CoreLoad::register(),
            queues: Queues::default(),
            draining: Cell::new(false),
            container_servers: RingMembers::new(RingId::Container),
            account_servers: RingMembers::new(RingId::Account),
            checked_devices: Default::default(),
        })
    }

    /// The settings in force.
    pub(crate) fn config(&self) -> Rc<Config> {
        let mut config = self.config.borrow_mut();
        if config.version != self.node.live_config.version() {
            *config = Rc::new(Config::clone(&self.node.config()));
        }
        config.clone()
    }

    /// Whether a connection that was accepted under `server`'s settings may carry more requests.
    pub(crate) fn keeps_connections(&self, server: &ServerConfig) -> bool {
        !self.draining.get() && server.version == self.node.live_config.version()
    }

    /// The device that a request names, or a 507 or 503. Requests of one turn share a mount check.
    pub fn device(&self, server: &ServerConfig, name: &str) -> Result<Arc<Device>, Refusal> {
        let mut checked = self.checked_devices[server.tier as usize].borrow_mut();
        let round = clock::round_start();
        if let Some(device) = checked
            .get(name)
            .filter(|(at, _)| *at == round)
            .and_then(|(_, device)| device.upgrade())
        {
            return device.health.check().map(|()| device);
        }
        let device = DeviceName::new(name).and_then(|name| self.node.devices.find(server, name));
        let device =
            device.ok_or(Status::INSUFFICIENT_STORAGE.because("The device is not mounted"))?;
        checked.insert(device.name.clone(), (round, Arc::downgrade(&device)));
        device.health.check().map(|()| device)
    }

    /// Counts a request. `took` runs from its arrival until its reply is ready to go out.
    pub(crate) fn record_request(
        &self,
        tier: Tier,
        head: &RequestHead,
        status: Status,
        took: Duration,
    ) {
        health::record(tier, head, status);
        let policy = if tier == Tier::Object { self.node.policy(&head.headers).ok() } else { None };
        let is_device =
            |name: &str| self.checked_devices[tier as usize].borrow().contains_key(name);
        self.request_counters.record(tier, policy, head, status, took, is_device);
    }

    /// Every device of `server` that is there now.
    pub async fn devices(&self, server: &ServerConfig) -> Vec<Arc<Device>> {
        let node = self.node.clone();
        let server = server.clone();
        self.node.workers.run(move || node.devices.all(&server)).await
    }
}
