//! A restart that drops no request.
//!
//! One process at a time may have the devices, so the old and the new can't overlap. The old one
//! waits for a idle moment and then hands its sockets on, and connections queue in them meanwhile.

use std::io::{self, Seek};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, anyhow, bail, ensure};
use rustix::fs::{MemfdFlags, memfd_create};
use signal_hook::consts::{SIGHUP, SIGUSR1, SIGUSR2};
use spinetail_runtime::spawn_thread;

use super::inherit::{ignore_signals, pass_sockets};
use super::{Ports, systemd};
use crate::telemetry::logging;

/// Set for a process that is only to show that it could start.
const TRIAL_START: &str = "SPINETAIL_REHEARSAL";
/// The LMDB files that the program before this one has crashed in, one to a line.
pub(super) const DAMAGED_FILES: &str = "SPINETAIL_DAMAGED_FILES";
const TRIAL_START_TIMEOUT: Duration = Duration::from_secs(30);
/// Between two looks for a idle moment the node serves as usual.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// After this long without a idle moment, connections queue until the last requests are over.
const MAX_WAIT_FOR_IDLE: Duration = Duration::from_secs(60);

pub(crate) fn is_trial_start() -> bool {
    env::var_os(TRIAL_START).is_some()
}

enum Successor {
    /// Whatever is now installed under our name, in this process.
    InPlace,
    /// systemd keeps the sockets, and starts the unit again.
    BySystemd,
}

pub(crate) struct Restart {
    successor: Successor,
    asked_at: Instant,
    next_attempt: Instant,
}

impl Restart {
    /// Fails unless the installed program can start with the files as they are now.
    pub(crate) fn in_place(ports: &Ports) -> anyhow::Result<Self> {
        try_start(ports).map(|()| Self::begin(Successor::InPlace))
    }

    pub(crate) fn by_systemd() -> anyhow::Result<Self> {
        ensure!(systemd::is_watching(), "SIGUSR2 is for systemd; send SIGUSR1");
        Ok(Self::begin(Successor::BySystemd))
    }

    fn begin(successor: Successor) -> Self {
        tracing::info!("restarting as soon as no request is under way");
        Self { successor, asked_at: Instant::now(), next_attempt: Instant::now() }
    }

    /// Whether to go now. This may leave the ports paused.
    pub(crate) fn is_due(&mut self, ports: &mut Ports) -> bool {
        if Instant::now() < self.next_attempt {
            return false;
        } else if self.asked_at.elapsed() > MAX_WAIT_FOR_IDLE {
            tracing::warn!(
                "no lull in {MAX_WAIT_FOR_IDLE:?}; new connections now wait for the restart"
            );
            return true;
        }
        let is_idle = ports.drain();
        self.next_attempt = Instant::now() + RETRY_PAUSE;
        is_idle
    }

    /// Call this with the devices closed. In place, it returns only on failure.
    pub(crate) fn hand_over(self, sockets: &[TcpListener]) -> anyhow::Result<()> {
        if matches!(self.successor, Successor::BySystemd) {
            return systemd::store(sockets)
                .map_err(|error| anyhow!("can't leave the sockets with systemd: {error}"));
        }
        replace_process(same_command()?, sockets)
    }
}

/// Returns only on failure.
pub(super) fn replace_process(mut command: Command, sockets: &[TcpListener]) -> anyhow::Result<()> {
    let _copies = pass_sockets(sockets.iter(), &mut command)?;
    systemd::notify("RELOADING=1");
    ignore_signals(&[SIGHUP, SIGUSR1, SIGUSR2]);
    logging::flush();
    let error = command.exec();
    Err(anyhow!("can't run {:?}: {error}; start the node again", command.get_program()))
}

/// By name and not through /proc, so that an upgraded program or a changed link counts.
pub(super) fn same_command() -> anyhow::Result<Command> {
    let mut words = env::args_os();
    let mut command = Command::new(words.next().context("this program was given no name")?);
    command.args(words).env_remove(DAMAGED_FILES);
    Ok(command)
}

/// Fails, with the cause, unless the installed program would start with the files as they are now.
pub(crate) fn try_start(ports: &Ports) -> anyhow::Result<()> {
    let mut output = fs::File::from(memfd_create("trial-start", MemfdFlags::CLOEXEC)?);
    let mut command = same_command()?;
    command.env(TRIAL_START, "1").env_remove(systemd::SOCKET);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(output.try_clone()?);
    let _copies = pass_sockets(ports.sockets(), &mut command)?;
    let spawned = command.spawn();
    let program = command.get_program();
    let mut child = spawned.map_err(|error| anyhow!("can't run {program:?}: {error}"))?;
    let started = Instant::now();
    while child.try_wait()?.is_none() {
        if started.elapsed() > TRIAL_START_TIMEOUT {
            child.kill()?;
            // One that waits for a disk does not end until the disk answers.
            let _ = spawn_thread("trial-start", move || child.wait());
            bail!("{program:?} did not show within {TRIAL_START_TIMEOUT:?} that it would start");
        }
        thread::sleep(Duration::from_millis(10));
    }
    let status = child.wait()?;
    output.rewind()?;
    let said = io::read_to_string(output).unwrap_or_default();
    let last_line = said.lines().last().unwrap_or_default();
    ensure!(status.success(), "{program:?} would not start ({status}): {last_line}");
    Ok(())
}
