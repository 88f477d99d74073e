//! Nodes that are killed again and again under load, each time in the middle of another job.
//!
//! `scripts/soak` runs these for longer.

use std::collections::BTreeSet;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use spinetail_benches::Workload;
use spinetail_runtime::block_on;

use super::{status_of, with_both_engines};
use crate::client::patient_client;
use crate::harness::{Cluster, Node, Process, Software, UNTHROTTLED, wait_until};
use crate::takeover;

const CLIENTS: usize = 3;
/// Jobs, each with the task in which it is to be cut off.
const JOBS_AND_TASKS: [(&str, &str); 7] = [
    ("audit", "compactor"),
    ("replicate", "object replicator"),
    ("gc", "collector"),
    ("replicate", "object reconstructor"),
    ("reap", "account reaper"),
    ("replicate", "container replicator"),
    ("update", "object updater"),
];
/// A soak of this length must have cut off each of them.
const FULL_LENGTH: Duration = Duration::from_secs(100);

fn length() -> Duration {
    let seconds = std::env::var("SPINETAIL_SOAK_SECONDS").map_or(12, |it| it.parse().unwrap());
    Duration::from_secs(seconds)
}

/// Starts a pass, and returns while the task is running, unless that ends before it is seen.
fn catch_running(node: &Node, job: &str, task: &str, end: Instant) -> Option<Process> {
    let passes = status_of(node, "chores", task)["passes"].take();
    let pass = node.begin_run(job);
    loop {
        let status = status_of(node, "chores", task);
        if !status["running_since"].is_null() {
            return Some(pass);
        } else if status["passes"] != passes || Instant::now() > end {
            return None;
        }
    }
}

/// Returns the tasks that were cut off.
fn crash_until(cluster: &mut Cluster, end: Instant) -> BTreeSet<&'static str> {
    let mut cut_off = BTreeSet::new();
    for (job, task) in JOBS_AND_TASKS.into_iter().cycle().take_while(|_| Instant::now() < end) {
        thread::sleep(Duration::from_millis(fastrand::u64(300..1000)));
        let node = &mut cluster.nodes[fastrand::usize(..3)];
        let pass = (0..3).find_map(|_| catch_running(node, job, task, end));
        node.kill();
        println!("killed {} the {}", if pass.is_some() { "during" } else { "after" }, task);
        cut_off.extend(pass.map(|_| task));
        thread::sleep(Duration::from_millis(fastrand::u64(..300)));
        node.restart();
    }
    cut_off
}

#[test]
fn nothing_acknowledged_is_lost_to_kill_9() {
    let mut cluster =
        with_both_engines(3, &format!("background = true\ninterval = 3\n{UNTHROTTLED}"));
    cluster.nodes.iter_mut().for_each(Node::restart);
    let dir = &cluster.swift_dir().to_owned();
    let new = |number| Workload::new(number, Path::new(env!("CARGO_BIN_EXE_spinetail")), dir);
    let mut workloads: Vec<_> = (0..CLIENTS).map(new).collect();
    for workload in &workloads {
        block_on(async { workload.prepare(&patient_client(dir)).await }).unwrap();
    }
    let end = Instant::now() + length();
    let cut_off = thread::scope(|scope| {
        for workload in &mut workloads {
            scope.spawn(move || {
                block_on(async { workload.run(&patient_client(dir), 0.0, end).await })
            });
        }
        crash_until(&mut cluster, end)
    });
    assert!(
        length() < FULL_LENGTH || cut_off.len() == JOBS_AND_TASKS.len(),
        "only {cut_off:?} were cut off"
    );

    for workload in &mut workloads {
        wait_until("the cluster agrees with what it acknowledged", || {
            let left = block_on(async { workload.unsettled(&patient_client(dir)).await });
            if let Some(first) = left.first() {
                println!("{} have yet to settle, such as: {first}", left.len());
                for job in ["update", "replicate", "gc", "reap"] {
                    cluster.nodes.iter().for_each(|node| _ = node.run(job));
                }
            }
            left.is_empty()
        });
        println!("{} acknowledged, {} failed", workload.acknowledged, workload.failures.len());
        assert_eq!(workload.violations, [""; 0]);
        assert!(workload.acknowledged > 0);
    }
    assert!(cluster.nodes.iter().all(|node| node.files("quarantined").is_empty()));
}

#[test]
fn an_import_that_is_killed_again_and_again_loses_no_row() {
    let (mut cluster, device) = takeover::idle_node();
    takeover::databases(&cluster, "large", &device);
    let mut cut_off = 0;
    for _ in 0..length().as_secs().min(40) / 3 {
        let mut import = takeover::begin(&cluster.nodes[0], "import");
        thread::sleep(Duration::from_millis(fastrand::u64(..500)));
        import.signal(Signal::KILL);
        cut_off += usize::from(!import.await_exit().success());
    }
    assert!(length() < FULL_LENGTH || cut_off > 0, "each import had ended");
    takeover::command(&cluster.nodes[0], "import", 0);
    takeover::serve(&mut cluster.nodes[0], &takeover::LISTINGS, Software::Spinetail);
    for (name, rows) in [("a/large", "30000"), ("a/small", "1")] {
        let head = takeover::on_device(&cluster, "d0", "HEAD", name).expect(204);
        assert_eq!(head.header("X-Container-Object-Count"), Some(rows));
    }
}
