//! How rates grow from one core to two. Each run is a process that has as many CPUs as cores, so
//! the devices' threads get no CPU of their own. All of its devices are on one disk.

use std::cell::Cell;
use std::env;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use spinetail_benches::{Cpu, Fio, median, scratch_dir};
use spinetail_runtime::{allowed_cpus, block_on, clock, spawn_core, yield_now};

use crate::store::{IN_FLIGHT, Store, evict_volumes, rate, scattered};

const RUN_TIME: Duration = Duration::from_millis(1500);
const ROUNDS: usize = 5;
const WARM_OBJECTS: u64 = 2000;
/// More than a run can read.
const COLD_OBJECTS: u64 = 400_000;

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    WarmGet,
    ColdGet,
    Put,
}

struct Load {
    name: &'static str,
    engine: &'static str,
    verb: Verb,
    object_bytes: usize,
    devices: usize,
}

const fn load(name: &'static str, engine: &'static str, verb: Verb) -> Load {
    Load { name, engine, verb, object_bytes: 4096, devices: 1 }
}

const LOADS: [Load; 7] = [
    load("4 KiB GET", "packed", Verb::WarmGet),
    load("4 KiB GET", "fs", Verb::WarmGet),
    load("4 KiB GET, cold", "packed", Verb::ColdGet),
    load("4 KiB PUT", "packed", Verb::Put),
    Load { devices: 2, ..load("4 KiB PUT, two devices", "packed", Verb::Put) },
    Load { object_bytes: 256 << 10, ..load("256 KiB PUT", "packed", Verb::Put) },
    Load { devices: 2, ..load("4 KiB PUT, two devices", "fs", Verb::Put) },
];

impl Load {
    fn stored_objects(&self) -> u64 {
        match self.verb {
            Verb::WarmGet => WARM_OBJECTS,
            Verb::ColdGet => COLD_OBJECTS,
            Verb::Put => 0,
        }
    }

    fn open(&self, dir: &Path) -> Result<Vec<Store>> {
        let open =
            |at: usize| Store::open(&dir.join(at.to_string()), self.engine, self.object_bytes);
        (0..self.devices).map(open).collect()
    }

    /// What the disk does with requests of this size on two CPUs, where it may be the limit.
    fn fio_per_second(&self, dir: &Path) -> Result<Option<f64>> {
        let pattern = match self.verb {
            Verb::ColdGet => "randread",
            Verb::Put if self.object_bytes > 4096 => "write",
            _ => return Ok(None),
        };
        let fio = Fio { pattern, block_bytes: self.object_bytes as u64, depth: 2 * IN_FLIGHT };
        Ok(Some(fio.bytes_per_second(dir, RUN_TIME.as_secs_f64())? / self.object_bytes as f64))
    }

    /// One core's requests a second. It has every `cores`th turn, from `core` on.
    async fn drive(&self, stores: &[Store], core: usize, cores: usize) -> Result<f64> {
        let start = Instant::now();
        let made = Cell::new(0);
        let client = async |_| {
            while clock::instant() - start < RUN_TIME {
                let request = made.replace(made.get() + 1);
                let turn = request * cores as u64 + core as u64;
                let store = &stores[request as usize % stores.len()];
                match self.verb {
                    Verb::Put => store.put(turn).await?,
                    Verb::ColdGet => store.get(scattered(turn, COLD_OBJECTS)).await?,
                    // All cores read the same objects. A warm read never waits.
                    Verb::WarmGet => {
                        store.get(request % WARM_OBJECTS).await?;
                        if request.is_multiple_of(IN_FLIGHT as u64) {
                            yield_now().await;
                        }
                    }
                }
            }
            anyhow::Ok(())
        };
        try_join_all((0..IN_FLIGHT).map(client)).await?;
        Ok(made.get() as f64 / start.elapsed().as_secs_f64())
    }
}

/// The process of one run. It prints its requests a second.
pub(crate) fn run_load(number: usize, dir: &Path) -> Result<()> {
    let load = &LOADS[number];
    let stores = Arc::new(load.open(dir)?);
    if load.verb == Verb::ColdGet {
        evict_volumes(&dir.join("0"))?;
    }
    let cpus = allowed_cpus();
    let cores = cpus.len();
    let ready = Arc::new(Barrier::new(cores));
    let start_core = |(core, &cpu)| {
        let stores = stores.clone();
        let ready = ready.clone();
        spawn_core(cpu, async move || {
            ready.wait();
            load.drive(&stores, core, cores).await
        })
    };
    let threads = cpus.iter().enumerate().map(start_core).collect::<Result<Vec<_>, _>>()?;
    let mut total = 0.0;
    for thread in threads {
        total += thread.join().ok().context("a core panicked")???;
    }
    println!("{total}");
    Ok(())
}

fn per_second(number: usize, filled: &Path, cpu: Cpu) -> Result<f64> {
    let empty = scratch_dir()?;
    let dir = if LOADS[number].verb == Verb::Put { empty.path() } else { filled };
    rustix::fs::sync();
    let mut command = Command::new(env::current_exe()?);
    command.args(["load", &number.to_string()]).arg(dir).stderr(Stdio::inherit());
    let output = cpu.run(|| Ok(command.output()?))?;
    ensure!(output.status.success(), "a run failed");
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}

pub(crate) fn compare() -> Result<()> {
    println!("\n| Load | Engine | One core | Two cores | Ratio | fio |\n|---|---|--:|--:|--:|--:|");
    for (number, load) in LOADS.iter().enumerate() {
        let dir = scratch_dir()?;
        for store in load.open(dir.path())? {
            block_on(rate(0..load.stored_objects(), async |number| store.put(number).await))?;
            block_on(store.compact())?;
        }
        let round = |round: usize| {
            // The two CPUs of a virtual machine may differ.
            let one = [Cpu::Server, Cpu::Generator][round % 2];
            Ok([per_second(number, dir.path(), one)?, per_second(number, dir.path(), Cpu::Both)?])
        };
        let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
        let [one, two] = [0, 1].map(|at| median(rounds.iter().map(|rates| rates[at]).collect()));
        let ratio = median(rounds.iter().map(|[one, two]| two / one).collect());
        let fio = load.fio_per_second(dir.path())?.map_or(String::new(), |it| format!("{it:.0}"));
        let Load { name, engine, .. } = load;
        println!("| {name} | `{engine}` | {one:.0} | {two:.0} | {ratio:.2} | {fio} |");
    }
    Ok(())
}
