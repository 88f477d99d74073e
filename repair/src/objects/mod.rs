//! The replicator and the reconstructor: they push one device's objects to the peers that should
//! have them, over ssync.
//!
//! A pass is planned as errands, each for one partition and one peer. Every peer has its own lane
//! of errands, so one that stalls holds up no other. A handoff is removed in a step of its own,
//! once its homes have answered a second offer by wanting nothing.

mod admission;
mod batches;
mod cargo;
mod parcel;
mod pass;
mod peer;
mod plan;
mod rebuild;
mod revert;
mod sender;
mod session;
mod slots;
mod sources;
mod sweep;
mod sync;
mod wants;

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use spinetail_client::Pool;
use spinetail_protocol::{DeviceName, NameHash, Timestamp};
use spinetail_ring::{Policy, RingDevice, RingId, Rings};
use spinetail_runtime::Tally;
use spinetail_runtime::clock::Throttle;
use spinetail_store::Engine;

pub use self::admission::{Admission, Admitted, Shelf};
use self::pass::Pass;
pub use self::rebuild::Code;
pub use self::slots::{Lease, Slots};
pub use self::sweep::SWEEPS_PER_RECLAIM_AGE;
pub use self::wants::wanted;
#[cfg(feature = "fuzzing")]
pub(crate) use self::{session::read_section, sync::parse_hashes};

/// A pass starts over when its ring changes, but not without end.
const MAX_RINGS_PER_PASS: usize = 3;

/// When a device that holds handoffs attends to the partitions for which it is a primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PrimaryWork {
    /// For each peer, after the handoffs that go to that peer.
    Always,
    /// Swift's `handoffs_first`.
    OnceHandoffsAreHome,
    /// Swift's `handoffs_only`.
    Never,
}

/// The options of `[object-replicator]` or `[object-reconstructor]` that shape a pass.
#[derive(Clone, Debug)]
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
    /// The time since the last pass, which decides whose turn it is to be swept.
    pub elapsed: Range<Timestamp>,
    pub admission: &'a Admission,
    pub slots: &'a Slots,
    /// Charged for the bytes that are sent, and for those that are fetched to rebuild from.
    pub throttle: &'a Throttle,
}

impl ObjectReplicator<'_> {
    /// One pass. It counts the objects that were sent and the handoffs that were removed.
    pub async fn run(&self) -> Tally {
        let mut tally = Tally::default();
        for _ in 0..MAX_RINGS_PER_PASS {
            let partitions = match self.engine.partitions().await {
                Ok(partitions) if partitions.is_empty() => break,
                Ok(partitions) => partitions,
                Err(error) => return tally + Tally::failure(error),
            };
            let ring = match self.rings.ring(RingId::Object(self.policy.index)) {
                Ok(ring) => ring,
                Err(error) => return tally + Tally::failure(error),
            };
            if ring.next_part_power().is_some() {
                let name = &self.policy.name;
                tracing::warn!("policy {name} is not repaired while its partition power is raised");
                break;
            }
            let pass = Pass::new(self, &ring);
            tally += pass.run(partitions).await;
            if pass.ring_is_current() {
                break;
            }
        }
        tally
    }
}
