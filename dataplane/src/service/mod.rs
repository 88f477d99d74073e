//! The node as a service of its host: its ports, its user, restarts, and systemd.

mod inherit;
mod ports;
mod restart;
pub(crate) mod systemd;
pub(crate) mod user;

pub(crate) use inherit::inherited_sockets;
pub(crate) use ports::{Order, Orders, Ports, wanted_addresses};
pub(crate) use restart::{Restart, is_rehearsal};
