//! What a simulation implements, and which simulation a thread belongs to.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use rustix::io::Errno;

use crate::space::Space;

pub type Task = LocalBoxFuture<'static, ()>;

/// The simulation's replacement for the executor, the threads and the kernel. It runs everything on
/// one thread.
pub trait World {
    fn spawn(&self, task: Task);

    /// For a task that serves the thread's own state, which all simulated nodes share.
    fn spawn_shared(&self, task: Task);

    /// Runs a call that may wait for the disk, at some later time.
    fn run_blocking(&self, job: Box<dyn FnOnce()>);

    /// Returns once `body` has ended, or has called [`Self::block_on`].
    fn start_thread(&self, body: Box<dyn FnOnce()>);

    /// Suspends the calling body of [`Self::start_thread`].
    fn block_on(&self, wait: Task);

    fn connect(
        &self,
        address: SocketAddr,
        timeout: Duration,
    ) -> LocalBoxFuture<'static, io::Result<Box<dyn Wire>>>;

    // A simulation intercepts other file calls in the C library. These three bypass it.
    fn space(&self) -> Space;
    fn allocate(&self, file: &File, range: Range<u64>) -> Result<(), Errno>;
    fn sync_file_system(&self) -> io::Result<()>;
}

/// One end of a connection. Dropping it closes it.
pub trait Wire {
    /// Never waits. A failure shows when receiving.
    fn send(&self, bytes: Bytes);

    /// Up to `limit` bytes, and none once the peer has stopped sending.
    fn receive(&self, limit: usize, timeout: Duration) -> LocalBoxFuture<'_, io::Result<Bytes>>;

    fn stop_sending(&self);

    /// Whether nothing has arrived, not even the peer's close.
    fn is_quiet(&self) -> bool;
}

thread_local! {
    static WORLD: Cell<Option<&'static dyn World>> = const { Cell::new(None) };
}

/// Puts this thread in `world` for good.
pub fn enter(world: &'static dyn World) {
    WORLD.set(Some(world));
}

pub(crate) fn world() -> Option<&'static dyn World> {
    WORLD.get()
}
