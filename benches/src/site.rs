//! Nodes on loopback, each with one device that holds a replica of everything.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{HashSalt, NameHash};
use spinetail_ring::{Ring, RingDevice, SwiftConf};
use tempfile::TempDir;

use crate::Connection;

const WORKSPACE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
pub(crate) const PART_POWER: u8 = 7;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Software {
    Fs,
    Packed,
    Stock,
}

impl Software {
    pub fn name(self) -> &'static str {
        ["fs", "packed", "stock"][self as usize]
    }

    /// Those that the command line names, or else all.
    pub fn chosen() -> Vec<Self> {
        let all = vec![Self::Fs, Self::Packed, Self::Stock];
        let named: Vec<_> =
            all.iter().copied().filter(|it| std::env::args().any(|arg| arg == it.name())).collect();
        if named.is_empty() { all } else { named }
    }
}

pub struct Site {
    pub software: Software,
    /// For each node, by tier.
    addresses: Vec<[SocketAddr; 3]>,
    cache: SocketAddr,
    salt: HashSalt,
    root: TempDir,
}

/// Killed when dropped.
pub struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

impl Process {
    pub fn peak_memory_bytes(&self) -> anyhow::Result<u64> {
        self.memory_bytes("VmHWM:")
    }

    /// Without mapped files, which are the kernel's cache.
    pub fn heap_bytes(&self) -> anyhow::Result<u64> {
        self.memory_bytes("RssAnon:")
    }

    pub fn descriptors(&self) -> anyhow::Result<u64> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.0.id()))?.count() as u64)
    }

    fn memory_bytes(&self, field: &str) -> anyhow::Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .context("the process has exited")?;
        Ok(line.trim_end_matches("kB").trim().parse::<u64>()? << 10)
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        // A stock program ends when its input closes, which waiting for it would do.
        let _input = self.0.stdin.take();
        ensure!(self.0.wait()?.success(), "a pass failed");
        Ok(())
    }
}

/// `$SPINETAIL`, from the workspace's root, or else the release build.
pub fn program() -> PathBuf {
    Path::new(WORKSPACE)
        .join(std::env::var_os("SPINETAIL").unwrap_or("target/release/spinetail".into()))
}

/// The numbers on the command line, and `defaults` for those that are left out.
pub fn numbers<const N: usize>(defaults: [f64; N]) -> [f64; N] {
    let mut given = std::env::args().filter_map(|it| it.parse().ok());
    defaults.map(|default| given.next().unwrap_or(default))
}

fn spinetail() -> Command {
    Command::new(program())
}

impl Site {
    /// Each server gets one core, and `options` in its `[DEFAULT]`. All else that bears on speed has its default.
    pub fn new(software: Software, nodes: usize, options: &str) -> anyhow::Result<Self> {
        fs::create_dir_all(format!("{WORKSPACE}/target/tmp"))?;
        let root = tempfile::tempdir_in(format!("{WORKSPACE}/target/tmp"))?;
        let sockets = (0..=3 * nodes)
            .map(|_| TcpListener::bind("127.0.0.1:0"))
            .collect::<Result<Vec<_>, _>>()?;
        let ports = sockets.iter().map(TcpListener::local_addr).collect::<Result<Vec<_>, _>>()?;
        let engine = if software == Software::Packed { "packed" } else { "fs" };
        let conf = format!(
            "[swift-hash]\nswift_hash_path_suffix = bench\n\
             [storage-policy:0]\nname = gold\ndefault = yes\ndiskfile_module = replication.{engine}\n"
        );
        fs::write(root.path().join("swift.conf"), conf)?;
        let (addresses, salt) = (ports.as_chunks().0.to_vec(), SwiftConf::load(root.path())?.salt);
        let site = Self { software, addresses, cache: ports[3 * nodes], salt, root };
        for tier in Tier::ALL {
            let devices = (0..nodes)
                .map(|node| RingDevice::new(node as u32, "d", site.address(node, tier).into()));
            Ring::striped(devices.collect(), PART_POWER, nodes)?
                .save(&site.dir().join(format!("{}.ring.gz", tier.name())))?;
            (0..nodes).try_for_each(|node| site.configure(node, tier, options))?;
        }
        site.configure_internal_client().map(|()| site)
    }

    /// Adds a policy that has the first one's ring, and `options` in its section.
    pub fn add_policy(&self, index: u32, options: &str) -> std::io::Result<()> {
        let (conf, ring) = (self.dir().join("swift.conf"), format!("object-{index}.ring.gz"));
        let section = format!("[storage-policy:{index}]\nname = p{index}\n{options}\n");
        fs::write(&conf, fs::read_to_string(&conf)? + &section)?;
        fs::copy(self.dir().join("object.ring.gz"), self.dir().join(ring)).map(drop)
    }

    pub fn dir(&self) -> &Path {
        self.root.path()
    }

    pub fn hash(&self, name: &str) -> NameHash {
        self.salt.hash(&[name])
    }

    pub fn address(&self, node: usize, tier: Tier) -> SocketAddr {
        self.addresses[node][tier as usize]
    }

    /// The headers, such as `X-Container-Host`, that send an update for `name` to the first node.
    pub fn route(&self, prefix: &str, tier: Tier, name: &str) -> String {
        let (host, partition) = (self.address(0, tier), self.hash(name).partition(PART_POWER));
        format!(
            "{prefix}-Host: {host}\r\n{prefix}-Device: d\r\n{prefix}-Partition: {partition}\r\n"
        )
    }

    fn conf(&self, node: usize, tier: Tier) -> PathBuf {
        self.dir().join(format!("node{node}/{}.conf", tier.name()))
    }

    /// What that server and its daemons have printed.
    pub fn log(&self, node: usize, tier: Tier) -> PathBuf {
        self.conf(node, tier).with_extension("log")
    }

    fn configure(&self, node: usize, tier: Tier, options: &str) -> std::io::Result<()> {
        let (root, port, name) =
            (self.dir().display(), self.address(node, tier).port(), tier.name());
        fs::create_dir_all(format!("{root}/node{node}/devices/d"))?;
        let text = format!(
            "[DEFAULT]\nbind_ip = 127.0.0.1\nbind_port = {port}\nworkers = 0\nswift_dir = {root}\n\
             devices = {root}/node{node}/devices\nrecon_cache_path = {root}/node{node}\n\
             user = {}\nmount_check = false\nlog_requests = {}\n{options}\n\
             [pipeline:main]\npipeline = {name}-server\n[app:{name}-server]\nuse = egg:swift#{name}\n\
             [{name}-replicator]\nsync_method = ssync\n[{name}-reaper]\n[{name}-updater]\ninterval = 1\n\
             [object-expirer]\ninternal_client_conf_path = {root}/internal-client.conf\n\
             dequeue_from_legacy = true\ninterval = 1\nconcurrency = 16\ntasks_per_second = 0\n\
             [spinetail]\ncores = 1\n",
            fs::metadata(self.dir())?.uid(),
            tier == Tier::Container,
        );
        fs::write(self.conf(node, tier), text)
    }

    fn configure_internal_client(&self) -> anyhow::Result<()> {
        let text = format!(
            "[DEFAULT]\nswift_dir = {}\nmemcache_servers = {}\n[pipeline:main]\npipeline = catch_errors cache proxy\n\
             [app:proxy]\nuse = egg:swift#proxy\naccount_autocreate = true\n\
             [filter:cache]\nuse = egg:swift#memcache\n[filter:catch_errors]\nuse = egg:swift#catch_errors\n",
            self.dir().display(),
            self.cache,
        );
        Ok(fs::write(self.dir().join("internal-client.conf"), text)?)
    }

    /// The cache that a stock expirer's internal client needs to be at its best.
    pub fn start_memcached(&self) -> anyhow::Result<Process> {
        let mut command = Command::new("memcached");
        command.args([
            "-u",
            "nobody",
            "-l",
            "127.0.0.1",
            "-U",
            "0",
            "-p",
            &self.cache.port().to_string(),
        ]);
        Ok(Process(command.spawn().context("can't run memcached; install it")?))
    }

    fn spawn(&self, command: &mut Command, node: usize, tier: Tier) -> anyhow::Result<Process> {
        let log = File::options().append(true).create(true).open(self.log(node, tier))?;
        let child = command
            .arg(self.conf(node, tier))
            .stdin(Stdio::piped())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn();
        Ok(Process(child.with_context(|| format!("can't run {command:?}; build it first"))?))
    }

    /// Starts a stock server or daemon, such as `replicator`, with its options.
    pub fn start_stock(
        &self,
        node: usize,
        tier: Tier,
        program: &str,
        options: &[&str],
    ) -> anyhow::Result<Process> {
        let installed = Command::new(format!("{WORKSPACE}/scripts/install-swift")).output()?;
        ensure!(installed.status.success(), "scripts/install-swift failed");
        let package = if tier == Tier::Object { "obj" } else { tier.name() };
        let mut command = Command::new(str::from_utf8(&installed.stdout)?.trim_end());
        command.arg(format!("{WORKSPACE}/dataplane/src/dev/stock.py")).arg(self.dir());
        self.spawn(command.arg(format!("swift.{package}.{program}")).args(options), node, tier)
    }

    fn await_port(&self, mut server: Process, node: usize, tier: Tier) -> anyhow::Result<Process> {
        while self.connect(node, tier).is_err() {
            ensure!(
                server.0.try_wait()?.is_none(),
                "a server has exited:\n{}",
                fs::read_to_string(self.log(node, tier))?
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(server)
    }

    pub fn serve_with_spinetail(&self, node: usize, tier: Tier) -> anyhow::Result<Process> {
        self.await_port(self.spawn(spinetail().arg("serve"), node, tier)?, node, tier)
    }

    /// One process for all of a node's servers. Its log is the object server's.
    pub fn serve_all(&self, node: usize) -> anyhow::Result<Process> {
        let mut serve = spinetail();
        serve.arg("serve").args([Tier::Account, Tier::Container].map(|it| self.conf(node, it)));
        self.await_port(self.spawn(&mut serve, node, Tier::Object)?, node, Tier::Object)
    }

    pub fn serve(&self, node: usize, tier: Tier) -> anyhow::Result<Process> {
        match self.software {
            Software::Stock => {
                self.await_port(self.start_stock(node, tier, "server", &["-v"])?, node, tier)
            }
            _ => self.serve_with_spinetail(node, tier),
        }
    }

    /// Waits for `spinetail run JOB` on one of a node's servers.
    pub fn run(&self, node: usize, tier: Tier, job: &str) -> anyhow::Result<()> {
        self.spawn(spinetail().args(["run", job]), node, tier)?.finish()
    }

    pub fn connect(&self, node: usize, tier: Tier) -> std::io::Result<Connection<'_>> {
        Connection::open(self.address(node, tier), &self.salt)
    }
}
