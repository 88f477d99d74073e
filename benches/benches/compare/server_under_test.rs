//! A server that has been started and filled, and one round of measurement against it.

use std::any::Any;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use rustix::fs::{Advice, fadvise};
use spinetail_benches::{Cluster, Cpu, Fio, Process, Software, scratch_dir};
use spinetail_protocol::constraints::Tier;

use crate::generator::Generator;
use crate::loads::{Load, Reset, ServerKind, ServerSpec, Target};
use crate::nginx;

pub(crate) struct Round {
    pub per_second: f64,
    /// `None` for fio.
    pub details: Option<Details>,
}

pub(crate) struct Details {
    pub bytes_per_request: f64,
    pub p99_seconds: f64,
    /// The storage servers' CPU time for each request.
    pub cpu_seconds: f64,
    /// The share of its CPU that the generator used, together with the proxy if there is one.
    pub generator_cpu: f64,
}

enum Runner {
    Fio {
        fio: Fio,
        object_bytes: u64,
    },
    Served {
        generator: Generator,
        servers: Vec<Process>,
        /// The proxy and its memcached, if the load goes through them.
        proxy_processes: Vec<Process>,
    },
}

pub(crate) struct ServerUnderTest {
    runner: Runner,
    reset: Reset,
    has_checkpoints: bool,
    dir: PathBuf,
    /// Removes the directory, once the processes have gone.
    _scratch: Box<dyn Any>,
}

impl ServerUnderTest {
    pub(crate) fn start(load: &Load, spec: ServerSpec) -> anyhow::Result<Self> {
        let mut generator =
            Generator(Vec::new()).with(load.flags).with(&format!("--objects {}", spec.objects));
        match load.reset {
            Reset::Evict => generator = generator.with(&format!("--requests {}", spec.objects / 5)),
            Reset::StoreNewAndEvict => {
                generator = generator.with(&format!("--requests {}", spec.objects))
            }
            Reset::Nothing | Reset::Refill => {}
        }
        let (runner, dir, _scratch): (_, _, Box<dyn Any>) = match spec.kind {
            ServerKind::Fio { fio, object_bytes } => {
                let scratch = scratch_dir()?;
                (Runner::Fio { fio, object_bytes }, scratch.path().into(), Box::new(scratch))
            }
            ServerKind::Nginx => {
                let scratch = scratch_dir()?;
                let (nginx, address) = Cpu::Server.run(|| nginx::start(scratch.path()))?;
                let generator = generator.with(&format!("--url http://{address}/v1/a"));
                let runner =
                    Runner::Served { generator, servers: vec![nginx], proxy_processes: Vec::new() };
                (runner, scratch.path().into(), Box::new(scratch))
            }
            ServerKind::Node { software, count } => {
                let workers = if count > 1 { count } else { 0 };
                let options = format!("background = false\ncores = {count}\nworkers = {workers}");
                let cluster = Cluster::new(software, 1, &options)?;
                let cpu =
                    if count > 1 && software != Software::Stock { Cpu::Both } else { Cpu::Server };
                (
                    start_node(&cluster, load.target, cpu, generator)?,
                    cluster.dir().into(),
                    Box::new(cluster),
                )
            }
        };
        if let (Runner::Served { generator, .. }, Reset::Nothing | Reset::Evict) =
            (&runner, load.reset)
        {
            generator.fill()?;
        }
        let has_checkpoints = load.writes() && !spec.is_stock();
        Ok(Self { runner, reset: load.reset, has_checkpoints, dir, _scratch })
    }

    pub(crate) fn round(&self, seconds: f64) -> anyhow::Result<Round> {
        let (generator, servers, proxy_processes) = match &self.runner {
            Runner::Served { generator, servers, proxy_processes } => {
                (generator, servers, proxy_processes)
            }
            &Runner::Fio { fio, object_bytes } => {
                rustix::fs::sync();
                let dir = &self.dir;
                let rate = Cpu::Server.run(|| fio.bytes_per_second(dir, seconds))?;
                return Ok(Round { per_second: rate / object_bytes as f64, details: None });
            }
        };
        let mut generator = generator.clone();
        if self.reset == Reset::StoreNewAndEvict {
            generator = generator.with(&format!("--container {:x}", fastrand::u64(..)));
        }
        if matches!(self.reset, Reset::Refill | Reset::StoreNewAndEvict) {
            generator.fill()?;
        }
        rustix::fs::sync();
        if matches!(self.reset, Reset::Evict | Reset::StoreNewAndEvict) {
            evict(&self.dir)?;
        }
        let cpu =
            |all: &[Process]| all.iter().map(Process::cpu_seconds).sum::<anyhow::Result<f64>>();
        let servers_before = cpu(servers)?;
        let proxy_before = cpu(proxy_processes)?;
        let report = generator.measure(seconds)?;
        let requests = report.get("/total/successes")?;
        let details = Details {
            bytes_per_request: report.get("/total/bytes")? / requests,
            p99_seconds: report.get("/total/latency_seconds/p99")?,
            cpu_seconds: (cpu(servers)? - servers_before) / requests,
            generator_cpu: report.get("/generator_busy")?
                + (cpu(proxy_processes)? - proxy_before) / report.get("/seconds")?,
        };
        if self.has_checkpoints {
            await_checkpoint(|| cpu(servers))?;
        }
        Ok(Round { per_second: report.get("/total/per_second")?, details: Some(details) })
    }
}

/// Waits until the server is idle. An idle index writes a checkpoint, which must not happen while
/// the next server is measured.
fn await_checkpoint(cpu_seconds: impl Fn() -> anyhow::Result<f64>) -> anyhow::Result<()> {
    thread::sleep(Duration::from_secs(1));
    for _ in 0..40 {
        let before = cpu_seconds()?;
        thread::sleep(Duration::from_millis(500));
        if cpu_seconds()? - before < 0.03 {
            break;
        }
    }
    Ok(())
}

fn start_node(
    cluster: &Cluster,
    target: Target,
    cpu: Cpu,
    mut generator: Generator,
) -> anyhow::Result<Runner> {
    if target == Target::FragmentServer {
        cluster.add_coded_policy()?;
    }
    let tiers: &[_] = match target {
        Target::ObjectServer | Target::FragmentServer => &[Tier::Object],
        Target::ContainerServer => &[Tier::Account, Tier::Container],
        Target::ObjectServerWithUpdate | Target::Proxy => &Tier::ALL,
    };
    let servers = cpu.run(|| match cluster.software {
        Software::Stock => tiers.iter().map(|&tier| cluster.serve(0, tier)).collect(),
        _ => Ok(vec![cluster.serve_all(0)?]),
    })?;
    generator.0.extend(["--swift-dir".into(), cluster.dir().display().to_string()]);
    let objects = cluster.address(0, Tier::Object);
    let mut proxy_processes = Vec::new();
    let flags = match target {
        Target::ObjectServer => format!("--server {objects}"),
        Target::ObjectServerWithUpdate => format!("--server {objects} --update-container"),
        Target::FragmentServer => format!("--server {objects} --policy p1"),
        Target::ContainerServer => format!("--server {}", cluster.address(0, Tier::Container)),
        Target::Proxy => {
            let cache = Cpu::Generator.run(|| cluster.start_memcached())?;
            let (proxy, address) = Cpu::Generator.run(|| cluster.start_proxy())?;
            proxy_processes.extend([proxy, cache]);
            format!("--url http://{address}/v1/a")
        }
    };
    Ok(Runner::Served { generator: generator.with(&flags), servers, proxy_processes })
}

/// Drops the files' content from the page cache. Inodes, directories and indexes stay.
fn evict(dir: &Path) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let kind = entry.file_type()?;
        let path = entry.path();
        if kind.is_dir() {
            evict(&path)?;
        } else if kind.is_file() && path.extension().is_none_or(|it| it != "mdb") {
            fadvise(File::open(path)?, 0, None, Advice::DontNeed)?;
        }
    }
    Ok(())
}
