//! A node whose threads lose their CPU for long spells, as on a busy or throttled host.

use std::process::Command;

use spinetail_protocol::constraints::Tier;

use crate::Requirement;
use crate::harness::{Cluster, Process, Request, spinetail};

/// Holds a thread up for 150 ms after each call on a ring. The program stays our own child.
fn strace() -> Command {
    let mut command = Command::new("strace");
    command.args(["-D", "-f", "--seccomp-bpf", "-o", "/dev/null", "-e", "trace=io_uring_enter"]);
    command.args(["-e", "inject=io_uring_enter:delay_exit=150000"]);
    command
}

pub(super) fn tracing_allowed() -> Requirement {
    match strace().arg("true").output() {
        Ok(output) if output.status.success() && output.stderr.is_empty() => Ok(()),
        Ok(output) => Err(format!("strace fails: {}", String::from_utf8_lossy(&output.stderr))),
        Err(error) => Err(format!("can't run strace: {error}")),
    }
}

pub(super) fn a_core_that_is_held_up_serves_on() {
    let cluster = Cluster::stopped(1);
    let node = &cluster.nodes[0];
    node.write_confs();
    let mut command = strace();
    command.arg(spinetail().get_program()).arg("serve").arg(node.conf(Tier::Object));
    let mut serve = Process::spawn(&mut command, cluster.swift_dir().join("serve.log"));
    serve.await_state("it serves", |it| it.log().contains("serving objects"));
    for _ in 0..3 {
        Request::new(node.address(Tier::Object), "GET", "/healthcheck").expect(200);
    }
}
