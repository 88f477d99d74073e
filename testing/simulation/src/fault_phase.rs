//! A random run of requests, tasks and faults, and the end of those faults.
//!
//! Each seed leaves about half of the kinds of fault out, since one kind can hide another's harm.

use std::cell::RefMut;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use spinetail::jobs;
use spinetail_runtime::clock;
use spinetail_simulator::{Crash, DiskFaults, Host, net, random, record};

use crate::cluster::Cluster;
use crate::data_loss::DataLossFaults;
use crate::early_rows::EarlyRows;
use crate::layout::NODES;
use crate::operator::Operator;
use crate::workload::{TYPE_PREFIX, Workload};

const LISTINGS: &str = "listings/listings.mdb";
/// How far a sound clock is off, and how far the one that is not may be.
const SKEW_MS: u64 = 200;
const WRONG_CLOCK_MS: [u64; 3] = [5_000, 3_600_000, 2 * 86_400_000];
/// By then every server has given up on the requests that were cut off.
const REQUEST_DRAIN_TIME: Duration = Duration::from_secs(130);
/// Those that move or remove data come up more often than the others.
const FREQUENT_TASKS: [(u64, &[&str]); 5] = [
    (5, &["object replicator", "object reconstructor"]),
    (3, &["expiry", "row sweeper"]),
    (2, &["object updater", "container replicator"]),
    (1, &["compactor"]),
    (1, &["collector"]),
];
const SHARDING_TASKS: [(u64, &[&str]); 2] =
    [(5, &["sharder"]), (1, &["container replicator", "sharder"])];

type Step = fn(&mut FaultDriver);

/// What a seed that shards has besides.
pub(crate) struct ShardingWorkload {
    pub operator: Operator,
    pub early_rows: EarlyRows,
}

pub(crate) struct FaultDriver {
    pub cluster: Cluster,
    pub workload: Rc<Workload>,
    pub sharding: Option<Rc<ShardingWorkload>>,
    faults: Vec<(u64, Step)>,
    purge_weight: u64,
    /// The one host that may lose data, and the one whose clock may be wrong.
    victim: Rc<Host>,
    bad_clock: Rc<Host>,
    /// The hosts that have yet to get the latest rings.
    hosts_with_old_rings: Vec<usize>,
}

impl FaultDriver {
    pub(crate) fn new(
        cluster: Cluster,
        workload: Rc<Workload>,
        sharding: Option<Rc<ShardingWorkload>>,
    ) -> Self {
        let mut faults: Vec<(u64, Step)> = vec![
            (2, Self::crash),
            (3, Self::schedule_crash),
            (1, |driver| driver.cluster.cut_all_power()),
            (4, |_| partition()),
            (2, |_| disturb_network()),
            (2, Self::disturb_disk),
            (3, Self::fill_disk),
            (2, Self::step_clock),
        ];
        faults.retain(|_| random::one_in(2));
        // After these the model must excuse more, so they are rarer.
        let data_loss: [(u64, Step); 3] =
            [(3, Self::flip_bits), (1, Self::wipe), (1, Self::rebalance)];
        faults.extend(data_loss.into_iter().filter(|_| random::one_in(4)));
        cluster.hosts.iter().for_each(|host| host.skew_ms.set(skew(SKEW_MS)));
        let [victim, bad_clock] = [(); 2].map(|()| random::pick(&cluster.hosts).clone());
        let purge_weight = *random::pick(&[0, 0, 2]);
        Self {
            cluster,
            workload,
            sharding,
            faults,
            purge_weight,
            victim,
            bad_clock,
            hosts_with_old_rings: Vec::new(),
        }
    }

    pub(crate) async fn run_fault_phase(&mut self, steps: u64) {
        let has_clients = !self.workload.model.borrow().is_account_deleted;
        let requests: [(u64, Step); 3] =
            [(20, Self::write), (6, Self::read), (self.purge_weight, Self::purge)];
        let mut choices = vec![(12, Self::begin_task as Step), (5, Self::boot)];
        choices.extend(requests.into_iter().filter(|_| has_clients).chain(self.faults.clone()));
        if self.sharding.is_some() {
            let commands: [(u64, Step); 2] = [(8, Self::operate), (14, Self::list)];
            choices.push((20, Self::begin_sharding_task));
            choices.extend(commands.into_iter().filter(|_| has_clients));
        }
        for _ in 0..steps {
            random::weighted(&choices)(self);
            self.distribute_rings();
            let (shortest, longest) =
                random::weighted(&[(3, (0, 1)), (3, (1, 15)), (2, (15, 500)), (2, (500, 3000))]);
            clock::sleep(random::millis(shortest..longest)).await;
        }
    }

    /// Ends every fault, as an operator would, and waits for what is under way. Nothing is repaired.
    pub(crate) async fn end_faults(&mut self) {
        tracing::info!("the fault phase ends");
        net::partition([]);
        net::set_faults(net::Faults::default());
        self.bad_clock.skew_ms.set(0);
        self.hosts_with_old_rings.drain(..).for_each(|host| self.cluster.give_latest_rings(host));
        for host in &self.cluster.hosts {
            host.faults.take();
            host.set_scheduled_crash(None);
            // An I/O error may have stopped the device until a restart.
            if host.has_had_io_error() {
                host.crash(Crash::Kill);
            }
        }
        self.cluster.boot_all();
        self.workload.requests_ended().await;
        self.cluster.tasks_ended().await;
        clock::sleep(REQUEST_DRAIN_TIME).await;
    }

    fn any_host(&self) -> Rc<Host> {
        random::pick(&self.cluster.hosts).clone()
    }

    fn write(&mut self) {
        for _ in 0..random::weighted(&[(9, 1), (1, 4)]) {
            self.workload.begin(async |workload| workload.write(workload.any_object()).await);
        }
    }

    fn read(&mut self) {
        self.workload.begin(async |workload| workload.read(workload.any_object()).await);
    }

    fn purge(&mut self) {
        self.workload.begin(async |workload| {
            let container = random::index(2);
            workload.purge(container).await;
            if !random::one_in(4) {
                clock::sleep(random::millis(0..1000)).await;
                workload.create(container).await;
            }
        });
    }

    fn operate(&mut self) {
        let Some(sharding) = self.sharding.clone() else { return };
        self.workload.begin(async move |_| sharding.operator.act().await);
    }

    fn list(&mut self) {
        let Some(sharding) = self.sharding.clone() else { return };
        self.workload
            .begin(async move |workload| sharding.early_rows.check_listing(workload).await);
    }

    fn begin_sharding_task(&mut self) {
        self.begin_on_some_hosts(random::weighted(&SHARDING_TASKS));
    }

    fn begin_task(&mut self) {
        let any = [*random::pick(&Vec::from_iter(jobs::task_names()))];
        let tasks = if random::one_in(5) { &any } else { random::weighted(&FREQUENT_TASKS) };
        self.begin_on_some_hosts(tasks);
    }

    fn begin_on_some_hosts(&self, tasks: &[&'static str]) {
        let hosts: Vec<_> = (1..=NODES).filter(|_| !random::one_in(3)).collect();
        tracing::info!("hosts {hosts:?} begin {tasks:?}");
        hosts.into_iter().for_each(|host| self.cluster.begin_tasks(host, tasks));
    }

    fn boot(&mut self) {
        for host in self.cluster.hosts.clone().iter().filter(|_| !random::one_in(4)) {
            self.cluster.boot(host);
        }
    }

    fn crash(&mut self) {
        let host = self.any_host();
        let crash = any_crash();
        tracing::info!("host{}: {crash:?}", host.number);
        host.crash(crash);
    }

    fn schedule_crash(&mut self) {
        let host = self.any_host();
        let calls = random::below(30);
        let crash = any_crash();
        tracing::info!("host{}: {crash:?} after {calls} more writes and syncs", host.number);
        host.set_scheduled_crash(Some((calls, crash)));
    }

    fn set_disk_faults(&self, faults: DiskFaults) {
        for host in self.cluster.hosts.iter().filter(|_| random::one_in(3)) {
            tracing::info!("host{}: {faults:?}", host.number);
            host.faults.set(faults);
        }
    }

    fn disturb_disk(&mut self) {
        let [write_error_odds, sync_error_odds, stall_odds] = odds();
        self.set_disk_faults(DiskFaults {
            write_error_odds,
            sync_error_odds,
            stall_odds,
            free_bytes: None,
        });
    }

    fn fill_disk(&mut self) {
        let free_bytes =
            *random::pick(&[None, Some(0), Some(random::below(20_000)), Some(300_000)]);
        self.set_disk_faults(DiskFaults { free_bytes, ..DiskFaults::default() });
    }

    fn step_clock(&mut self) {
        let skew_ms = skew(*random::pick(&WRONG_CLOCK_MS));
        tracing::info!("host{}: its clock is off by {skew_ms} ms", self.bad_clock.number);
        record::count("clock steps");
        self.bad_clock.skew_ms.set(skew_ms);
    }

    pub(crate) fn data_loss(&self) -> RefMut<'_, DataLossFaults> {
        RefMut::map(self.workload.model.borrow_mut(), |model| &mut model.data_loss)
    }

    /// Amid a rebalance one device may hold two fragments of an object, which then outlives no loss.
    fn may_damage(&self) -> bool {
        let is_coded = self.cluster.layout.policies.iter().any(|policy| policy.is_coded);
        !(is_coded && self.data_loss().is_rebalanced())
    }

    fn flip_bits(&mut self) {
        if self.may_damage() {
            tracing::info!("host{}: bits flip", self.victim.number);
            self.data_loss().flip_bits(self.victim.number);
            // A flip between the check of a page and its use would crash LMDB, and the simulation
            // with it. So a running host gets flips only in rows.
            let is_up = self.victim.is_up();
            let is_eligible = |path: &Path| has_checksums(path) && !(is_up && is_lmdb(path));
            (0..random::within(1..4)).for_each(|_| self.victim.flip_bit(&is_eligible));
            if random::one_in(3) && self.victim.flip_bits_near(LISTINGS, TYPE_PREFIX.as_bytes()) {
                record::count("flipped bits in rows");
            }
        }
    }

    fn wipe(&mut self) {
        if self.may_damage() {
            tracing::info!("host{}: its disk is replaced", self.victim.number);
            self.data_loss().wipe(self.victim.number, clock::now());
            self.victim.crash(Crash::Wipe);
        }
    }

    fn rebalance(&mut self) {
        tracing::info!("the rings change");
        record::count("ring changes");
        let moved = self.cluster.layout.rebalance();
        self.data_loss().swap_in_rings(moved);
        self.hosts_with_old_rings = (0..=NODES).collect();
    }

    fn distribute_rings(&mut self) {
        for host in self.hosts_with_old_rings.extract_if(.., |_| random::one_in(4)) {
            tracing::info!("host{host} gets the latest rings");
            self.cluster.give_latest_rings(host);
        }
    }
}

fn any_crash() -> Crash {
    random::weighted(&[(1, Crash::Kill), (2, Crash::PowerCut)])
}

fn skew(limit_ms: u64) -> i64 {
    random::below(2 * limit_ms) as i64 - limit_ms as i64
}

fn odds() -> [u64; 3] {
    [(); 3].map(|()| *random::pick(&[0, 0, 10, 50]))
}

fn is_lmdb(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "mdb")
}

/// Swift's pending updates have none, and locks hold nothing that lasts.
fn has_checksums(path: &Path) -> bool {
    let path = path.to_string_lossy();
    !["async_pending", ".lock", "-lock"].iter().any(|unchecked| path.contains(unchecked))
}

fn disturb_network() {
    let [cut_odds, drop_odds, delay_odds] = odds();
    let faults = net::Faults { cut_odds, drop_odds, delay_odds };
    tracing::info!("network: {faults:?}");
    net::set_faults(faults);
}

/// Heals the network, or cuts some hosts off from the rest, or cuts single routes between hosts.
fn partition() {
    let routes = (0..=NODES).flat_map(|from| (0..=NODES).map(move |to| (from, to)));
    let is_isolated = [(); NODES + 1].map(|()| random::one_in(4));
    let kind = random::below(3);
    let is_blocked = |&(from, to): &(usize, usize)| match kind {
        0 => false,
        1 => is_isolated[from] != is_isolated[to],
        _ => from != to && random::one_in(8),
    };
    let blocked: Vec<_> = routes.filter(is_blocked).collect();
    tracing::info!("network: the routes {blocked:?} are blocked");
    if !blocked.is_empty() {
        record::count("partitions");
    }
    net::partition(blocked);
}
