//! From stock Swift to spinetail and back.

mod backfill;
mod expirer;
mod export;
mod import;
mod mixed;
mod part_power;
mod shards;
pub(crate) mod workload;

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use spinetail_protocol::constraints::Tier;

use crate::harness::{
    Cluster, Node, Port, Process, Request, Software, UNTHROTTLED, files_below, spinetail,
    stock_launcher, wait_until,
};

const EXPIRE_AT: &str = "X-Backend-Spinetail-Expire-At";
pub(crate) const LISTINGS: [Tier; 2] = [Tier::Account, Tier::Container];

/// A stock program's module and arguments.
type Program = Vec<String>;

fn program(words: &str, path: &Path) -> Program {
    words.split(' ').map(|word| word.replace("{}", path.to_str().unwrap())).collect()
}

pub(crate) fn daemon(node: &Node, tier: Tier, name: &str) -> Program {
    let package = if tier == Tier::Object { "obj" } else { tier.name() };
    program(&format!("swift.{package}.{name} {{}} --once --verbose"), &node.conf(tier))
}

/// Runs stock programs in turn, under the `swift.conf` in `swift_dir`. Returns what they printed.
pub(crate) fn run_stock(swift_dir: &Path, programs: impl IntoIterator<Item = Program>) -> String {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut chain = stock_launcher(swift_dir);
    chain.env("PYTHONPATH", root.join("tests/cluster/takeover")).arg("chain");
    let programs = Vec::from_iter(programs);
    chain.args(programs.iter().map(|words| serde_json::to_string(words).unwrap()));
    let mut process =
        Process::spawn(&mut chain, swift_dir.join(format!("{}.log", fastrand::u64(..))));
    // Each program gets the whole of a test's patience.
    for finished in 1..=programs.len() {
        wait_until("a stock program ends", || {
            let log = process.log();
            let statuses: Vec<_> = log.split("] exited with ").skip(1).collect();
            assert!(statuses.iter().all(|it| !it.starts_with(['-', '1', '2'])), "it failed");
            statuses.len() >= finished
        });
    }
    assert!(process.await_exit().success());
    process.log()
}

/// One of the actions in `databases.py`.
pub(crate) fn databases(cluster: &Cluster, action: &str, device: &Path) -> String {
    run_stock(cluster.swift_dir(), [program(&format!("databases {action} {{}}"), device)])
}

fn ring_builder(cluster: &Cluster, ring: &str, words: &str) -> Program {
    let builder = cluster.swift_dir().join(format!("{ring}.builder"));
    program(&format!("swift.cli.ringbuilder {{}} {words}"), &builder)
}

/// Has Swift's builder replace the rings, with `devices` dealt out and a zone for each node.
pub(crate) fn build_rings(cluster: &Cluster, devices: usize, rings: &[(&str, Tier, usize)]) {
    let build = |&(ring, tier, replicas): &(&str, Tier, usize)| {
        let mut add = "add".to_owned();
        for (id, (zone, node)) in (0..devices).zip(cluster.nodes.iter().enumerate().cycle()) {
            fs::create_dir_all(node.devices.join(format!("d{id}"))).unwrap();
            write!(add, " r1z{zone}-{}/d{id} 1", node.address(tier)).unwrap();
        }
        [&format!("create 3 {replicas} 0"), &add, "set_overload 1", "rebalance --seed 1"]
            .map(|words| ring_builder(cluster, ring, words))
    };
    run_stock(cluster.swift_dir(), rings.iter().flat_map(build));
}

pub(crate) fn begin(node: &Node, command: &str) -> Process {
    let log = node.devices.with_file_name(format!("{command}-command.log"));
    Process::spawn(spinetail().arg(command).args(Tier::ALL.map(|tier| node.conf(tier))), log)
}

/// Runs `spinetail COMMAND` on a node's files, insists on an exit code, and returns the output.
#[track_caller]
pub(crate) fn command(node: &Node, command: &str, code: i32) -> String {
    let mut process = begin(node, command);
    assert_eq!(process.await_exit().code(), Some(code), "{command}");
    process.log()
}

#[track_caller]
pub(crate) fn backfill(cluster: &Cluster, options: &[&str], code: i32) -> String {
    let mut command = spinetail();
    command.args(["backfill-expiry", "--swift-dir"]).arg(cluster.swift_dir()).args(options);
    let mut process = Process::spawn(&mut command, cluster.swift_dir().join("backfill.log"));
    assert_eq!(process.await_exit().code(), Some(code));
    process.log()
}

#[track_caller]
fn assert_mentions(text: &str, phrases: &[&str]) {
    phrases.iter().for_each(|phrase| assert!(text.contains(phrase), "no {phrase:?} in {text}"));
}

pub(crate) fn serve(node: &mut Node, tiers: &[Tier], software: Software) {
    node.software = tiers.iter().map(|&tier| (tier, software)).collect();
    node.restart();
}

/// One node that has its files and runs nothing, and its first device.
pub(crate) fn idle_node() -> (Cluster, PathBuf) {
    let mut cluster = Cluster::stopped(1);
    serve(&mut cluster.nodes[0], &[], Software::Stock);
    let device = cluster.nodes[0].devices.join("d0");
    (cluster, device)
}

/// A request for a name in the partition where `databases.py` puts all of them.
pub(crate) fn on_device(cluster: &Cluster, device: &str, method: &str, name: &str) -> Request {
    let tier = if name.contains('/') { Tier::Container } else { Tier::Account };
    let request =
        Request::new(cluster.nodes[0].address(tier), method, &format!("/{device}/0/{name}"));
    request
        .header("X-Timestamp", cluster.timestamp())
        .header("X-Backend-Allow-Reserved-Names", "true")
}

fn row(request: Request) -> Request {
    request.header("X-Size", 3).header("X-Content-Type", "text/plain").header("X-Etag", "e")
}

/// All that the first device tells of each listing.
fn views(cluster: &Cluster, names: &[&str]) -> Vec<String> {
    let view = |name: &&str| {
        let reply = on_device(cluster, "d0", "GET", name).query("format=json").send();
        let headers = "Timestamp PUT-Timestamp Backend-Delete-Timestamp Backend-Status-Changed-At \
            Container-Object-Count Container-Bytes-Used Container-Read Backend-Storage-Policy-Index \
            Account-Status Account-Meta-Word Account-Container-Count Account-Bytes-Used \
            Account-Storage-Policy-Coded-Object-Count";
        let headers: Vec<_> =
            headers.split(' ').map(|it| reply.header(&format!("X-{it}"))).collect();
        let rows = serde_json::from_slice::<serde_json::Value>(&reply.body).unwrap_or_default();
        format!("{name} {} {headers:?} {rows}", reply.status)
    };
    names.iter().map(view).collect()
}

/// Of every file below `directory`.
fn set_modified(directory: &Path, secs: u64) {
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(secs);
    for path in files_below(directory) {
        fs::File::open(path).unwrap().set_modified(time).unwrap();
    }
}

/// The stock expirer takes it as its own file, too.
pub(crate) fn write_internal_client_conf(swift_dir: &Path) -> PathBuf {
    let conf = swift_dir.join("object-expirer.conf");
    let directory = swift_dir.display();
    let text = format!(
        "[DEFAULT]\nswift_dir = {directory}\nrecon_cache_path = {directory}\nnode_timeout = 30\n\
         conn_timeout = 30\npost_quorum_timeout = 30\n[object-expirer]\n\
         [pipeline:main]\npipeline = proxy-server\n[app:proxy-server]\nuse = egg:swift#proxy\n"
    );
    fs::write(&conf, text).unwrap();
    conf
}

pub(crate) fn stock_expirer(swift_dir: &Path) {
    let conf = write_internal_client_conf(swift_dir);
    run_stock(swift_dir, [program("swift.obj.expirer {} --once --verbose", &conf)]);
}

pub(crate) fn stop(node: &mut Node) {
    node.process().terminate();
    assert!(node.process().await_exit().success());
}

fn snapshot(directory: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut files = files_below(directory);
    files.sort();
    files.into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

/// Stands for every node's rsync daemon, to which their replicators send from their next start on.
pub(crate) struct Rsync {
    _process: Process,
    _port: Port,
}

impl Rsync {
    pub(crate) fn start(cluster: &mut Cluster) -> Self {
        let port = Port::reserve();
        let conf = cluster.swift_dir().join("rsyncd.conf");
        let mut text = "use chroot = no\nread only = no\nreverse lookup = no\n".to_owned();
        if rustix::process::getuid().is_root() {
            text += "uid = 0\ngid = 0\n";
        }
        for node in &mut cluster.nodes {
            for tier in LISTINGS {
                writeln!(
                    text,
                    "[{}]\npath = {}",
                    node.address(tier).port(),
                    node.devices.display()
                )
                .unwrap();
            }
            node.options +=
                &format!("\nrsync_module = rsync://{}/{{replication_port}}", port.address());
        }
        fs::write(&conf, text).unwrap();
        let mut daemon = Command::new("rsync");
        daemon.args([
            "--daemon",
            "--no-detach",
            "--address=127.0.0.1",
            "--log-file=/dev/stderr",
            "--config",
        ]);
        daemon.arg(&conf).arg(format!("--port={}", port.address().port()));
        let mut process = Process::spawn(&mut daemon, conf.with_extension("log"));
        process.await_state("rsync listens", |_| port.is_listening());
        Self { _process: process, _port: port }
    }
}
