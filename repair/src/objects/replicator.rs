//! The replicator's options, and what it needs from the node.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use spinetail_client::Pool;
use spinetail_protocol::{DeviceName, NameHash, Timestamp};
use spinetail_ring::{Policy, RingDevice, Rings};
use spinetail_runtime::clock::Throttle;
use spinetail_store::Engine;

use super::admission::Admission;
use super::orphans::OrphanOptions;
use super::slots::Slots;
use crate::report::PassReport;

/// When a device that holds handoffs syncs the partitions for which it is a primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PrimaryWork {
    /// For each peer, after the handoffs that go to that peer.
    Always,
    /// Swift's `handoffs_first`.
    AfterHandoffs,
    /// Swift's `handoffs_only`.
    Never,
}

/// The options of `[object-replicator]` or `[object-reconstructor]` that shape a pass.
#[derive(Clone, Debug, PartialEq)]
pub struct ReplicationOptions {
    pub conn_timeout: Duration,
    /// How long a peer may leave our bytes unread, or be silent within an object.
    pub node_timeout: Duration,
    /// How long a peer may take to hash, to compare or to find room for a session.
    pub http_timeout: Duration,
    pub primary_work: PrimaryWork,
    /// How many primaries must confirm a replica before its handoff goes. `None` is all.
    pub handoff_delete: Option<usize>,
    /// How many handoffs are tried in place of an unmounted primary of a coded policy.
    pub rebuild_handoff_node_count: usize,
    pub write_legacy_ec_crc: bool,
    pub orphans: OrphanOptions,
}

/// Repairs one policy from one device.
pub struct ObjectReplicator<'a> {
    pub pool: &'a Pool,
    pub rings: &'a Rings,
    pub policy: &'a Policy,
    pub engine: &'a Arc<dyn Engine>,
    pub device: &'a DeviceName,
    /// Whether a ring's device is on this node.
    pub is_on_node: &'a dyn Fn(&RingDevice) -> bool,
    pub is_on_host: &'a dyn Fn(IpAddr) -> bool,
    /// Whether the device has a write to an object under way.
    pub is_being_written: &'a dyn Fn(NameHash) -> bool,
    pub options: &'a ReplicationOptions,
    pub reclaim_age: Duration,
    pub commit_window: Duration,
    /// The time since the last pass, which decides which partitions are due for a sweep.
    pub elapsed: Range<Timestamp>,
    pub admission: &'a Admission,
    pub slots: &'a Slots,
    /// Charged for the bytes that are sent, and for those that are fetched to rebuild from.
    pub throttle: &'a Throttle,
}

impl ObjectReplicator<'_> {
    pub(super) fn skip(&self, why: impl Display) -> PassReport {
        PassReport::skip(format_args!("policy {} is not repaired {why}", self.policy.name))
    }
}
