//! The stock Swift proxy in front of the local cluster.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, anyhow, ensure};

use super::directory::Directory;

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const START_TIMEOUT: Duration = Duration::from_secs(60);
/// Succeeds where Swift is installed, and is recent enough to sign tokens without memcached.
const PROBE: &str = "from swift.common.middleware.tempauth import fernet";

/// Ends when dropped. Should this process be killed, `stock.py` notices its input close.
pub(super) struct Proxy {
    pub address: SocketAddr,
    /// The `swift` client that was installed with the proxy, if any.
    pub client: Option<PathBuf>,
    child: Child,
}

impl Proxy {
    /// Returns once the proxy is listening.
    pub(super) fn start(directory: &Directory, address: SocketAddr) -> anyhow::Result<Self> {
        let python = pythons().find(|python| has_swift(python)).context(
            "--proxy needs a recent stock Swift, and none was found; run install-swift (in the source's \
             scripts/, or /usr/share/spinetail), or `pip install swift` and put swift-proxy-server on PATH",
        )?;
        let conf = include_str!("proxy.conf").replace("{port}", &address.port().to_string());
        let conf = conf.replace("{swift_dir}", &directory.path().to_string_lossy());
        let conf = directory.write("proxy.conf", &conf)?;
        let log_path = directory.path().join("proxy.log");
        let log = File::create(&log_path)
            .map_err(|error| anyhow!("can't write {log_path:?}: {error}"))?;
        let child = python_command(&python, include_str!("stock.py"))
            .arg(directory.path())
            .args(["swift.proxy.server".as_ref(), conf.as_os_str(), "--verbose".as_ref()])
            .current_dir(directory.path())
            .stdin(Stdio::piped())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .map_err(|error| anyhow!("can't run {python:?}: {error}"))?;
        let client = Some(python.with_file_name("swift"));
        let client = client.filter(|client| client.is_absolute() && client.is_file());
        let mut proxy = Self { address, client, child };
        proxy.await_listening().map_err(|error| anyhow!("the proxy {error}; see {log_path:?}"))?;
        Ok(proxy)
    }

    fn await_listening(&mut self) -> anyhow::Result<()> {
        let started = Instant::now();
        while TcpStream::connect(self.address).is_err() {
            ensure!(self.child.try_wait()?.is_none(), "exited at once");
            ensure!(started.elapsed() < START_TIMEOUT, "never listened on {}", self.address);
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // Both fail only if the proxy is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The interpreter of `swift-proxy-server`, that of `scripts/install-swift`, and the default.
fn pythons() -> impl Iterator<Item = PathBuf> {
    let search_path = env::var_os("PATH").unwrap_or_default();
    let on_path = env::split_paths(&search_path).find_map(|directory| {
        let script = fs::read_to_string(directory.join("swift-proxy-server")).ok()?;
        let interpreter = script.lines().next()?.strip_prefix("#!")?.split_whitespace();
        interpreter.rev().find(|word| word.contains("python")).map(PathBuf::from)
    });
    let cache = env::var_os("XDG_CACHE_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
    let cache = cache.or_else(|| Some(env::home_dir()?.join(".cache")));
    let installed = cache.map(|cache| cache.join("spinetail/swift/bin/python"));
    [on_path, installed, Some("python3".into())].into_iter().flatten()
}

fn python_command(python: &Path, program: &str) -> Command {
    let mut command = Command::new(python);
    command.args(["-c", program]);
    command
}

fn has_swift(python: &Path) -> bool {
    let probe = python_command(python, PROBE).current_dir("/").output();
    probe.is_ok_and(|probe| probe.status.success())
}
