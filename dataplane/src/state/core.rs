//! What each core keeps for itself, and hands to every request and job that it runs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spinetail_client::Pool;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::RequestHead;
use spinetail_protocol::{PolicyIndex, Refusal, Status};
use spinetail_ring::RingId;
use spinetail_store::{Engine, ObjectStore};

use super::core_devices::CoreDevices;
use super::local_arc::LocalArc;
use super::node::Node;
use super::queues::Queues;
use super::ring_members::RingMembers;
use crate::config::{Config, ServerConfig};
use crate::device::Device;
use crate::telemetry::health;
use crate::telemetry::load::CoreLoad;
use crate::telemetry::requests::RequestCounters;
use crate::telemetry::time::started_at;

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
    /// By tier.
    own_devices: [CoreDevices; 3],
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
            own_devices: Default::default(),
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

    /// The device that a request names, or a 507 or 503.
    pub fn device(&self, server: &ServerConfig, name: &str) -> Result<LocalArc<Device>, Refusal> {
        let device = self.own_devices[server.tier as usize].find(&self.node.devices, server, name);
        let device =
            device.ok_or(Status::INSUFFICIENT_STORAGE.because("The device is not mounted"))?;
        device.health.check().map(|()| device)
    }

    /// The engine of `policy` in `store`, which is that of `device`.
    pub(crate) fn engine(
        &self,
        device: &Device,
        store: &ObjectStore,
        policy: PolicyIndex,
    ) -> Result<LocalArc<dyn Engine>, Status> {
        let engine = self.own_devices[Tier::Object as usize].engine(device, store, policy);
        engine.ok_or(Status::UNAVAILABLE)
    }

    /// Lets devices close, for as long as the core runs. Those that stay are found again.
    pub(crate) async fn drop_closing_devices(self: Rc<Self>) {
        let mut closings = self.node.devices.watch_closings();
        loop {
            self.own_devices.iter().for_each(CoreDevices::drop_all);
            if closings.changed().await.is_err() {
                return;
            }
        }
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
        let is_device = |name: &str| self.own_devices[tier as usize].has_seen(name);
        self.request_counters.record(tier, policy, head, status, took, is_device);
    }

    /// Every device of `server` that is there now.
    pub async fn devices(&self, server: &ServerConfig) -> Vec<Arc<Device>> {
        let node = self.node.clone();
        let server = server.clone();
        self.node.workers.run(move || node.devices.all(&server)).await
    }
}
