//! The course of one seed: a storm, the healing, and perhaps a sequel.

use std::time::Duration;

use spinetail::jobs;
use spinetail_repair::SWEEPS_PER_RECLAIM_AGE;
use spinetail_runtime::clock;
use spinetail_simulator::{chance, record};

use super::census::{self, Inspector};
use super::cluster::Cluster;
use super::convergence;
use super::layout::RECLAIM_AGE;
use super::model::Model;
use super::seeds::violation;
use super::storm::Storm;
use super::workload::Workload;

/// Passes of every task on every node, within which all must be well.
const HEALING_ROUNDS: usize = 8;
const THRIFTY_ROUNDS: usize = 3;
/// Longer than any job waits before it tries an item again.
const ROUND_PAUSE: Duration = Duration::from_secs(300);
pub(crate) const AWAITED_SWEEPS: &str = "healings that took a sweep";

#[derive(Clone, Copy)]
enum Sequel {
    None,
    AnotherStorm,
    AccountIsDeleted,
    TombstonesAreReclaimed,
}

pub(crate) async fn play() {
    let cluster = Cluster::start();
    tracing::info!("{:?}", cluster.layout.policies);
    let workload = Workload::new(&cluster.client, &cluster.layout.policies).await;
    let mut storm = Storm::new(cluster, workload);
    weather(&mut storm, chance::within(20..90)).await;
    match chance::weighted(&[
        (12, Sequel::None),
        (2, Sequel::AnotherStorm),
        (1, Sequel::AccountIsDeleted),
        (2, Sequel::TombstonesAreReclaimed),
    ]) {
        Sequel::None => {}
        Sequel::AnotherStorm => weather(&mut storm, 30).await,
        Sequel::AccountIsDeleted => {
            storm.workload.delete_account().await;
            weather(&mut storm, 20).await;
        }
        Sequel::TombstonesAreReclaimed => outlive_tombstones(&mut storm).await,
    }
    std::mem::forget(storm);
}

async fn weather(storm: &mut Storm, steps: u64) {
    storm.rage(steps).await;
    storm.calm().await;
    let inspector = Inspector::new(&storm.cluster);
    let strays =
        census::check(&inspector, &storm.workload).await.unwrap_or_else(|what| violation(what));
    storm.workload.settle_purges().await;
    heal(storm).await;
    storm.upheavals().settle_moves(clock::now());
    (0..strays).for_each(|_| record::count("copies removed from handoffs"));
}

async fn heal(storm: &Storm) {
    let mut healed = do_healing_rounds(storm).await;
    if healed.is_err()
        && convergence::may_await_sweep(&Inspector::new(&storm.cluster), &storm.workload).await
    {
        record::count(AWAITED_SWEEPS);
        clock::sleep(RECLAIM_AGE / SWEEPS_PER_RECLAIM_AGE).await;
        healed = do_healing_rounds(storm).await;
    }
    healed.unwrap_or_else(|what| violation(what));
    storm.workload.read(storm.workload.any_object()).await;
}

async fn do_healing_rounds(storm: &Storm) -> Result<(), String> {
    let mut round = 0;
    loop {
        round += 1;
        tracing::info!("healing, round {round}");
        let tasks = healing_tasks(&storm.workload.model.borrow(), round);
        storm.cluster.do_tasks(&tasks).await;
        match convergence::check(&Inspector::new(&storm.cluster), &storm.workload).await {
            Err(what) if round < HEALING_ROUNDS => tracing::info!("not healed yet: {what}"),
            outcome => return outcome,
        }
        clock::sleep(ROUND_PAUSE).await;
    }
}

/// The first rounds leave out what is dear and should find nothing to do.
fn healing_tasks(model: &Model, round: usize) -> Vec<&'static str> {
    let is_purged = model.containers.iter().any(|container| !container.purges.is_empty());
    let is_needed = |task: &&str| match *task {
        _ if round > THRIFTY_ROUNDS => true,
        "scrub" => model.upheavals.is_damaged(),
        "collector" => is_purged,
        "expirer queue" | "reconciler" | "container auditor" | "account auditor" => false,
        _ => true,
    };
    jobs::task_names().filter(is_needed).collect()
}

/// Once the tombstones are gone, nothing hides what a removal has left behind.
async fn outlive_tombstones(storm: &mut Storm) {
    record::count("reclaim ages outlived");
    for _ in 0..3 {
        storm.cluster.hosts.iter().for_each(|host| host.write_back());
        clock::sleep(RECLAIM_AGE * 2 / 5).await;
        storm.cluster.do_tasks(&Vec::from_iter(jobs::task_names())).await;
    }
    storm.cluster.cut_all_power();
    heal(storm).await;
}
