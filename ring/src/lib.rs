//! Where things live in a Swift cluster: `swift.conf`, its storage policies, and the rings.

mod device;
mod domains;
mod error;
mod file;
mod handoffs;
mod policies;
mod policy;
mod ring;
mod rings;
mod swift_conf;

pub use device::RingDevice;
pub use error::{RingDefect, RingError};
pub use policies::Policies;
pub use policy::{Coding, EngineKind, Policy};
pub use ring::Ring;
pub use rings::{RingId, Rings};
pub use swift_conf::{SwiftConf, read_conf_file};
