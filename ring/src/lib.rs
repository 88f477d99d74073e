//! Where things live in a Swift cluster: `swift.conf`, its storage policies, and the rings.

mod file;
mod handoffs;
mod policies;
mod policy;
mod ring;
mod rings;
mod swift_conf;

pub use file::{RingDefect, RingError};
pub use policies::Policies;
pub use policy::{Coding, EngineKind, Policy};
pub use ring::{Ring, RingDevice};
pub use rings::{RingId, Rings};
pub use swift_conf::{SwiftConf, read_conf_file};
