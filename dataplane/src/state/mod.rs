//! What the node and each core hold: settings, rings, open devices and counters.

pub mod addresses;
mod core;
mod core_devices;
mod host_names;
mod local_arc;
mod node;
mod object_repair;
mod peer_rings;
pub(crate) mod queues;
mod realms;
mod ring_members;

pub use self::core::Core;
pub use self::local_arc::LocalArc;
pub use self::node::Node;
pub use self::peer_rings::PeerRings;
pub(crate) use self::realms::read_realms;
