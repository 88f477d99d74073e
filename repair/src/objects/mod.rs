//! The replicator and the reconstructor: they push one device's objects to the peers that should
//! have them, over ssync.
//!
//! A pass is planned as errands, each for one partition and one peer. Every peer has its own lane
//! of errands, so one that stalls holds up no other. A handoff is removed in a step of its own,
//! once its homes have answered a second offer by wanting nothing.

mod admission;
mod batches;
mod cargo;
mod orphans;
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

use std::fmt::Display;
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

pub use self::admission::{Admission, Admitted, PartitionKey};
pub use self::orphans::{OrphanOptions, RequestNodeCount};
use self::pass::Pass;
pub use self::rebuild::Code;
pub use self::slots::{Lease, Slots};
pub use self::sweep::SWEEPS_PER_RECLAIM_AGE;
pub use self::wants::wanted;
#[cfg(feature = "fuzzing")]
pub(crate) use self::{session::read_section, sync::parse_hashes};
use crate::PassReport;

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
    /// The time since the last pass, which decides whose turn it is to be swept.
    pub elapsed: Range<Timestamp>,
    pub admission: &'a Admission,
    pub slots: &'a Slots,
    /// Charged for the bytes that are sent, and for those that are fetched to rebuild from.
    pub throttle: &'a Throttle,
}

impl ObjectReplicator<'_> {
    /// One pass. It counts the objects that were sent, the handoffs that were removed and the
    /// orphans that were quarantined.
    pub async fn run(&self) -> PassReport {
        let mut report = PassReport::default();
        for _ in 0..MAX_RINGS_PER_PASS {
            let partitions = match self.engine.partitions().await {
                Ok(partitions) if partitions.is_empty() => return report,
                Ok(partitions) => partitions,
                Err(error) => return report + Tally::failure(error),
            };
            let ring = match self.rings.ring(RingId::Object(self.policy.index)) {
                Ok(ring) => ring,
                Err(error) => return report + self.skip(format_args!("without its ring: {error}")),
            };
            if ring.next_part_power().is_some() {
                let why = "while its partition power is being increased; finish or cancel that";
                return report + self.skip(why);
            }
            let pass = Pass::new(self, &ring);
            // A pass that starts over meets the same orphans again.
            report.orphans = 0;
            report += pass.run(partitions).await;
            if pass.ring_is_current() {
                return report;
            }
        }
        report + self.skip("in full, since its ring kept changing during the pass")
    }

    fn skip(&self, why: impl Display) -> PassReport {
        PassReport::skip(format_args!("policy {} is not repaired {why}", self.policy.name))
    }
}
