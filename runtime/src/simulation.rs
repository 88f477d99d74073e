//! The seam for the simulation: a thread can hand its tasks, blocking jobs and sockets to a
//! [`World`]. Only tests turn the feature on, and threads without a world run as they always do.

use std::time::Duration;

use crate::clock;
use crate::net::{Connection, Socket};
pub use crate::world::{Task, Wire, World, enter};

/// Wakes the timers that are due, and tells how long it is until the next.
pub fn tick() -> Option<Duration> {
    clock::tick();
    clock::until_next_timer()
}

/// The server's end of a connection, with `timeout` for each silence on it.
pub fn accept(wire: Box<dyn Wire>, timeout: Duration) -> Connection {
    Connection::new(Socket::Simulated(wire), timeout)
}
