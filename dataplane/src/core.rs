//! What each core keeps for itself, and hands to every request and job that it runs.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Instant;

use spinetail_client::Pool;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{DeviceName, Refusal, Status};
use spinetail_ring::RingId;
use spinetail_runtime::clock;

use crate::config::ServerConfig;
use crate::drives::Drive;
use crate::node::Node;
use crate::queues::Queues;
use crate::ring_members::RingMembers;
use crate::watch::Meters;

/// The drives that passed their mount check in one round of the core's tasks.
type CheckedDrives = HashMap<DeviceName, (Instant, Weak<Drive>)>;

pub(crate) struct Core {
    pub node: Arc<Node>,
    pub pool: Rc<Pool>,
    pub connections: Gauge,
    /// Connections whose first request has yet to arrive.
    pub unheard: Gauge,
    pub requests: Gauge,
    pub queues: Queues,
    /// Set before a stop or a restart: requests are finished, and their connections closed.
    pub draining: Cell<bool>,
    pub container_servers: RingMembers,
    pub account_servers: RingMembers,
    pub meters: Meters,
    checked_drives: [RefCell<CheckedDrives>; 3],
}

impl Core {
    pub(crate) fn new(node: Arc<Node>) -> Rc<Self> {
        let connections = Default::default();
        let requests = Default::default();
        let core = Rc::new(Self {
            meters: Meters::new(&connections, &requests),
            node,
            pool: Rc::default(),
            connections,
            unheard: Gauge::default(),
            requests,
            queues: Queues::default(),
            draining: Cell::new(false),
            container_servers: RingMembers::new(RingId::Container),
            account_servers: RingMembers::new(RingId::Account),
            checked_drives: Default::default(),
        });
        core.pool.prefer(Rc::<Self>::downgrade(&core));
        core
    }

    /// Whether a connection that was accepted under `server`'s settings may carry more requests.
    pub(crate) fn keeps_connections(&self, server: &ServerConfig) -> bool {
        !self.draining.get() && server.version == self.node.config.version()
    }

    /// The drive that a request names, or a 507 or 503. Requests of one round share a mount check.
    pub(crate) fn drive(&self, server: &ServerConfig, name: &str) -> Result<Arc<Drive>, Refusal> {
        let mut checked = self.checked_drives[server.tier as usize].borrow_mut();
        let round = clock::round_start();
        if let Some(drive) =
            checked.get(name).filter(|(at, _)| *at == round).and_then(|(_, drive)| drive.upgrade())
        {
            return drive.pulse.check().map(|()| drive);
        }
        let drive = DeviceName::new(name).and_then(|name| self.node.drives.find(server, name));
        let drive =
            drive.ok_or(Status::INSUFFICIENT_STORAGE.because("The device is not mounted"))?;
        checked.insert(drive.name.clone(), (round, Arc::downgrade(&drive)));
        drive.pulse.check().map(|()| drive)
    }

    /// Whether a device of that name has ever passed a mount check on this core.
    pub(crate) fn has_met(&self, tier: Tier, device: &str) -> bool {
        self.checked_drives[tier as usize].borrow().contains_key(device)
    }

    /// Every drive of `server` that is there now.
    pub(crate) async fn drives(&self, server: &ServerConfig) -> Vec<Arc<Drive>> {
        let node = self.node.clone();
        let server = server.clone();
        self.node.workers.run(move || node.drives.all(&server)).await
    }
}

/// Counts things that are under way.
#[derive(Default)]
pub(crate) struct Gauge(Arc<()>);

impl Gauge {
    /// The thing is counted until the result is dropped.
    pub(crate) fn enter(&self) -> impl Sized + use<> {
        self.0.clone()
    }

    pub(crate) fn get(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    /// For other threads. Its strong count is one more than the gauge.
    pub(crate) fn observer(&self) -> Weak<()> {
        Arc::downgrade(&self.0)
    }
}
