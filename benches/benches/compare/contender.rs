//! An entrant that has been started and filled, and one round against it.

use std::any::Any;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use rustix::fs::{Advice, fadvise};
use spinetail_benches::{Cpu, Fio, Process, Site, Software, scratch_dir};
use spinetail_protocol::constraints::Tier;

use crate::generator::Generator;
use crate::loads::{Entrant, Kind, Load, Reset, Way};
use crate::nginx;

pub(crate) struct Round {
    pub per_second: f64,
    /// fio has none.
    pub details: Option<Details>,
}

pub(crate) struct Details {
    pub bytes_per_request: f64,
    pub p99_seconds: f64,
    /// The storage servers', for each request.
    pub cpu_seconds: f64,
    /// The share of its CPU that the generator used, together with the proxy if there is one.
    pub generator_cpu: f64,
}

enum Runner {
    Fio(Fio, u64),
    Served { generator: Generator, servers: Vec<Process>, front: Vec<Process> },
}

pub(crate) struct Contender {
    runner: Runner,
    reset: Reset,
    has_checkpoints: bool,
    dir: PathBuf,
    /// Removes the directory, once the processes have gone.
    _home: Box<dyn Any>,
}

impl Contender {
    pub(crate) fn start(load: &Load, entrant: Entrant) -> anyhow::Result<Self> {
        let mut generator =
            Generator(Vec::new()).with(load.flags).with(&format!("--objects {}", entrant.objects));
        match load.reset {
            Reset::Evict => {
                generator = generator.with(&format!("--requests {}", entrant.objects / 5))
            }
            Reset::Renew => generator = generator.with(&format!("--requests {}", entrant.objects)),
            Reset::Nothing | Reset::Refill => {}
        }
        let (runner, dir, _home): (_, _, Box<dyn Any>) = match entrant.kind {
            Kind::Fio(fio, object_bytes) => {
                let home = scratch_dir()?;
                (Runner::Fio(fio, object_bytes), home.path().into(), Box::new(home))
            }
            Kind::Nginx => {
                let home = scratch_dir()?;
                let (nginx, address) = Cpu::Server.run(|| nginx::start(home.path()))?;
                let generator = generator.with(&format!("--url http://{address}/v1/a"));
                let runner = Runner::Served { generator, servers: vec![nginx], front: Vec::new() };
                (runner, home.path().into(), Box::new(home))
            }
            Kind::Node(software, count) => {
                let workers = if count > 1 { count } else { 0 };
                let options = format!("background = false\ncores = {count}\nworkers = {workers}");
                let site = Site::new(software, 1, &options)?;
                let cpu =
                    if count > 1 && software != Software::Stock { Cpu::Both } else { Cpu::Server };
                (start_node(&site, load.way, cpu, generator)?, site.dir().into(), Box::new(site))
            }
        };
        if let (Runner::Served { generator, .. }, Reset::Nothing | Reset::Evict) =
            (&runner, load.reset)
        {
            generator.fill()?;
        }
        let has_checkpoints = load.writes() && !entrant.is_stock();
        Ok(Self { runner, reset: load.reset, has_checkpoints, dir, _home })
    }

    pub(crate) fn round(&self, seconds: f64) -> anyhow::Result<Round> {
        let (generator, servers, front) = match &self.runner {
            Runner::Served { generator, servers, front } => (generator, servers, front),
            &Runner::Fio(fio, object_bytes) => {
                rustix::fs::sync();
                let dir = &self.dir;
                let rate = Cpu::Server.run(|| fio.bytes_per_second(dir, seconds))?;
                return Ok(Round { per_second: rate / object_bytes as f64, details: None });
            }
        };
        let mut generator = generator.clone();
        if self.reset == Reset::Renew {
            generator = generator.with(&format!("--container {:x}", fastrand::u64(..)));
        }
        if matches!(self.reset, Reset::Refill | Reset::Renew) {
            generator.fill()?;
        }
        rustix::fs::sync();
        if matches!(self.reset, Reset::Evict | Reset::Renew) {
            evict(&self.dir)?;
        }
        let cpu =
            |all: &[Process]| all.iter().map(Process::cpu_seconds).sum::<anyhow::Result<f64>>();
        let servers_before = cpu(servers)?;
        let front_before = cpu(front)?;
        let report = generator.measure(seconds)?;
        let requests = report.get("/total/successes")?;
        let details = Details {
            bytes_per_request: report.get("/total/bytes")? / requests,
            p99_seconds: report.get("/total/latency_seconds/p99")?,
            cpu_seconds: (cpu(servers)? - servers_before) / requests,
            generator_cpu: report.get("/generator_busy")?
                + (cpu(front)? - front_before) / report.get("/seconds")?,
        };
        if self.has_checkpoints {
            await_checkpoint(|| cpu(servers))?;
        }
        Ok(Round { per_second: report.get("/total/per_second")?, details: Some(details) })
    }
}

/// An index is written out once it is left alone, which must not be in the next entrant's time.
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

fn start_node(site: &Site, way: Way, cpu: Cpu, mut generator: Generator) -> anyhow::Result<Runner> {
    if way == Way::Coded {
        site.add_coded_policy()?;
    }
    let tiers: &[_] = match way {
        Way::ObjectServer | Way::Coded => &[Tier::Object],
        Way::ContainerServer => &[Tier::Account, Tier::Container],
        Way::Listed | Way::Proxy => &Tier::ALL,
    };
    let servers = cpu.run(|| match site.software {
        Software::Stock => tiers.iter().map(|&tier| site.serve(0, tier)).collect(),
        _ => Ok(vec![site.serve_all(0)?]),
    })?;
    generator.0.extend(["--swift-dir".into(), site.dir().display().to_string()]);
    let objects = site.address(0, Tier::Object);
    let mut front = Vec::new();
    let flags = match way {
        Way::ObjectServer => format!("--server {objects}"),
        Way::Listed => format!("--server {objects} --update-container"),
        Way::Coded => format!("--server {objects} --policy p1"),
        Way::ContainerServer => format!("--server {}", site.address(0, Tier::Container)),
        Way::Proxy => {
            let (cache, (proxy, address)) =
                Cpu::Generator.run(|| Ok((site.start_memcached()?, site.start_proxy()?)))?;
            front.extend([proxy, cache]);
            format!("--url http://{address}/v1/a")
        }
    };
    Ok(Runner::Served { generator: generator.with(&flags), servers, front })
}

/// Drops the files' content from the page cache. Inodes, directories and indexes stay.
fn evict(dir: &Path) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let (kind, path) = entry.and_then(|entry| Ok((entry.file_type()?, entry.path())))?;
        if kind.is_dir() {
            evict(&path)?;
        } else if kind.is_file() && path.extension().is_none_or(|it| it != "mdb") {
            fadvise(File::open(path)?, 0, None, Advice::DontNeed)?;
        }
    }
    Ok(())
}
