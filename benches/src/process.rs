//! A program that a benchmark has started, and what it uses.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, ensure};

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

impl Process {
    /// Its output is added to `log`.
    pub fn start(command: &mut Command, log: PathBuf) -> anyhow::Result<Self> {
        let output = File::options().append(true).create(true).open(&log)?;
        let child = command.stdout(output.try_clone()?).stderr(output).spawn();
        let child = child.with_context(|| format!("can't run {command:?}; build or install it"))?;
        Ok(Self { child, log })
    }

    pub fn listening_on(mut self, address: SocketAddr) -> anyhow::Result<Self> {
        while TcpStream::connect(address).is_err() {
            ensure!(self.is_running()?, "a server has exited:\n{}", fs::read_to_string(&self.log)?);
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(self)
    }

    pub fn is_running(&mut self) -> std::io::Result<bool> {
        Ok(self.child.try_wait()?.is_none())
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        // A stock program ends when its input closes, which waiting for it would do.
        let _input = self.child.stdin.take();
        ensure!(self.child.wait()?.success(), "a pass failed");
        Ok(())
    }

    pub fn peak_memory_bytes(&self) -> anyhow::Result<u64> {
        self.memory_bytes("VmHWM:")
    }

    /// Resident memory without mapped files, which are the kernel's cache.
    pub fn heap_bytes(&self) -> anyhow::Result<u64> {
        self.memory_bytes("RssAnon:")
    }

    pub fn descriptors(&self) -> anyhow::Result<u64> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.child.id()))?.count() as u64)
    }

    /// CPU time in user space and in the kernel, including that of its child processes.
    pub fn cpu_seconds(&self) -> anyhow::Result<f64> {
        let id = u64::from(self.child.id());
        let mut ticks = 0;
        for entry in fs::read_dir("/proc")? {
            let Ok(stat) = fs::read_to_string(entry?.path().join("stat")) else { continue };
            let Some((head, tail)) = stat.rsplit_once(") ") else { continue };
            let field = |text: &str, at| text.split(' ').nth(at)?.parse::<u64>().ok();
            if [field(head, 0), field(tail, 1)].contains(&Some(id)) {
                ticks += field(tail, 11).unwrap_or(0) + field(tail, 12).unwrap_or(0);
            }
        }
        Ok(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
    }

    fn memory_bytes(&self, field: &str) -> anyhow::Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .context("the process has exited")?;
        Ok(line.trim_end_matches("kB").trim().parse::<u64>()? << 10)
    }
}
