//! The state that the tasks of one pass share. A pass works under one version of the ring.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use spinetail_client::Timeouts;
use spinetail_client::internal::Code;
use spinetail_ec::CodecError;
use spinetail_protocol::{Headers, Partition, header};
use spinetail_ring::{Ring, RingDevice, RingId};

use super::orphans::Orphans;
use super::peer::{Peer, TASKS_PER_PEER};
use super::replicator::ObjectReplicator;
use super::slots::{Permit, Slots};
use crate::report::PassReport;

/// How far the search for handoffs has come in a replicated partition.
#[derive(Default)]
pub(super) struct HandoffSearch {
    pub unmounted_primaries: usize,
    pub tried: usize,
}

pub(super) struct Pass<'a> {
    job: &'a ObjectReplicator<'a>,
    pub ring: &'a Arc<Ring>,
    /// This device's ids in the ring. If it has none, every partition on it is a handoff.
    pub own_ids: Vec<u32>,
    pub code: Option<Result<Code, CodecError>>,
    pub handoff_searches: RefCell<HashMap<Partition, HandoffSearch>>,
    pub orphans: RefCell<Orphans>,
    /// What the rebuilds have to report, beyond the objects that they send.
    pub rebuild_report: RefCell<PassReport>,
    /// Limits how many handoffs are confirmed and removed at once.
    pub removal_slots: Slots,
    peers: RefCell<HashMap<u32, Rc<Peer>>>,
}

impl<'a> Deref for Pass<'a> {
    type Target = ObjectReplicator<'a>;

    fn deref(&self) -> &Self::Target {
        self.job
    }
}

impl<'a> Pass<'a> {
    pub(super) fn new(job: &'a ObjectReplicator<'a>, ring: &'a Arc<Ring>) -> Self {
        let is_own = |it: &&RingDevice| it.name == job.device.as_str() && (job.is_on_node)(it);
        let code = |coding| Code::new(coding, job.options.write_legacy_ec_crc);
        Self {
            job,
            ring,
            own_ids: ring.devices().filter(is_own).map(|device| device.id).collect(),
            code: job.policy.coding.as_ref().map(code),
            handoff_searches: RefCell::default(),
            orphans: RefCell::default(),
            rebuild_report: RefCell::default(),
            removal_slots: Slots::new(TASKS_PER_PEER),
            peers: RefCell::default(),
        }
    }

    pub(super) fn ring_is_current(&self) -> bool {
        let current = self.rings.ring(RingId::Object(self.policy.index));
        current.is_ok_and(|current| Arc::ptr_eq(&current, self.ring))
    }

    pub(super) fn peer(&self, device: &RingDevice) -> Rc<Peer> {
        let mut peers = self.peers.borrow_mut();
        peers.entry(device.id).or_insert_with(|| Rc::new(Peer::new(device))).clone()
    }

    /// Waits until one more request to a peer may start.
    pub(super) async fn permit(&self) -> Permit {
        Permit::of(&[self.slots]).await
    }

    /// The headers that every request to a peer carries.
    pub(super) fn headers(&self) -> Headers {
        Headers::new().with_display(header::POLICY_INDEX, self.policy.index)
    }

    pub(super) fn timeouts(&self) -> Timeouts {
        Timeouts { connect: self.options.conn_timeout, silence: self.options.node_timeout }
    }
}
