//! A node's life: start-up, one executor for each core, and draining on SIGTERM.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, anyhow};
use futures::future::Shared;
use futures::{FutureExt, StreamExt, stream};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use spinetail_index::Fault;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::Rings;
use spinetail_runtime::net;
use spinetail_runtime::{HostError, Receiver, Sender, clock, oneshot, spawn_core, spawn_thread};
use spinetail_store::StoreError;

use crate::admin::AdminSockets;
use crate::config::Config;
use crate::core::Core;
use crate::jobs::{self, Assignment};
use crate::node::Node;
use crate::replication_ports::{Arrivals, ReplicationPorts};
use crate::{http, logging};

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// Time for a request to arrive on a connection that was accepted just before the signal.
const ARRIVAL_GRACE: Duration = Duration::from_millis(100);
const DRAIN_LIMIT: Duration = Duration::from_secs(60);

/// Completes when the node is to stop.
pub(crate) type Stop = Shared<Receiver<()>>;

/// A node that is serving.
pub(crate) struct Running {
    node: Arc<Node>,
    signals: mpsc::Receiver<i32>,
    stop: Sender<()>,
    replication_ports: ReplicationPorts,
    cores: Vec<JoinHandle<Result<(), HostError>>>,
    _admin: AdminSockets,
}

/// Returns once every port accepts requests.
pub(crate) fn start(config: Config) -> anyhow::Result<Running> {
    logging::start(config.log_level)?;
    let signals = watch_signals()?;
    spinetail_runtime::try_block_on(async {})?;
    let rings = Rings::load(&config.swift_dir)?;
    let node = Arc::new(Node::new(config, rings));
    open_drives(&node)?;
    open_indexes(&node)?;
    jobs::warn_of_unsupported_codes(&node);

    let cpus = cpus_to_use(node.config.cores);
    let mut sockets = bind_all(&node.config, cpus.len())?;
    let (mut replication_ports, mut arrivals) = ReplicationPorts::new(cpus.len());
    replication_ports.follow_rings(&node);
    let (dispatcher, mut assignments) = jobs::plan(&node.config, cpus.len());
    let _admin = AdminSockets::listen(&node.config, dispatcher);
    // A quarter of the descriptors is kept for files and for our own connections.
    let max_connections =
        (spinetail_runtime::raise_file_limit().min(1 << 20) as usize * 3 / 4 / cpus.len()).max(1);
    let (stop, stopped) = oneshot();
    let stopped = stopped.shared();
    let mut cores = Vec::new();
    for &cpu in &cpus {
        let (node, stopped) = (node.clone(), stopped.clone());
        let (sockets, assignments) = (sockets.remove(0), assignments.remove(0));
        let arrivals = arrivals.remove(0);
        cores.push(spawn_core(cpu, move || {
            run_core(node, sockets, arrivals, assignments, max_connections, stopped)
        })?);
    }
    for server in &node.config.servers {
        tracing::info!(
            "serving {}s on {} with {} cores",
            server.tier.name(),
            server.bind,
            cpus.len()
        );
    }
    Ok(Running { node, signals, stop, replication_ports, cores, _admin })
}

fn watch_signals() -> anyhow::Result<mpsc::Receiver<i32>> {
    let (mut signals, (sender, receiver)) =
        (Signals::new([SIGTERM, SIGINT, SIGHUP])?, mpsc::sync_channel(8));
    spawn_thread("signals", move || signals.forever().try_for_each(|signal| sender.send(signal)))?;
    Ok(receiver)
}

fn cpus_to_use(wanted: Option<usize>) -> Vec<usize> {
    let mut cpus = spinetail_runtime::allowed_cpus();
    if let Some(wanted) = wanted.filter(|&wanted| wanted > cpus.len()) {
        tracing::warn!("cores = {wanted}, but only {} CPUs are ours to use", cpus.len());
    }
    // Nodes that share a host, and each take only some of it, shouldn't all crowd on CPU 0.
    let first = std::process::id() as usize % cpus.len();
    cpus.rotate_left(first);
    // The default heeds a container's CPU quota too.
    cpus.truncate(
        wanted.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)),
    );
    cpus
}

/// For each core, a socket for each server.
fn bind_all(config: &Config, cores: usize) -> anyhow::Result<Vec<Vec<TcpListener>>> {
    let mut per_core: Vec<_> = (0..cores).map(|_| Vec::new()).collect();
    for server in &config.servers {
        let sockets = net::bind(server.bind, server.backlog, cores).map_err(|error| {
            anyhow!(
                "the {} server can't listen on {}: {error}; check bind_ip and bind_port",
                server.tier.name(),
                server.bind
            )
        })?;
        per_core.iter_mut().zip(sockets).for_each(|(core, socket)| core.push(socket));
    }
    Ok(per_core)
}

/// Opens the drives side by side. A broken one must not keep the others from serving, but data
/// that this configuration would hide stops the start.
fn open_drives(node: &Node) -> anyhow::Result<()> {
    let Some(server) = node.config.server(Tier::Object) else { return Ok(()) };
    let drives = node.drives.all(server);
    std::thread::scope(|scope| {
        let openings: Vec<_> = drives
            .iter()
            .map(|drive| scope.spawn(|| drive.open_objects(server, node.swift())))
            .collect();
        for opening in openings {
            match opening.join().map_err(|_| anyhow!("opening a device panicked"))? {
                Err(error) if error.is_device_fault() || matches!(error, StoreError::Io { .. }) => {
                    tracing::error!("{error}")
                }
                opened => drop(opened?),
            }
        }
        Ok(())
    })
}

/// As [`open_drives`], for listings.
fn open_indexes(node: &Node) -> anyhow::Result<()> {
    let servers = node.config.servers.iter().filter(|server| server.tier != Tier::Object);
    let drives: Vec<_> = servers
        .flat_map(|server| node.drives.all(server).into_iter().map(|drive| (drive, server.tier)))
        .collect();
    std::thread::scope(|scope| {
        let openings: Vec<_> = drives
            .iter()
            .map(|(drive, tier)| scope.spawn(|| drive.open_existing_listings(*tier)))
            .collect();
        for opening in openings {
            match opening.join().map_err(|_| anyhow!("opening an index panicked"))? {
                Err(error) if !matches!(error.fault, Fault::Locked | Fault::TooNew(_)) => {
                    tracing::error!("{error}")
                }
                opened => opened?,
            }
        }
        Ok(())
    })
}

async fn run_core(
    node: Arc<Node>,
    sockets: Vec<TcpListener>,
    arrivals: Arrivals,
    assignments: Vec<Assignment>,
    max_connections: usize,
    stop: Stop,
) {
    let core = Core::new(node);
    assignments.into_iter().for_each(|assignment| assignment.start(&core));
    let configured = stream::iter(core.node.config.servers.iter().cloned().zip(sockets));
    let accept =
        |(server, socket)| http::accept(&core, server, socket, max_connections, stop.clone());
    configured.chain(arrivals.take_until(stop.clone())).for_each_concurrent(None, accept).await;
    core.draining.set(true);
    clock::sleep(ARRIVAL_GRACE).await;
    let drained = async {
        while core.requests.get() > 0 {
            clock::sleep(Duration::from_millis(10)).await;
        }
    };
    if clock::timeout(DRAIN_LIMIT, drained).await.is_none() {
        tracing::warn!("giving up on {} requests after {DRAIN_LIMIT:?}", core.requests.get());
    }
}

impl Running {
    /// Serves until SIGTERM or SIGINT, then finishes the requests under way. A second one ends them.
    pub(crate) fn until_signalled(mut self) -> anyhow::Result<()> {
        while !self.cores.iter().any(JoinHandle::is_finished) {
            match self.signals.recv_timeout(REFRESH_INTERVAL) {
                Ok(SIGHUP) | Err(RecvTimeoutError::Timeout) => self.node.refresh(),
                _ => break,
            }
            self.replication_ports.follow_rings(&self.node);
        }
        tracing::info!("stopping: finishing the requests under way");
        drop(self.stop);
        while !self.cores.iter().all(JoinHandle::is_finished) {
            if matches!(self.signals.recv_timeout(Duration::from_millis(10)), Ok(SIGTERM | SIGINT))
            {
                anyhow::bail!("stopped with requests under way");
            }
        }
        for core in self.cores {
            core.join().ok().context("a core panicked")??;
        }
        self.node.drives.close();
        Ok(())
    }
}
