//! Child processes, and ports for them to listen on.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;

use rustix::process::{Pid, Signal, kill_process};
use socket2::{Domain, Socket, Type};

use super::build::spinetail_binary;
use super::wait_until;

const WORKSPACE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

pub fn spinetail() -> Command {
    Command::new(spinetail_binary())
}

/// A Python that has stock Swift, which the first call installs if need be.
pub fn stock_python() -> &'static Path {
    static PYTHON: LazyLock<PathBuf> = LazyLock::new(|| {
        let mut install = Command::new(format!("{WORKSPACE}/scripts/install-swift"));
        let output = install.stderr(Stdio::inherit()).output().unwrap();
        assert!(output.status.success(), "scripts/install-swift failed");
        String::from_utf8(output.stdout).unwrap().trim_end().into()
    });
    &PYTHON
}

/// Runs the module that the next argument names, under the `swift.conf` in `swift_dir`.
pub fn stock_launcher(swift_dir: &Path) -> Command {
    let mut command = Command::new(stock_python());
    // Nothing here is looked up, and eventlet's resolver takes half of Swift's time to start.
    command.env("EVENTLET_NO_GREENDNS", "yes");
    command.arg("-B").arg(format!("{WORKSPACE}/dataplane/src/cli/dev/stock.py")).arg(swift_dir);
    command
}

/// One of stock Swift's programs, such as `cli.recon`.
pub fn stock_program(swift_dir: &Path, module: &str) -> Command {
    let mut command = stock_launcher(swift_dir);
    command.arg(format!("swift.{module}"));
    command
}

/// One of its servers or daemons, such as `obj.server`.
pub(crate) fn stock(swift_dir: &Path, module: &str, conf: &Path) -> Command {
    let mut command = stock_program(swift_dir, module);
    command.arg(conf).arg("--verbose");
    command
}

/// A loopback port that stays ours, even while its server is down.
///
/// The socket is bound but never listens. A server that sets `SO_REUSEPORT` can join it, and the
/// kernel hands the port to nobody else.
pub struct Port(Socket);

impl Port {
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        // Set only now, or the kernel could have picked a port that another test shares out.
        socket.set_reuse_address(true).unwrap();
        socket.set_reuse_port(true).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap().as_socket().unwrap()
    }

    pub fn is_listening(&self) -> bool {
        TcpStream::connect(self.address()).is_ok()
    }
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// The process's output replaces `log`.
    pub fn spawn(command: &mut Command, log: PathBuf) -> Self {
        let file = File::create(&log).unwrap();
        command.stdin(Stdio::piped()).stdout(file.try_clone().unwrap()).stderr(file);
        Self { child: command.spawn().unwrap(), log }
    }

    /// As [`Self::spawn`], but standard input and output stay as `command` has them.
    pub fn spawn_logging_errors(command: &mut Command, log: PathBuf) -> Self {
        command.stderr(File::create(&log).unwrap());
        Self { child: command.spawn().unwrap(), log }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// Fails at once if the process exits first.
    pub fn await_state(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        wait_until(what, || {
            assert_eq!(self.child.try_wait().unwrap(), None, "exited before {what}");
            holds(self)
        });
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn terminate(&self) {
        self.signal(Signal::TERM);
    }

    pub fn await_exit(&mut self) -> ExitStatus {
        wait_until("the process exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}
