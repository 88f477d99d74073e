//! A node as its unit starts it: as root, with no new privileges, to become the files' `user`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

use rustix::process::Signal;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};
use spinetail_protocol::constraints::Tier;

use crate::harness::faults::{
    ENGINES, command, device_request, under_policy, with_both_engines_in,
};
use crate::harness::{Cluster, Process, Request, UNTHROTTLED, cores, noise, now, spinetail};

/// Linux 6.1 has no system call from this number on.
const FIRST_NEWER_CALL: i64 = 451;
/// From Linux 6.4 on. Before, a process reads `/proc/self/auxv`, which `setuid` closes to it.
const PR_GET_AUXV: u64 = 0x4155_5856;

fn fail_calls(calls: BTreeMap<i64, Vec<SeccompRule>>, errno: i32) {
    let architecture = env::consts::ARCH.try_into().unwrap();
    let refusal = SeccompAction::Errno(errno as u32);
    let filter = SeccompFilter::new(calls, SeccompAction::Allow, refusal, architecture).unwrap();
    seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
}

fn fail_call_with_argument(call: i64, index: u8, value: u64, errno: i32) {
    let condition = SeccompCondition::new(index, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, value);
    let rule = SeccompRule::new(vec![condition.unwrap()]).unwrap();
    fail_calls([(call, vec![rule])].into(), errno);
}

/// From now on, this thread and its children get the refusals that Linux 6.1 would give them.
fn imitate_linux_6_1() {
    let newer_calls = (FIRST_NEWER_CALL..512).map(|call| (call, Vec::new()));
    fail_calls(newer_calls.collect(), libc::ENOSYS);
    fail_call_with_argument(libc::SYS_prctl, 0, PR_GET_AUXV, libc::EINVAL);
    // Before Linux 6.10, only root may link a file by its descriptor.
    fail_call_with_argument(libc::SYS_linkat, 4, libc::AT_EMPTY_PATH as u64, libc::ENOENT);
}

/// A stopped node whose files belong to `nobody`, and a copy of the program that it may run.
fn installed() -> (Cluster, PathBuf) {
    // The build's own directory may be closed to other users.
    let cluster = with_both_engines_in("/var/tmp", 1, &format!("user = nobody\n{UNTHROTTLED}"));
    cluster.nodes[0].write_confs();
    let chown = Command::new("chown").args(["-R", "nobody"]).arg(cluster.swift_dir()).status();
    assert!(chown.unwrap().success());
    // If we wrote it, another test's child could inherit the descriptor and keep it from running.
    let program = cluster.swift_dir().join("spinetail");
    let install = Command::new("install").arg(spinetail().get_program()).arg(&program).status();
    assert!(install.unwrap().success());
    (cluster, program)
}

fn await_start(serve: &mut Process, number: usize) {
    serve.await_state("it serves", |it| it.log().matches("serving objects").count() >= number);
}

fn start(cluster: &Cluster, program: &mut Command) -> Process {
    program.arg("serve").args(Tier::ALL.map(|tier| cluster.nodes[0].conf(tier)));
    let log = cluster.swift_dir().join("serve.log");
    let spawn = || {
        imitate_linux_6_1();
        Process::spawn(program, log)
    };
    let mut serve = thread::scope(|scope| scope.spawn(spawn).join().unwrap());
    await_start(&mut serve, 1);
    serve
}

/// Stores a new generation of objects, reads all so far, and uses every other part of the node.
fn exercise(cluster: &Cluster, generation: usize) {
    let node = &cluster.nodes[0];
    for policy in ENGINES {
        for length in [100, 1_200_000] {
            let name = |generation| format!("a/c/{generation}-{length}");
            let upload = under_policy(policy, cluster.upload(&name(generation), noise(length)));
            upload.header("X-Delete-At", now().as_secs() + 1000).expect(201);
            for earlier in 0..=generation {
                let read = under_policy(policy, cluster.request("GET", &name(earlier)));
                assert!(read.expect(200).body == noise(length));
            }
        }
    }
    for listing in ["a", "a/c"] {
        cluster.request("PUT", listing).expect(if generation == 0 { 201 } else { 202 });
        cluster.request("HEAD", listing).expect(204);
    }
    for path in ["/healthcheck", "/metrics", "/recon/sockstat", "/recon/diskusage"] {
        Request::new(node.address(Tier::Object), "GET", path).expect(200);
    }
    assert_eq!(["audit", "replicate", "update"].map(|job| node.run(job)), [0; 3]);
    for (words, status) in [("release d0", 507), ("resume d0", 404)] {
        assert_eq!(command(node, words).0, 0, "{words}");
        device_request(cluster, "d0", "HEAD", "a/c/none").expect(status);
    }
}

pub(super) fn a_node_that_gives_up_root_serves_and_restarts_on_linux_6_1() {
    let (cluster, program) = installed();
    // Only from its second start does a node find files to open.
    for generation in [0, 2] {
        let mut serve = start(&cluster, &mut Command::new(&program));
        let status = fs::read_to_string(format!("/proc/{}/status", serve.id())).unwrap();
        assert!(status.contains("NoNewPrivs:\t1") && !status.contains("Uid:\t0"), "{status}");
        exercise(&cluster, generation);

        serve.signal(Signal::HUP);
        serve.await_state("it reloads", |it| it.log().contains("reloaded: no change"));
        serve.signal(Signal::USR1);
        await_start(&mut serve, 2);
        exercise(&cluster, generation + 1);
        serve.terminate();
        assert!(serve.await_exit().success());
        assert!(!serve.log().contains(" ERROR "));
    }
}

/// Each thread's name and niceness.
fn threads(process: &Process) -> Vec<(String, i32)> {
    let tasks = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let stats = tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("stat")).ok());
    let parse = |stat: String| {
        let (name, fields) = stat.split_once('(').unwrap().1.rsplit_once(") ").unwrap();
        (name.to_owned(), fields.split(' ').nth(16).unwrap().parse().unwrap())
    };
    stats.map(parse).collect()
}

pub(super) fn a_negative_niceness_reaches_every_thread() {
    let (cluster, program) = installed();
    let adjustment = -5 - rustix::process::getpriority_process(None).unwrap();
    let mut nice = Command::new("nice");
    let mut serve = start(&cluster, nice.arg(format!("--adjustment={adjustment}")).arg(program));
    for generation in 0..2 {
        if generation > 0 {
            serve.signal(Signal::USR1);
            await_start(&mut serve, 2);
        }
        exercise(&cluster, generation);
        let threads = threads(&serve);
        let on_cores = threads.iter().filter(|(name, _)| name.starts_with("core-"));
        assert!(on_cores.filter(|(_, niceness)| *niceness == -5).count() >= cores(), "{threads:?}");
        // Threads for background work are 10 above the rest.
        assert!(threads.iter().all(|(_, niceness)| [-5, 5].contains(niceness)), "{threads:?}");
    }
}
