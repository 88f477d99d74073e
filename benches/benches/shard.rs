//! Sharding one container beside Swift's sharder, while the container is written and listed.
//!
//! `cargo build --release && cargo bench --bench shard -- [fs] [stock] [ROWS [NODES]]`
//!
//! The container has three replicas, and becomes four shards. Its nodes take turns at a pass until
//! each has dropped its rows, so the time has none of the pauses between passes. Three nodes are
//! Swift's best case: each then has a replica of every shard, and needs no staging copy.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use spinetail_benches::{Cluster, Process, Software, in_parallel, numbers, unix_time};
use spinetail_protocol::constraints::Tier;
use spinetail_ring::Ring;

const REPLICAS: usize = 3;
const ROOT: &str = "a/c";
const ROWS_PER_UPDATE: usize = 5000;
const ROWS_PER_LISTING: usize = 100;
const MAX_PASSES: usize = 600;
const PUT_PAUSE: Duration = Duration::from_millis(20);
const LISTING_PAUSE: Duration = Duration::from_millis(200);
const ETAG: &str = "d41d8cd98f00b204e9800998ecf8427e";

/// What one client met while the container was being sharded.
#[derive(Default)]
struct Requests {
    sent: u64,
    errors: Vec<String>,
    slowest: Duration,
}

/// A cluster whose containers have fewer replicas than it has nodes.
struct Nodes {
    _rsync: Process,
    cluster: Cluster,
    container_ring: Ring,
}

impl Nodes {
    fn primaries(&self, container: &str) -> Vec<usize> {
        let partition = self.container_ring.partition(&self.cluster.hash(container));
        self.container_ring.primaries(partition).iter().map(|device| device.id as usize).collect()
    }

    /// Runs `job`, or its stock `daemon`, once on each of the root's nodes.
    fn run_on_primaries(&self, job: &str, daemon: &str) -> anyhow::Result<()> {
        self.primaries(ROOT)
            .into_iter()
            .try_for_each(|node| run_pass(&self.cluster, node, job, daemon))
    }
}

fn main() -> anyhow::Result<()> {
    let [rows, nodes] = numbers([2e6, 6.0]).map(|number| number as usize);
    ensure!(rows >= 10 * ROWS_PER_LISTING && nodes >= REPLICAS, "too few rows or nodes");
    // The objects' engine has no part in this.
    let kinds = Software::chosen().into_iter().filter(|it| *it != Software::Packed);
    let seconds = kinds.map(|it| run(it, rows, nodes)).collect::<anyhow::Result<Vec<_>>>()?;
    if let [ours, stock] = seconds[..] {
        println!("{:.1} times as fast as stock, on {nodes} nodes", stock / ours);
    }
    Ok(())
}

fn name(number: usize) -> String {
    format!("photos/{number:012}.jpg")
}

/// The daemon through which Swift sends whole databases. It has a module for each node's port.
fn start_rsync(cluster: &Cluster, nodes: usize) -> anyhow::Result<(Process, SocketAddr)> {
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let owner = fs::metadata(cluster.dir())?;
    let mut text = format!(
        "address = 127.0.0.1\nport = {}\nread only = false\nuse chroot = false\n\
         reverse lookup = false\nlog file = /dev/stderr\n",
        address.port()
    );
    if owner.uid() == 0 {
        text += "uid = 0\ngid = 0\n";
    }
    for node in 0..nodes {
        let port = cluster.address(node, Tier::Container).port();
        text += &format!("[{port}]\npath = {}/node{node}/devices\n", cluster.dir().display());
    }
    let conf = cluster.dir().join("rsyncd.conf");
    fs::write(&conf, text)?;
    let mut command = Command::new("rsync");
    command.args(["--daemon", "--no-detach", "--config"]).arg(conf).stdin(Stdio::null());
    let daemon = Process::start(&mut command, cluster.dir().join("rsync.log"))?;
    Ok((daemon.listening_on(address)?, address))
}

fn configure(software: Software, rows: usize, nodes: usize) -> anyhow::Result<Nodes> {
    let cluster = Cluster::new(software, nodes, "background = false")?;
    let (rsync, rsync_address) = start_rsync(&cluster, nodes)?;
    let options = format!(
        "background = false\nauto_shard = true\nshard_container_threshold = {}\n\
         internal_client_conf_path = {}/internal-client.conf\n\
         rsync_module = rsync://{rsync_address}/{{replication_port}}",
        rows / 2,
        cluster.dir().display(),
    );
    (0..nodes).try_for_each(|node| cluster.configure(node, Tier::Container, &options))?;
    let container_ring = cluster.write_ring(Tier::Container, REPLICAS)?;
    Ok(Nodes { _rsync: rsync, cluster, container_ring })
}

fn run_pass(cluster: &Cluster, node: usize, job: &str, daemon: &str) -> anyhow::Result<()> {
    if cluster.software == Software::Stock {
        cluster.start_stock(node, Tier::Container, daemon, &["--once"])?.finish()
    } else {
        cluster.run_job(node, Tier::Container, job)
    }
}

/// Leaves the replicas as they are in a healthy cluster: equal, and known to each other.
fn fill(nodes: &Nodes, rows: usize) -> anyhow::Result<()> {
    let created_at = format!("{:.5}", unix_time());
    let row = |number| {
        json!({"name": name(number), "created_at": created_at, "size": 1, "etag": ETAG,
            "content_type": "image/jpeg", "deleted": 0, "storage_policy_index": 0})
    };
    in_parallel(REPLICAS, |position| {
        let mut server = nodes.cluster.connect(nodes.primaries(ROOT)[position], Tier::Container)?;
        server.request("PUT", ROOT, "", b"")?;
        (0..rows).step_by(ROWS_PER_UPDATE).try_for_each(|first| {
            let page: Value = (first..rows.min(first + ROWS_PER_UPDATE)).map(row).collect();
            server.request("UPDATE", ROOT, "", page.to_string().as_bytes()).map(drop)
        })
    })?;
    nodes.run_on_primaries("replicate", "replicator")
}

/// As an updater sends it, so it follows the root's redirection to a shard.
fn put_row(nodes: &Nodes, position: usize, name: &str) -> anyhow::Result<()> {
    let row = format!("X-Size: 1\r\nX-Content-Type: a/b\r\nX-Etag: {ETAG}\r\n");
    let headers = format!("{row}X-Backend-Accept-Redirect: true\r\n");
    let connect =
        |container| nodes.cluster.connect(nodes.primaries(container)[position], Tier::Container);
    let reply = connect(ROOT)?.send("PUT", &format!("{ROOT}/{name}"), &headers, b"")?;
    let Some(location) = reply.headers.text("Location") else {
        ensure!(reply.status.is_success(), "a row was answered with {}", reply.status);
        return Ok(());
    };
    let shard = location.strip_suffix(name).context("a redirect to another name")?;
    connect(shard.trim_matches('/'))?.request("PUT", &location[1..], &row, b"").map(drop)
}

/// Lists through the stock proxy, and fails if any of the first rows after `after` is missing.
fn check_listing(proxy: SocketAddr, after: usize) -> anyhow::Result<()> {
    let mut stream = TcpStream::connect(proxy)?;
    let query = format!("marker={}&limit={ROWS_PER_LISTING}", name(after));
    write!(stream, "GET /v1/{ROOT}?{query} HTTP/1.0\r\n\r\n")?;
    let mut reply = String::new();
    stream.read_to_string(&mut reply)?;
    let (head, body) = reply.split_once("\r\n\r\n").context("the proxy hung up")?;
    ensure!(head.split(' ').nth(1) == Some("200"), "{}", head.lines().next().unwrap_or(head));
    let listed: Vec<_> = body.lines().collect();
    let first_rows = listed.iter().filter(|it| it.ends_with(".jpg"));
    let is_whole = first_rows.zip(after + 1..).all(|(listed, number)| *listed == name(number));
    ensure!(is_whole && listed.len() == ROWS_PER_LISTING, "rows are missing after {after}");
    Ok(())
}

fn repeat(
    is_over: &AtomicBool,
    pause: Duration,
    request: impl Fn() -> anyhow::Result<()>,
) -> Requests {
    let mut requests = Requests::default();
    while !is_over.load(Ordering::Relaxed) {
        let started = Instant::now();
        requests.errors.extend(request().err().map(|error| error.to_string()));
        requests.slowest = requests.slowest.max(started.elapsed());
        requests.sent += 1;
        thread::sleep(pause);
    }
    requests
}

fn is_sharded(nodes: &Nodes) -> anyhow::Result<bool> {
    for node in nodes.primaries(ROOT) {
        let reply = nodes.cluster.connect(node, Tier::Container)?.request("HEAD", ROOT, "", b"")?;
        if reply.headers.text("X-Backend-Sharding-State") != Some("sharded") {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Returns the seconds that it took, less `idle_pass` for each pass: that is Python's start-up.
fn shard(nodes: &Nodes, idle_pass: Duration) -> anyhow::Result<f64> {
    let mut seconds = 0.0;
    for node in nodes.primaries(ROOT).into_iter().cycle().take(MAX_PASSES) {
        let started = Instant::now();
        run_pass(&nodes.cluster, node, "shard", "sharder")?;
        seconds += started.elapsed().saturating_sub(idle_pass).as_secs_f64();
        if is_sharded(nodes)? {
            return Ok(seconds);
        }
    }
    anyhow::bail!("the container is not sharded after {MAX_PASSES} passes")
}

/// Fails unless every replica of the shards has its rows.
fn check_shards(nodes: &Nodes, rows: usize) -> anyhow::Result<()> {
    for position in 0..REPLICAS {
        let connect =
            |name: &str| nodes.cluster.connect(nodes.primaries(name)[position], Tier::Container);
        let query = format!("{ROOT}?format=json");
        let reply =
            connect(ROOT)?.request("GET", &query, "X-Backend-Record-Type: shard\r\n", b"")?;
        let mut held = 0;
        for range in serde_json::from_slice::<Vec<Value>>(&reply.body)? {
            let shard = range["name"].as_str().context("a range has no name")?;
            let headers = connect(shard)?.request("HEAD", shard, "", b"")?.headers;
            held += headers.parsed::<usize>("X-Container-Object-Count").unwrap_or(0);
        }
        ensure!(held >= rows, "replica {position} of the shards has only {held} rows");
    }
    Ok(())
}

fn largest_heap(servers: &[Process]) -> u64 {
    servers.iter().filter_map(|server| server.heap_bytes().ok()).max().unwrap_or(0)
}

fn run(software: Software, rows: usize, node_count: usize) -> anyhow::Result<f64> {
    let nodes = &configure(software, rows, node_count)?;
    let cluster = &nodes.cluster;
    let serve = |tier| (0..node_count).map(move |node| cluster.serve(node, tier));
    let _accounts = serve(Tier::Account).collect::<anyhow::Result<Vec<_>>>()?;
    let servers = serve(Tier::Container).collect::<anyhow::Result<Vec<_>>>()?;
    let _memcached = cluster.start_memcached()?;
    let (_proxy, proxy) = cluster.start_proxy()?;
    for node in 0..node_count {
        cluster.connect(node, Tier::Account)?.request("PUT", "a", "", b"")?;
    }
    fill(nodes, rows)?;
    let started = Instant::now();
    nodes.run_on_primaries("shard", "sharder")?;
    let idle_pass = started.elapsed() / REPLICAS as u32;
    for node in nodes.primaries(ROOT) {
        let opt_in = "X-Container-Sysmeta-Sharding: True\r\n";
        cluster.connect(node, Tier::Container)?.request("POST", ROOT, opt_in, b"")?;
    }

    let is_over = &AtomicBool::new(false);
    let write = || {
        let name = name(fastrand::usize(..rows)) + ".new";
        (0..REPLICAS).try_for_each(|position| put_row(nodes, position, &name))
    };
    let list = || check_listing(proxy, fastrand::usize(..rows - ROWS_PER_LISTING));
    let mut peak_heap = 0;
    let (seconds, clients) = thread::scope(|scope| {
        let puts = scope.spawn(|| repeat(is_over, PUT_PAUSE, write));
        let listings = scope.spawn(|| repeat(is_over, LISTING_PAUSE, list));
        let sharding = scope.spawn(|| shard(nodes, idle_pass));
        while !sharding.is_finished() {
            peak_heap = peak_heap.max(largest_heap(&servers));
            thread::sleep(Duration::from_millis(50));
        }
        is_over.store(true, Ordering::Relaxed);
        let clients = [("row PUTs", puts), ("listings", listings)]
            .map(|(kind, client)| (kind, client.join().expect("a client panicked")));
        (sharding.join().expect("the passes panicked"), clients)
    });
    let seconds = seconds?;
    match check_shards(nodes, rows) {
        // Swift's sharder may leave a minority to the replicator.
        Err(short) if software == Software::Stock => println!("stock: {short}"),
        checked => checked?,
    }

    print!("{}: {rows} rows in {seconds:.1} s, {:.0}/s", software.name(), rows as f64 / seconds);
    if software != Software::Stock {
        print!(", with at most {} MiB of heap on a node", peak_heap >> 20);
    }
    println!();
    for (kind, Requests { sent, errors, slowest }) in clients {
        println!("  {sent} {kind}, {} errors, the slowest {slowest:.0?}", errors.len());
        if let Some(first) = errors.first() {
            println!("    the first: {first}");
        }
        ensure!(software == Software::Stock || errors.is_empty(), "some {kind} failed");
    }
    if software != Software::Stock {
        let started = Instant::now();
        nodes.run_on_primaries("replicate", "replicator")?;
        println!("  the next replication, which frees the root's space: {:.1?}", started.elapsed());
    }
    Ok(seconds)
}
