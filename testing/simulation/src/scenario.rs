//! The course of one seed: a fault phase, the healing, and perhaps a follow-up.

use std::rc::Rc;
use std::time::Duration;

use spinetail::jobs;
use spinetail_repair::SWEEPS_PER_RECLAIM_AGE;
use spinetail_runtime::clock;
use spinetail_simulator::{random, record};

use crate::cluster::Cluster;
use crate::device_probe::DeviceProbe;
use crate::early_rows::EarlyRows;
use crate::fault_phase::{FaultDriver, ShardingWorkload};
use crate::layout::{RECLAIM_AGE, Sharding};
use crate::model::Model;
use crate::operator::Operator;
use crate::verdict::violation;
use crate::workload::Workload;
use crate::{convergence, copies};

/// Passes of every task on every node, within which all must be well.
const HEALING_ROUNDS: usize = 8;
/// A split or a shrink takes several passes, and one may lead to the next.
const HEALING_ROUNDS_WITH_SHARDS: usize = 20;
const QUICK_ROUNDS: usize = 3;
/// Longer than any job waits before it tries an item again.
const ROUND_PAUSE: Duration = Duration::from_secs(300);
pub(crate) const AWAITED_SWEEPS: &str = "healings that took a sweep";

#[derive(Clone, Copy)]
enum FollowUp {
    None,
    AnotherFaultPhase,
    AccountIsDeleted,
    TombstonesAreReclaimed,
}

pub(crate) async fn run() {
    let cluster = Cluster::start();
    tracing::info!("{:?}, sharding: {:?}", cluster.layout.policies, cluster.layout.sharding);
    let workload = Workload::new(&cluster.client, &cluster.layout.policies).await;
    let mut sharding = None;
    let mut steps = random::within(20..90);
    let mut starts_sharded = false;
    if let Some(mode) = cluster.layout.sharding {
        starts_sharded = random::one_in(2);
        sharding = Some(prepare_sharding(&cluster, &workload, mode, starts_sharded).await);
        steps *= 2;
    }
    let mut driver = FaultDriver::new(cluster, workload, sharding);
    run_faults_and_heal(&mut driver, steps).await;
    if starts_sharded && !driver.workload.model.borrow().containers[0].purges.is_empty() {
        record::count("purges of sharded containers");
    }
    match random::weighted(&[
        (12, FollowUp::None),
        (2, FollowUp::AnotherFaultPhase),
        (1, FollowUp::AccountIsDeleted),
        (2, FollowUp::TombstonesAreReclaimed),
    ]) {
        FollowUp::None => {}
        FollowUp::AnotherFaultPhase => run_faults_and_heal(&mut driver, 30).await,
        FollowUp::AccountIsDeleted => {
            driver.workload.delete_account().await;
            run_faults_and_heal(&mut driver, 20).await;
        }
        FollowUp::TombstonesAreReclaimed => outlive_tombstones(&mut driver).await,
    }
    std::mem::forget(driver);
}

/// If the container `starts_sharded`, the faults meet the later stages: splits of shards, and shrinking.
async fn prepare_sharding(
    cluster: &Cluster,
    workload: &Workload,
    mode: Sharding,
    starts_sharded: bool,
) -> Rc<ShardingWorkload> {
    let early_rows = EarlyRows::write(cluster, workload).await;
    let operator = Operator::new(&cluster.client, mode);
    if starts_sharded {
        operator.act().await;
        for _ in 0..3 {
            cluster.do_tasks(&["sharder"]).await;
            early_rows.check_listing(workload).await;
        }
    }
    Rc::new(ShardingWorkload { operator, early_rows })
}

async fn run_faults_and_heal(driver: &mut FaultDriver, steps: u64) {
    driver.run_fault_phase(steps).await;
    driver.end_faults().await;
    let probe = DeviceProbe::new(&driver.cluster);
    let on_handoffs =
        copies::check(&probe, &driver.workload).await.unwrap_or_else(|what| violation(what));
    driver.workload.settle_purges().await;
    heal(driver).await;
    driver.data_loss().settle_moves(clock::now());
    (0..on_handoffs).for_each(|_| record::count("copies removed from handoffs"));
}

async fn heal(driver: &FaultDriver) {
    let mut healed = do_healing_rounds(driver).await;
    if healed.is_err()
        && convergence::may_await_sweep(&DeviceProbe::new(&driver.cluster), &driver.workload).await
    {
        record::count(AWAITED_SWEEPS);
        clock::sleep(RECLAIM_AGE / SWEEPS_PER_RECLAIM_AGE).await;
        healed = do_healing_rounds(driver).await;
    }
    healed.unwrap_or_else(|what| violation(what));
    driver.workload.read(driver.workload.any_object()).await;
    if let Some(sharding) = &driver.sharding {
        sharding.operator.count_events().await;
    }
}

async fn do_healing_rounds(driver: &FaultDriver) -> Result<(), String> {
    let rounds =
        if driver.sharding.is_some() { HEALING_ROUNDS_WITH_SHARDS } else { HEALING_ROUNDS };
    let mut round = 0;
    loop {
        round += 1;
        tracing::info!("healing, round {round}");
        let tasks = healing_tasks(&driver.workload.model.borrow(), round);
        driver.cluster.do_tasks(&tasks).await;
        match convergence::check(&DeviceProbe::new(&driver.cluster), &driver.workload).await {
            Err(what) if round < rounds => tracing::info!("not healed yet: {what}"),
            outcome => return outcome,
        }
        if let Some(sharding) = &driver.sharding {
            sharding.early_rows.check_listing(&driver.workload).await;
            // By then the replicas agree on the ranges.
            if round > QUICK_ROUNDS {
                sharding.operator.mend().await;
            }
        }
        clock::sleep(ROUND_PAUSE).await;
    }
}

/// The first rounds leave out what is expensive and should find nothing to do.
fn healing_tasks(model: &Model, round: usize) -> Vec<&'static str> {
    let is_purged = model.containers.iter().any(|container| !container.purges.is_empty());
    let is_needed = |task: &&str| match *task {
        _ if round > QUICK_ROUNDS => true,
        "scrub" => model.data_loss.is_damaged(),
        "collector" => is_purged,
        "expirer queue" | "reconciler" | "container auditor" | "account auditor" => false,
        _ => true,
    };
    jobs::task_names().filter(is_needed).collect()
}

/// Once the tombstones are gone, nothing hides what a removal has left behind.
async fn outlive_tombstones(driver: &mut FaultDriver) {
    record::count("reclaim ages outlived");
    for _ in 0..3 {
        driver.cluster.hosts.iter().for_each(|host| host.write_back());
        clock::sleep(RECLAIM_AGE * 2 / 5).await;
        driver.cluster.do_tasks(&Vec::from_iter(jobs::task_names())).await;
    }
    driver.cluster.cut_all_power();
    heal(driver).await;
}
