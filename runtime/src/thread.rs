//! A thread with one long task, such as an index's writer, and its way of waiting for work.

use std::io;
use std::thread::JoinHandle;

#[cfg(not(feature = "simulation"))]
pub use parking_lot::Condvar;

use crate::memory::{Kind, Reservation, data_limit};
#[cfg(feature = "simulation")]
pub use crate::simulated_condvar::Condvar;

/// The standard library's default stack size.
const STACK_BYTES: usize = 2 << 20;

/// Dropping it waits for the thread to end.
pub struct Thread(Option<JoinHandle<()>>);

impl Thread {
    pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        #[cfg(feature = "simulation")]
        if let Some(world) = crate::world::world() {
            world.start_thread(Box::new(body));
            return Ok(Self(None));
        }
        let mut stack = Reservation::new(Kind::Threads);
        stack.resize_if_room(data_limit::thread_bytes(STACK_BYTES));
        let body = move || {
            let _stack = stack;
            body();
        };
        crate::spawn_thread(name, body).map(|thread| Self(Some(thread)))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}
