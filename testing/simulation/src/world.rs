//! Implements the runtime's `World` with the simulator's hosts.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use rustix::io::Errno;
use spinetail_runtime::disk::Space;
use spinetail_runtime::net::Connection;
use spinetail_runtime::simulation::{self, Task, Wire, World};
use spinetail_simulator::{Host, Process, net, tasks, threads};

const DISK_BYTES: u64 = 1 << 30;

/// Runs `main` on host 0, which has the true time and never crashes. Its disk is in `directory`.
pub(crate) fn run(directory: PathBuf, main: impl Future<Output = ()> + 'static) {
    simulation::enter(&Simulated);
    let (done, is_done) = spinetail_runtime::oneshot();
    let main = async move {
        main.await;
        _ = done.send(());
    };
    tasks::spawn(Some(Host::new(0, directory).boot()), Box::pin(main));
    tasks::run(is_done, simulation::tick).unwrap();
}

pub(crate) fn accept(stream: net::Stream, timeout: Duration) -> Connection {
    simulation::accept(Box::new(Stream(stream)), timeout)
}

fn process() -> Process {
    Process::current().expect("only a process has a disk")
}

struct Simulated;

impl World for Simulated {
    fn spawn(&self, task: Task) {
        tasks::spawn(Process::current(), task);
    }

    fn spawn_shared(&self, task: Task) {
        tasks::spawn(None, task);
    }

    fn run_blocking(&self, job: Box<dyn FnOnce()>) {
        tasks::run_blocking(job);
    }

    fn start_thread(&self, body: Box<dyn FnOnce()>) {
        threads::start(body);
    }

    fn block_on(&self, wait: Task) {
        threads::block_on(wait);
    }

    fn connect(
        &self,
        address: SocketAddr,
        timeout: Duration,
    ) -> LocalBoxFuture<'static, io::Result<Box<dyn Wire>>> {
        Box::pin(async move { Ok(Box::new(Stream(net::connect(address, timeout).await?)) as _) })
    }

    fn space(&self) -> Space {
        let host = process().host;
        // The longest objects fit in the packed volumes of the larger disks, and get extents on the others.
        let total_bytes = if host.number.is_multiple_of(2) { DISK_BYTES } else { 4 * DISK_BYTES };
        Space { free_bytes: host.faults.get().free_bytes.unwrap_or(total_bytes / 2), total_bytes }
    }

    fn allocate(&self, file: &File, range: Range<u64>) -> Result<(), Errno> {
        process().allocate(file, range.end)
    }

    fn sync_file_system(&self) -> io::Result<()> {
        process().sync_file_system()
    }
}

struct Stream(net::Stream);

impl Wire for Stream {
    fn send(&self, bytes: Bytes) {
        self.0.send(bytes);
    }

    fn receive(&self, limit: usize, timeout: Duration) -> LocalBoxFuture<'_, io::Result<Bytes>> {
        Box::pin(self.0.receive(limit, timeout))
    }

    fn stop_sending(&self) {
        self.0.stop_sending();
    }

    fn is_quiet(&self) -> bool {
        self.0.is_quiet()
    }
}
