//! A cluster on loopback. Each node has one device, which holds a replica of everything.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::ensure;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{HashSalt, NameHash};
use spinetail_ring::{Ring, RingDevice, SwiftConf};
use tempfile::TempDir;

use crate::connection::PART_POWER;
use crate::invocation::WORKSPACE;
use crate::{Connection, Process, program, scratch_dir};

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

    /// The kinds that the command line names, or else all.
    pub fn chosen() -> Vec<Self> {
        let all = vec![Self::Fs, Self::Packed, Self::Stock];
        let named: Vec<_> =
            all.iter().copied().filter(|it| std::env::args().any(|arg| arg == it.name())).collect();
        if named.is_empty() { all } else { named }
    }
}

pub struct Cluster {
    pub software: Software,
    /// The address of each node's server of each tier.
    addresses: Vec<[SocketAddr; 3]>,
    cache: SocketAddr,
    proxy: SocketAddr,
    salt: HashSalt,
    root: TempDir,
}

fn spinetail() -> Command {
    Command::new(program())
}

impl Cluster {
    /// Each server gets `options` in its `[DEFAULT]`, and one core or worker unless they say otherwise.
    /// All else that bears on speed has its default.
    pub fn new(software: Software, nodes: usize, options: &str) -> anyhow::Result<Self> {
        let root = scratch_dir()?;
        let sockets = (0..3 * nodes + 2)
            .map(|_| TcpListener::bind("127.0.0.1:0"))
            .collect::<Result<Vec<_>, _>>()?;
        let ports = sockets.iter().map(TcpListener::local_addr).collect::<Result<Vec<_>, _>>()?;
        let engine = if software == Software::Packed { "packed" } else { "fs" };
        let conf = format!(
            "[swift-hash]\nswift_hash_path_suffix = bench\n\
             [storage-policy:0]\nname = gold\ndefault = yes\ndiskfile_module = replication.{engine}\n"
        );
        fs::write(root.path().join("swift.conf"), conf)?;
        let addresses = ports.as_chunks().0.to_vec();
        let salt = SwiftConf::load(root.path())?.salt;
        let cache = ports[3 * nodes];
        let proxy = ports[3 * nodes + 1];
        let cluster = Self { software, addresses, cache, proxy, salt, root };
        for tier in Tier::ALL {
            cluster.write_ring(tier, nodes)?;
            (0..nodes).try_for_each(|node| cluster.configure(node, tier, options))?;
        }
        cluster.configure_proxies().map(|()| cluster)
    }

    /// Replaces a ring with one that has `replicas` of each name.
    pub fn write_ring(&self, tier: Tier, replicas: usize) -> anyhow::Result<Ring> {
        let devices = (0..self.addresses.len())
            .map(|node| RingDevice::new(node as u32, "d", self.address(node, tier).into()));
        let ring = Ring::striped(devices.collect(), PART_POWER, replicas)?;
        ring.save(&self.dir().join(format!("{}.ring.gz", tier.name())))?;
        Ok(ring)
    }

    /// Adds a policy that has the first one's ring, and `options` in its section.
    pub fn add_policy(&self, index: u32, options: &str) -> std::io::Result<()> {
        let conf = self.dir().join("swift.conf");
        let ring = format!("object-{index}.ring.gz");
        let section = format!("[storage-policy:{index}]\nname = p{index}\n{options}\n");
        fs::write(&conf, fs::read_to_string(&conf)? + &section)?;
        fs::copy(self.dir().join("object.ring.gz"), self.dir().join(ring)).map(drop)
    }

    /// Adds policy 1, named `p1`, with 4+2 fragments. The first node has one of them; the others
    /// belong on devices that no server has.
    pub fn add_coded_policy(&self) -> anyhow::Result<()> {
        let engine = if self.software == Software::Packed { "packed" } else { "fs" };
        let options = format!(
            "policy_type = erasure_coding\nec_type = liberasurecode_rs_vand\nec_num_data_fragments = 4\n\
             ec_num_parity_fragments = 2\ndiskfile_module = erasure_coding.{engine}"
        );
        self.add_policy(1, &options)?;
        let absent =
            (1..6).map(|id| RingDevice::new(id, &format!("absent{id}"), self.proxy.into()));
        let devices = [RingDevice::new(0, "d", self.address(0, Tier::Object).into())];
        let ring = Ring::striped(devices.into_iter().chain(absent).collect(), PART_POWER, 6)?;
        Ok(ring.save(&self.dir().join("object-1.ring.gz"))?)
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
    pub fn update_headers(&self, prefix: &str, tier: Tier, name: &str) -> String {
        let host = self.address(0, tier);
        let partition = self.hash(name).partition(PART_POWER);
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

    /// Writes one server's file anew, with other options.
    pub fn configure(&self, node: usize, tier: Tier, options: &str) -> std::io::Result<()> {
        let root = self.dir().display();
        let port = self.address(node, tier).port();
        let name = tier.name();
        fs::create_dir_all(format!("{root}/node{node}/devices/d"))?;
        let usual = [("workers", "0"), ("cores", "1"), ("log_requests", "false")].into_iter();
        let usual = usual.filter(|(key, _)| !options.lines().any(|line| line.starts_with(key)));
        let usual: String = usual.map(|(key, value)| format!("{key} = {value}\n")).collect();
        let text = format!(
            "[DEFAULT]\nbind_ip = 127.0.0.1\nbind_port = {port}\nswift_dir = {root}\n\
             devices = {root}/node{node}/devices\nrecon_cache_path = {root}/node{node}\n\
             user = {}\nmount_check = false\n{usual}{options}\n\
             [pipeline:main]\npipeline = {name}-server\n[app:{name}-server]\nuse = egg:swift#{name}\n\
             [{name}-replicator]\nsync_method = ssync\n[{name}-reaper]\n[{name}-sharder]\n\
             [{name}-updater]\ninterval = 1\n\
             [object-expirer]\ninternal_client_conf_path = {root}/internal-client.conf\n\
             dequeue_from_legacy = true\ninterval = 1\nconcurrency = 16\ntasks_per_second = 0\n\
             [spinetail]\n",
            fs::metadata(self.dir())?.uid(),
        );
        fs::write(self.conf(node, tier), text)
    }

    /// The stock daemons' internal client and the stock proxy are the same pipeline.
    fn configure_proxies(&self) -> anyhow::Result<()> {
        let text = format!(
            "[DEFAULT]\nswift_dir = {}\nmemcache_servers = {}\nbind_ip = 127.0.0.1\nbind_port = {}\n\
             workers = 0\nlog_level = WARNING\n[pipeline:main]\npipeline = catch_errors cache proxy-server\n\
             [app:proxy-server]\nuse = egg:swift#proxy\naccount_autocreate = true\n\
             [filter:cache]\nuse = egg:swift#memcache\n[filter:catch_errors]\nuse = egg:swift#catch_errors\n",
            self.dir().display(),
            self.cache,
            self.proxy.port(),
        );
        Ok(fs::write(self.dir().join("internal-client.conf"), text)?)
    }

    /// Starts memcached, which a stock proxy or internal client needs to reach its full speed.
    pub fn start_memcached(&self) -> anyhow::Result<Process> {
        let mut command = Command::new("memcached");
        command
            .args("-u nobody -l 127.0.0.1 -U 0 -p".split(' '))
            .arg(self.cache.port().to_string());
        Process::start(&mut command, self.dir().join("memcached.log"))?.listening_on(self.cache)
    }

    /// The stock proxy, without authentication, and its address.
    pub fn start_proxy(&self) -> anyhow::Result<(Process, SocketAddr)> {
        let mut command = self.stock("proxy.server")?;
        command.arg(self.dir().join("internal-client.conf")).arg("-v");
        let proxy = Process::start(&mut command, self.dir().join("proxy.log"))?;
        Ok((proxy.listening_on(self.proxy)?, self.proxy))
    }

    fn spawn(&self, command: &mut Command, node: usize, tier: Tier) -> anyhow::Result<Process> {
        Process::start(command.arg(self.conf(node, tier)), self.log(node, tier))
    }

    /// The command for a stock Swift program. It and its workers end when its standard input
    /// closes.
    fn stock(&self, module: &str) -> anyhow::Result<Command> {
        let installed = Command::new(format!("{WORKSPACE}/scripts/install-swift")).output()?;
        ensure!(installed.status.success(), "scripts/install-swift failed");
        let mut command = Command::new(str::from_utf8(&installed.stdout)?.trim_end());
        command.arg(format!("{WORKSPACE}/dataplane/src/cli/dev/stock.py")).arg(self.dir());
        command.arg(format!("swift.{module}")).stdin(Stdio::piped()).process_group(0);
        Ok(command)
    }

    /// Starts a stock server or daemon, such as `replicator`, with its options.
    pub fn start_stock(
        &self,
        node: usize,
        tier: Tier,
        program: &str,
        options: &[&str],
    ) -> anyhow::Result<Process> {
        let package = if tier == Tier::Object { "obj" } else { tier.name() };
        self.spawn(self.stock(&format!("{package}.{program}"))?.args(options), node, tier)
    }

    pub fn serve_with_spinetail(&self, node: usize, tier: Tier) -> anyhow::Result<Process> {
        self.spawn(spinetail().arg("serve"), node, tier)?.listening_on(self.address(node, tier))
    }

    /// One process for all of a node's servers. Its log is the object server's.
    pub fn serve_all(&self, node: usize) -> anyhow::Result<Process> {
        let mut serve = spinetail();
        serve.arg("serve").args([Tier::Account, Tier::Container].map(|it| self.conf(node, it)));
        self.spawn(&mut serve, node, Tier::Object)?.listening_on(self.address(node, Tier::Object))
    }

    pub fn serve(&self, node: usize, tier: Tier) -> anyhow::Result<Process> {
        match self.software {
            Software::Stock => self
                .start_stock(node, tier, "server", &["-v"])?
                .listening_on(self.address(node, tier)),
            _ => self.serve_with_spinetail(node, tier),
        }
    }

    /// Starts `spinetail run JOB` on one of a node's servers.
    pub fn start_job(&self, node: usize, tier: Tier, job: &str) -> anyhow::Result<Process> {
        self.spawn(spinetail().args(["run", job]), node, tier)
    }

    pub fn run_job(&self, node: usize, tier: Tier, job: &str) -> anyhow::Result<()> {
        self.start_job(node, tier, job)?.finish()
    }

    pub fn connect(&self, node: usize, tier: Tier) -> std::io::Result<Connection<'_>> {
        Connection::open(self.address(node, tier), tier, &self.salt)
    }
}
