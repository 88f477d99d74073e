//! Fake hosts for the simulation: a seeded scheduler, clocks, disks and a network.
//!
//! All of it lives on the one thread that [`simulate`] starts. Every choice there comes from the
//! seed, so a run can be repeated exactly. The crate knows nothing of Swift or of spinetail.
//!
//! A program that links it has some of the C library's functions replaced: see `c_library`.

mod c_library;
pub mod clock;
mod disk;
mod host;
pub mod net;
pub mod random;
pub mod record;
pub mod tasks;
pub mod threads;

pub use host::{Crash, DiskFaults, Host, Process};

/// Unoptimised futures are large, and pass through the stack.
const STACK_BYTES: usize = 64 << 20;

/// Runs `body` on a thread of its own, whose time and randomness are simulated.
pub fn simulate<T: Send>(seed: u64, body: impl FnOnce() -> T + Send) -> std::thread::Result<T> {
    std::thread::scope(|scope| {
        let thread =
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || {
                random::seed(seed);
                let outcome = c_library::with_fakes(body);
                tasks::forget_all();
                net::forget_all();
                outcome
            });
        thread.expect("a thread can be started").join()
    })
}
