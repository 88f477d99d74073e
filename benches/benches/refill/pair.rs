//! Two object servers on loopback, each with one device, in a ring of two replicas.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use spinetail_protocol::HashSalt;
use spinetail_protocol::http::ResponseHead;
use spinetail_ring::{Ring, RingDevice, SwiftConf};
use tempfile::TempDir;

const WORKSPACE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const PART_POWER: u8 = 7;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Software {
    Fs,
    Packed,
    Stock,
}

pub(crate) struct Pair {
    software: Software,
    addresses: [SocketAddr; 2],
    salt: HashSalt,
    root: TempDir,
}

/// Killed when dropped.
pub(crate) struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn spinetail() -> Command {
    Command::new(format!("{WORKSPACE}/target/release/spinetail"))
}

impl Pair {
    pub(crate) fn new(software: Software) -> anyhow::Result<Self> {
        let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let sockets = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let addresses = [sockets[0].local_addr()?, sockets[1].local_addr()?];
        let engine = if software == Software::Packed { "packed" } else { "fs" };
        let conf = format!(
            "[swift-hash]\nswift_hash_path_suffix = refill\n\
             [storage-policy:0]\nname = gold\ndiskfile_module = replication.{engine}\n"
        );
        fs::write(root.path().join("swift.conf"), conf)?;
        let devices = (0..).zip(addresses).map(|(id, at)| RingDevice::new(id, "d", at.into()));
        Ring::striped(devices.collect(), PART_POWER, 2)?
            .save(&root.path().join("object.ring.gz"))?;
        let pair = Self { software, addresses, salt: SwiftConf::load(root.path())?.salt, root };
        (0..2).try_for_each(|node| pair.configure(node))?;
        Ok(pair)
    }

    fn conf(&self, node: usize) -> PathBuf {
        self.root.path().join(format!("node{node}.conf"))
    }

    /// One core for each node. All else that bears on speed has its default.
    fn configure(&self, node: usize) -> std::io::Result<()> {
        let (root, port) = (self.root.path().display(), self.addresses[node].port());
        fs::create_dir_all(format!("{root}/node{node}/devices/d"))?;
        let text = format!(
            "[DEFAULT]\nbind_ip = 127.0.0.1\nbind_port = {port}\nworkers = 0\nswift_dir = {root}\n\
             devices = {root}/node{node}/devices\nrecon_cache_path = {root}/node{node}\n\
             mount_check = false\nlog_level = WARNING\nlog_requests = false\n\
             [pipeline:main]\npipeline = object-server\n\
             [app:object-server]\nuse = egg:swift#object\n\
             [object-replicator]\nsync_method = ssync\n\
             [spinetail]\ncores = 1\nbackground = false\n"
        );
        fs::write(self.conf(node), text)
    }

    fn stock(&self, module: &str) -> anyhow::Result<Command> {
        let installed = Command::new(format!("{WORKSPACE}/scripts/install-swift")).output()?;
        ensure!(installed.status.success(), "scripts/install-swift failed");
        let mut command = Command::new(str::from_utf8(&installed.stdout)?.trim_end());
        command.arg(format!("{WORKSPACE}/dataplane/src/dev/stock.py"));
        command.arg(self.root.path()).arg(module);
        Ok(command)
    }

    fn spawn(&self, command: &mut Command, node: usize) -> anyhow::Result<Process> {
        let child =
            command.arg(self.conf(node)).stdin(Stdio::piped()).stdout(Stdio::null()).spawn();
        Ok(Process(child.with_context(|| format!("can't run {command:?}; build it first"))?))
    }

    fn start_server(&self, command: &mut Command, node: usize) -> anyhow::Result<Process> {
        // A killed node's port stays open for a moment.
        while self.connect(node).is_ok() {
            std::thread::sleep(Duration::from_millis(20));
        }
        let mut server = self.spawn(command, node)?;
        while self.connect(node).is_err() {
            ensure!(server.0.try_wait()?.is_none(), "{command:?} has exited");
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(server)
    }

    pub(crate) fn serve_with_spinetail(&self, node: usize) -> anyhow::Result<Process> {
        self.start_server(spinetail().arg("serve"), node)
    }

    pub(crate) fn serve(&self, node: usize) -> anyhow::Result<Process> {
        match self.software {
            Software::Stock => self.start_server(&mut self.stock("swift.obj.server")?, node),
            _ => self.serve_with_spinetail(node),
        }
    }

    /// Waits for one pass of `node`'s replicator.
    pub(crate) fn replicate(&self, node: usize) -> anyhow::Result<()> {
        let mut pass = match self.software {
            Software::Stock => self.spawn(self.stock("swift.obj.replicator")?.arg("--once"), node),
            _ => self.spawn(spinetail().args(["run", "replicate"]), node),
        }?;
        // A stock program ends when its input closes, which waiting for it would do.
        let _input = pass.0.stdin.take();
        ensure!(pass.0.wait()?.success(), "the pass failed");
        Ok(())
    }

    pub(crate) fn connect(&self, node: usize) -> std::io::Result<Connection<'_>> {
        let stream = BufReader::new(TcpStream::connect(self.addresses[node])?);
        Ok(Connection { stream, salt: &self.salt })
    }
}

pub(crate) struct Connection<'a> {
    stream: BufReader<TcpStream>,
    salt: &'a HashSalt,
}

impl Connection<'_> {
    /// The body of a successful reply.
    pub(crate) fn request(
        &mut self,
        method: &str,
        name: &str,
        body: &[u8],
    ) -> anyhow::Result<Vec<u8>> {
        let (partition, length) = (self.salt.hash(&[name]).partition(PART_POWER), body.len());
        let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64();
        let head = format!(
            "{method} /d/{partition}/{name} HTTP/1.1\r\nX-Timestamp: {now:.5}\r\n\
             Content-Type: application/octet-stream\r\nContent-Length: {length}\r\n\r\n"
        );
        self.stream.get_mut().write_all(&[head.as_bytes(), body].concat())?;
        let mut head = Vec::new();
        while self.stream.read_until(b'\n', &mut head)? > b"\r\n".len() {}
        let reply = ResponseHead::parse(&head)?;
        let Some(length) =
            reply.headers.parsed("Content-Length").filter(|_| reply.status.is_success())
        else {
            bail!("{method} {name} was answered with {}", reply.status);
        };
        let mut body = vec![0; length];
        self.stream.read_exact(&mut body)?;
        Ok(body)
    }
}
