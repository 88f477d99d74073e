//! Gives each seed a process of its own, so that none inherits anything, and sums their reports up.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::ops::Range;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use parking_lot::Mutex;
use spinetail_simulator::{Process, record};
use tempfile::TempDir;

use crate::verdict::{Report, VERDICT, Verdict, conclude, violation};
use crate::{scenario, world};

/// `FIRST..END`, or one seed.
const SEEDS: &str = "SPINETAIL_SEEDS";
/// The level of the log that each seed then prints.
const LOG: &str = "SPINETAIL_SEED_LOG";
const OWN_SEED: &str = "SPINETAIL_OWN_SEED";
/// In real time. A seed takes a fraction of a second.
const PATIENCE_SECS: u32 = 300;

pub(crate) fn from_environment() -> Option<Range<u64>> {
    let text = env::var(SEEDS).ok()?;
    let number = |text: &str| text.parse::<u64>().expect("seeds are written as 7, or 0..1000");
    Some(match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    })
}

/// In memory, unless that has no xattrs, as before Linux 6.6.
pub(crate) fn scratch_directory() -> TempDir {
    let has_xattrs = |directory: &TempDir| {
        let flags = rustix::fs::XattrFlags::empty();
        rustix::fs::setxattr(directory.path(), "user.trial", b"", flags).is_ok()
    };
    let in_memory = tempfile::tempdir_in("/dev/shm").ok().filter(has_xattrs);
    in_memory.unwrap_or_else(|| tempfile::tempdir().unwrap())
}

pub(crate) fn run_in_subprocess(seed: u64) -> Verdict {
    let scratch = scratch_directory();
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", "one_seed", "--ignored", "--nocapture"])
        .env(OWN_SEED, seed.to_string())
        .current_dir(scratch.path())
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    let verdict = printed.split_once(VERDICT).and_then(|(_, rest)| rest.lines().next());
    verdict.map_or_else(
        || Err(format!("the process ended with {}", output.status)),
        |json| serde_json::from_str(json).unwrap(),
    )
}

/// The other end of [`run_in_subprocess`]. It works in the current directory, so that paths never vary.
pub(crate) fn run_here() {
    let Ok(seed) = env::var(OWN_SEED) else { return };
    spinetail_runtime::raise_file_limit();
    // A node would catch it, and carry on.
    std::panic::set_hook(Box::new(|panic| violation(format_args!("a task {panic}"))));
    thread::spawn(|| {
        // In steps, so that the time for which a run is suspended does not count.
        (0..PATIENCE_SECS).for_each(|_| thread::sleep(Duration::from_secs(1)));
        violation("a task never yields")
    });
    if let Ok(level) = env::var(LOG) {
        spinetail::telemetry::logging::start_into(
            print_line,
            level.parse().expect("it is a level such as info"),
        );
    }
    let report = spinetail_simulator::simulate(seed.parse().unwrap(), || {
        world::run("host0".into(), scenario::run());
        let counts = record::counts().into_iter().map(|(event, count)| (event.into(), count));
        Report { trace: record::trace(), counts: counts.collect() }
    });
    conclude(&Ok(report.unwrap()))
}

fn print_line(line: String) {
    let now = Process::enter(None, spinetail_runtime::clock::now);
    eprint!("{now} host{} {line}", Process::current().map_or(0, |it| it.host.number));
}

#[derive(Default)]
pub(crate) struct Summary {
    pub seeds: u64,
    pub violations: BTreeSet<u64>,
    pub counts: BTreeMap<String, u64>,
}

impl Summary {
    /// Runs `seeds`, on every CPU.
    pub(crate) fn of(seeds: Range<u64>) -> Self {
        let seeds = Mutex::new(seeds);
        let summary = Mutex::new(Self::default());
        let work = || {
            for seed in std::iter::from_fn(|| seeds.lock().next()) {
                let verdict = run_in_subprocess(seed);
                summary.lock().add(seed, verdict);
            }
        };
        let cpus = thread::available_parallelism().map_or(1, usize::from);
        thread::scope(|scope| (0..cpus).for_each(|_| drop(scope.spawn(work))));
        summary.into_inner()
    }

    fn add(&mut self, seed: u64, verdict: Verdict) {
        self.seeds += 1;
        match verdict {
            Err(violation) => {
                // At once, so that a long run can be cut short.
                println!("seed {seed}: {violation}");
                self.violations.insert(seed);
            }
            Ok(report) => {
                for (event, count) in report.counts {
                    *self.counts.entry(event).or_default() += count;
                }
            }
        }
    }
}

impl Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.counts.iter().try_for_each(|(event, count)| writeln!(f, "{count:>10} {event}"))?;
        write!(f, "{} seeds, {} with a violation", self.seeds, self.violations.len())?;
        self.violations.iter().try_for_each(|seed| write!(f, "\n{seed:>10}"))
    }
}
