//! The admin socket, through which commands reach a running node.
//!
//! Each server has one in `recon_cache_path`, open to its owner only. A client sends one line of
//! JSON and gets one back, except that a restore is answered with a line for each object first.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};
use spinetail_repair::PassReport;
use spinetail_runtime::{Tally, Workers, spawn_thread};

use super::{restore, unfence};
use crate::config::{Config, Job, ServerConfig};
use crate::jobs::Dispatcher;
use crate::node::release::{self, Action};
use crate::server::monitoring;
use crate::state::Node;
use crate::telemetry::status::NodeStatus;

/// Room for the status of a node with hundreds of devices.
const MAX_LINE_BYTES: u64 = 32 << 20;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const REPORT_TIMEOUT: Duration = Duration::from_secs(60);
/// After a failure to accept, as when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum AdminRequest {
    Run(Job),
    Device(Action, String),
    /// One device, or all.
    Unfence(Option<String>),
    Status,
    Restore(restore::Request),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum AdminReply {
    Ran {
        done: u64,
        /// This includes one for each of `skipped`, which an older command does not read.
        failed: u64,
        #[serde(default)]
        skipped: BTreeSet<String>,
        #[serde(default)]
        orphans: u64,
    },
    Done,
    Unfenced(Vec<String>),
    Status(Box<NodeStatus>),
    Restoring(restore::Report),
    Refused(String),
}

/// One for each of the server's files, so that a command finds the node by any of them.
fn socket_paths(config: &Config, server: &ServerConfig) -> Vec<PathBuf> {
    let name = |bind: SocketAddr| format!("spinetail-{}-{}.sock", bind.ip(), bind.port());
    server.configured_addresses().map(|bind| config.recon_cache_path.join(name(bind))).collect()
}

/// The error is that of the main file's socket.
fn connect(config: &Config, server: &ServerConfig) -> anyhow::Result<UnixStream> {
    let paths = socket_paths(config, server);
    let connect = |path: &Path| via_short_path(path, |short| UnixStream::connect(short));
    let main = &paths[0];
    let others = &paths[1..];
    connect(main).or_else(|error| {
        others.iter().find_map(|path| connect(path).ok()).ok_or_else(|| {
            anyhow!("can't reach the node at {main:?}: {error}; is `spinetail serve` running with these files, as this user?")
        })
    })
}

/// Gives `act` a short way to `path`, since a socket's address has room for only 107 bytes.
fn via_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let dir = File::open(path.parent().unwrap_or(path))?;
    act(&Path::new("/proc/self/fd")
        .join(dir.as_raw_fd().to_string())
        .join(path.file_name().unwrap_or_default()))
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

fn receive<T: DeserializeOwned>(stream: &UnixStream) -> io::Result<T> {
    receive_next(&mut BufReader::new(stream))
}

fn receive_next<T: DeserializeOwned>(lines: &mut impl BufRead) -> io::Result<T> {
    let mut line = String::new();
    lines.take(MAX_LINE_BYTES).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

/// Removes its sockets when dropped.
pub(crate) struct AdminSockets(Vec<PathBuf>);

impl AdminSockets {
    /// Call this with the servers' ports bound: that shows any socket still there to be stale.
    /// A node without one still serves, so failure is only logged.
    pub(crate) fn listen(node: &Arc<Node>, dispatcher: Dispatcher) -> Self {
        let config = &*node.config();
        let dispatcher = Arc::new(dispatcher);
        let workers = Workers::new("admin");
        let mut paths = Vec::new();
        let wanted = config.servers.iter().flat_map(|server| socket_paths(config, server));
        for path in BTreeSet::from_iter(wanted) {
            let node = node.clone();
            let dispatcher = dispatcher.clone();
            let workers = workers.clone();
            let start = |listener| {
                spawn_thread("admin", move || accept(&listener, &node, &dispatcher, &workers))
            };
            match bind(&path).and_then(start) {
                Ok(_) => paths.push(path),
                Err(error) => tracing::warn!(
                    "`spinetail run` won't work: can't make {path:?}: {error}; set recon_cache_path to a directory of ours"
                ),
            }
        }
        Self(paths)
    }
}

impl Drop for AdminSockets {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| drop(fs::remove_file(path)));
    }
}

fn bind(path: &Path) -> io::Result<UnixListener> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    let _ = fs::remove_file(path);
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    via_short_path(path, |short| socket.bind(&SockAddr::unix(short)?))?;
    // Nobody can connect before `listen`.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(16)?;
    Ok(socket.into())
}

fn accept(
    listener: &UnixListener,
    node: &Arc<Node>,
    dispatcher: &Arc<Dispatcher>,
    workers: &Workers,
) {
    for stream in listener.incoming() {
        let node = node.clone();
        let dispatcher = dispatcher.clone();
        match stream {
            Ok(stream) => workers.start(move || drop(answer(&stream, &node, &dispatcher))),
            Err(_) => std::thread::sleep(ACCEPT_PAUSE),
        }
    }
}

fn answer(stream: &UnixStream, node: &Arc<Node>, dispatcher: &Dispatcher) -> io::Result<()> {
    stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    let answer = match receive(stream) {
        Ok(AdminRequest::Run(job)) => match dispatcher.run(job) {
            Some(report) => {
                let Tally { done, failed } = report.tally();
                AdminReply::Ran { done, failed, skipped: report.skipped, orphans: report.orphans }
            }
            None => AdminReply::Refused("it stopped before the pass was over".into()),
        },
        Ok(AdminRequest::Device(action, name)) => release::act(node, action, &name)
            .map_or_else(AdminReply::Refused, |()| AdminReply::Done),
        Ok(AdminRequest::Unfence(name)) => unfence::lift(node, name.as_deref())
            .map_or_else(AdminReply::Refused, AdminReply::Unfenced),
        Ok(AdminRequest::Status) => AdminReply::Status(monitoring::status::gather(node).into()),
        Ok(AdminRequest::Restore(request)) => {
            // A command that is suspended must not keep the devices open for good.
            stream.set_write_timeout(Some(REPORT_TIMEOUT))?;
            let mut is_connected = true;
            let outcome = restore::restore(node, &request, &mut |report| {
                is_connected = send(stream, &AdminReply::Restoring(report)).is_ok();
                is_connected
            });
            match outcome {
                _ if !is_connected => return Ok(()),
                Ok(()) => AdminReply::Done,
                Err(error) => AdminReply::Refused(error.to_string()),
            }
        }
        Err(error) => AdminReply::Refused(format!("it may be an older spinetail: {error}")),
    };
    send(stream, &answer)
}

/// Asks each process that serves one of these servers. `action_name` completes "the node did not".
fn ask(
    config: &Config,
    request: &AdminRequest,
    action_name: &str,
) -> anyhow::Result<Vec<AdminReply>> {
    let mut asked = Vec::new();
    let mut replies = Vec::new();
    for server in &config.servers {
        let stream = connect(config, server)?;
        let process = rustix::net::sockopt::socket_peercred(&stream).ok().map(|peer| peer.pid);
        if asked.contains(&process) {
            continue;
        }
        asked.push(process);
        stream
            .set_read_timeout(matches!(request, AdminRequest::Status).then_some(REQUEST_TIMEOUT))?;
        match send(&stream, request).and_then(|()| receive(&stream)) {
            Ok(AdminReply::Refused(why)) => bail!("the node did not {action_name}: {why}"),
            Ok(answer) => replies.push(answer),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => bail!(
                "the node did not {action_name} within {REQUEST_TIMEOUT:?}; is its process suspended?"
            ),
            Err(error) => bail!("the node stopped before it could {action_name}: {error}"),
        }
    }
    Ok(replies)
}

/// Has each of those processes make a pass of `job`.
pub fn run_job(config: &Config, job: Job) -> anyhow::Result<PassReport> {
    let report = |answer| match answer {
        AdminReply::Ran { done, failed, skipped, orphans } => {
            let failed = failed.saturating_sub(skipped.len() as u64);
            PassReport { items: Tally { done, failed }, skipped, orphans }
        }
        _ => PassReport::default(),
    };
    Ok(ask(config, &AdminRequest::Run(job), &format!("run {job}"))?.into_iter().map(report).sum())
}

/// The status of each of those processes.
pub fn status(config: &Config) -> anyhow::Result<Vec<NodeStatus>> {
    let status =
        |answer| if let AdminReply::Status(status) = answer { Some(*status) } else { None };
    Ok(ask(config, &AdminRequest::Status, "tell its status")?
        .into_iter()
        .filter_map(status)
        .collect())
}

/// Returns the devices that were fenced.
pub fn unfence(config: &Config, device: Option<String>) -> anyhow::Result<Vec<String>> {
    let names = |answer| if let AdminReply::Unfenced(names) = answer { names } else { Vec::new() };
    Ok(ask(config, &AdminRequest::Unfence(device), "unfence")?
        .into_iter()
        .flat_map(names)
        .collect())
}

/// Has the process that runs `server` restore objects. Returns false if it can't be reached.
pub fn restore(
    config: &Config,
    server: &ServerConfig,
    request: restore::Request,
    show: &mut dyn FnMut(restore::Report) -> bool,
) -> anyhow::Result<bool> {
    let Ok(stream) = connect(config, server) else { return Ok(false) };
    let stopped =
        |error| anyhow!("the node stopped before it was through: {error}; run this again");
    send(&stream, &AdminRequest::Restore(request)).map_err(stopped)?;
    let mut lines = BufReader::new(&stream);
    loop {
        match receive_next(&mut lines).map_err(stopped)? {
            AdminReply::Restoring(report) => _ = show(report),
            AdminReply::Refused(why) => bail!("the node did not restore anything: {why}"),
            _ => return Ok(true),
        }
    }
}

pub fn act_on_device(config: &Config, action: Action, name: &str) -> anyhow::Result<()> {
    ask(config, &AdminRequest::Device(action, name.into()), &format!("finish with {name}"))
        .map(drop)
}
