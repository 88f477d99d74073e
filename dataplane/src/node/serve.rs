//! A node's life: start-up, one executor for each core, and what each signal does to it.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fs, io};

use anyhow::Context;
use futures::StreamExt;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;
use spinetail_index::Index;
use spinetail_migrate::Databases;
use spinetail_protocol::Timestamp;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{Rings, SwiftConf};
use spinetail_runtime::{HostError, clock, spawn, spawn_core, spawn_thread};

use crate::config::Config;
use crate::device::{health, health_check};
use crate::jobs::{self, Assignment};
use crate::node::admin::AdminSockets;
use crate::node::memory_limit;
use crate::node::opening::{self, Mode};
use crate::node::service::{
    self, CoreCommand, CoreCommands, Ports, Restart, lmdb_crash, systemd, user,
};
use crate::server::{self, admission};
use crate::state::{Core, Node};
use crate::telemetry::logging::{self, Format};

/// More cores than CPUs are of use only in tests, so a mistyped number is cut to this.
const MAX_CORES_PER_CPU: usize = 4;
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// Time for a request to arrive on a connection that was accepted just before the signal.
const ARRIVAL_GRACE: Duration = Duration::from_millis(100);
/// How long new connections are kept waiting, to see whether the requests under way end.
const RESTART_DRAIN_LIMIT: Duration = Duration::from_millis(400);
const DRAIN_LIMIT: Duration = Duration::from_secs(60);

/// A node that is serving.
pub struct Running {
    node: Arc<Node>,
    signals: mpsc::Receiver<i32>,
    ports: Ports,
    /// The text of `swift.conf` at the start.
    swift_conf: Option<Vec<u8>>,
    cores: Vec<JoinHandle<Result<(), HostError>>>,
    _admin: AdminSockets,
}

/// Returns once every port accepts requests.
pub fn start(config: Config) -> anyhow::Result<Running> {
    let inherited = service::inherited_sockets();
    let log_format = if config.log_json { Format::Json } else { Format::Text };
    logging::start_as(log_format, config.log_level)?;
    log_warnings(&config);
    let signals = watch_signals()?;
    lmdb_crash::watch()?;
    let open_files = spinetail_runtime::raise_file_limit();
    let swift_conf = swift_conf_text(&config);
    let rings = Rings::load(&config.swift_dir)?;
    let node = Arc::new(Node::new(config, rings));
    let config = node.config();
    memory_limit::apply(config.memory_budget);
    memory_limit::warn_if_excessive(config.memory_budget);
    let cpus = cpus_to_use(config.cores);
    let (mut ports, mut commands) = Ports::reserve(&node, cpus.len(), inherited)?;
    user::switch_to(config.user.as_deref())?;
    spinetail_runtime::try_block_on(async {})?;
    if service::is_trial_start() {
        opening::open_devices(&node, Mode::Trial)?;
        std::process::exit(0);
    } else if config.user.is_none() && rustix::process::geteuid().is_root() {
        tracing::warn!("running as root, since no file sets `user` and there is no user swift");
    }
    opening::open_devices(&node, Mode::Serve)?;
    start_health_checks(Arc::downgrade(&node))?;
    jobs::warn_of_unsupported_codes(&node);

    let (dispatcher, mut assignments) = jobs::plan(&config, &cpus);
    let _admin = AdminSockets::listen(&node, dispatcher);
    ports.accept(&node)?;
    // A quarter of the descriptors is kept for files and for our own connections.
    let max_connections = (open_files.min(1 << 20) as usize * 3 / 4 / cpus.len()).max(1);
    let mut cores = Vec::new();
    for &cpu in &cpus {
        let node = node.clone();
        let commands = commands.remove(0);
        let assignments = assignments.remove(0);
        cores
            .push(spawn_core(cpu, move || run_core(node, commands, assignments, max_connections))?);
    }
    ports.announce();
    systemd::notify_ready();
    Ok(Running { node, signals, ports, swift_conf, cores, _admin })
}

/// Checks the health of every device, on a thread that waits for none of them.
fn start_health_checks(node: Weak<Node>) -> io::Result<()> {
    let watch = move || {
        while let Some(node) = node.upgrade() {
            node.devices
                .known()
                .iter()
                .for_each(|device| health_check::start_if_due(device, &node.config()));
            drop(node);
            std::thread::sleep(health::TICK);
        }
    };
    spawn_thread("health", watch).map(drop)
}

/// Tells a later export until when the node's indexes were kept current. This blocks.
fn note_end_of_service(node: &Node, time: Timestamp) {
    for server in node.config().servers.iter().filter(|server| server.tier != Tier::Object) {
        for device in node.devices.all(server) {
            let directory = Index::directory(&device.path, server.tier);
            if device.opened_listings().any(|it| it.path() == directory && it.failure().is_none())
                && let Err(error) = Databases::new(&device.path, server.tier).end_service(time)
            {
                tracing::warn!("{error}");
            }
        }
    }
}

fn log_warnings(config: &Config) {
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}

fn swift_conf_text(config: &Config) -> Option<Vec<u8>> {
    fs::read(config.swift_dir.join("swift.conf")).ok()
}

fn watch_signals() -> anyhow::Result<mpsc::Receiver<i32>> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGUSR2])?;
    let (sender, receiver) = mpsc::sync_channel(8);
    spawn_thread("signals", move || signals.forever().try_for_each(|signal| sender.send(signal)))?;
    Ok(receiver)
}

fn cpus_to_use(wanted: Option<usize>) -> Vec<usize> {
    let mut cpus = spinetail_runtime::allowed_cpus();
    // Nodes that share a host, and each take only some of it, shouldn't all crowd on CPU 0.
    let first = std::process::id() as usize % cpus.len();
    cpus.rotate_left(first);
    // The default follows a container's CPU quota too.
    let count =
        wanted.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let used = count.min(MAX_CORES_PER_CPU * cpus.len());
    if count > cpus.len() {
        let cpu_count = cpus.len();
        tracing::warn!(
            "cores = {count}, but only {cpu_count} CPUs are ours to use; {used} cores will share them"
        );
    }
    cpus.into_iter().cycle().take(used).collect()
}

async fn run_core(
    node: Arc<Node>,
    commands: CoreCommands,
    assignments: Vec<Assignment>,
    max_connections: usize,
) {
    let core = Core::new(node);
    server::answer_own_jobs(&core);
    spawn(core.clone().drop_closing_devices());
    spawn(admission::refuse_while_stalled(core.clone(), max_connections));
    assignments.into_iter().for_each(|assignment| assignment.start(&core));
    let execute = async |command| match command {
        CoreCommand::Accept(server, socket, stop) => {
            core.draining.set(false);
            server::accept(&core, *server, socket, max_connections, stop).await;
        }
        CoreCommand::Drain(answer) => {
            let is_idle = || core.load.requests.get() + core.load.silent_connections.get() == 0;
            let _ = answer.try_send(drain(&core, RESTART_DRAIN_LIMIT, is_idle).await);
        }
    };
    commands.for_each_concurrent(None, execute).await;
    if !drain(&core, DRAIN_LIMIT, || core.load.requests.get() == 0).await {
        tracing::warn!("giving up on {} requests after {DRAIN_LIMIT:?}", core.load.requests.get());
    }
}

/// Returns whether the core became idle within `limit`.
async fn drain(core: &Core, limit: Duration, is_idle: impl Fn() -> bool) -> bool {
    if !core.draining.replace(true) {
        clock::sleep(ARRIVAL_GRACE).await;
    }
    let drained = async {
        while !is_idle() {
            clock::sleep(Duration::from_millis(10)).await;
        }
    };
    clock::timeout(limit, drained).await.is_some()
}

impl Running {
    /// Serves until SIGTERM, SIGINT or a restart, then finishes the requests under way. A second
    /// SIGTERM or SIGINT ends them.
    pub fn until_signalled(mut self) -> anyhow::Result<()> {
        let restart = self.serve();
        let served_until = clock::now();
        let mut sockets = self.ports.into_sockets();
        if restart.is_none() {
            tracing::info!("stopping: finishing the requests under way");
            systemd::notify("STOPPING=1");
            lmdb_crash::exit_from_now_on();
            sockets.clear();
        }
        while !self.cores.iter().all(JoinHandle::is_finished) {
            if matches!(self.signals.recv_timeout(Duration::from_millis(10)), Ok(SIGTERM | SIGINT))
            {
                anyhow::bail!("stopped with requests under way");
            }
        }
        for core in self.cores {
            core.join().ok().context("a core panicked")??;
        }
        note_end_of_service(&self.node, served_until);
        self.node.devices.close();
        drop(self._admin);
        let is_stopped = self.signals.try_iter().any(|signal| matches!(signal, SIGTERM | SIGINT));
        restart.filter(|_| !is_stopped).map_or(Ok(()), |restart| restart.hand_over(&sockets))
    }

    /// Returns when the node is to end, with the restart that is to follow, if any.
    fn serve(&mut self) -> Option<Restart> {
        let mut restart = None;
        let refused = |error: &anyhow::Error| tracing::error!("not restarting: {error}");
        while !self.cores.iter().any(JoinHandle::is_finished) {
            match self.signals.recv_timeout(REFRESH_INTERVAL) {
                Ok(SIGHUP) => self.reload().unwrap_or_else(|error| {
                    tracing::error!("not reloading, so the settings stay as they were: {error}")
                }),
                Ok(SIGUSR1) => restart = Restart::in_place(&self.ports).inspect_err(refused).ok(),
                Ok(SIGUSR2) => restart = Restart::by_systemd().inspect_err(refused).ok(),
                Err(RecvTimeoutError::Timeout) => {}
                _ => break,
            }
            self.node.refresh();
            memory_limit::apply(self.node.config().memory_budget);
            self.ports.follow_rings(&self.node);
            if restart.as_mut().is_some_and(|restart| restart.is_due(&mut self.ports)) {
                return restart;
            }
            self.ports.accept(&self.node).unwrap_or_else(|error| tracing::error!("{error}"));
        }
        None
    }

    fn reload(&mut self) -> anyhow::Result<()> {
        let config = &self.node.config();
        // A new salt takes a restart, but the operator should hear now if that would be refused.
        if SwiftConf::load(&config.swift_dir)?.salt != self.node.swift().salt {
            service::try_start(&self.ports)?;
        }
        let mut reloaded = self.node.live_config.reload()?;
        let config = &self.node.config();
        if swift_conf_text(config) != self.swift_conf {
            reloaded.deferred.push("swift.conf".into());
        }
        for name in reloaded.deferred {
            tracing::warn!("the change to {name} takes a restart");
        }
        if reloaded.has_changed {
            logging::set_level(config.log_level);
            memory_limit::warn_if_excessive(config.memory_budget);
            log_warnings(config);
            // The cores get the new settings along with the sockets.
            self.ports.pause();
            self.ports.accept(&self.node).unwrap_or_else(|error| tracing::error!("{error}"));
            self.node.announce_change();
        }
        let outcome = if reloaded.has_changed { "new settings are in force" } else { "no change" };
        tracing::info!("reloaded: {outcome}");
        Ok(())
    }
}
