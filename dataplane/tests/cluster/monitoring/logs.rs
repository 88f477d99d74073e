use std::process::Stdio;

use rustix::process::Signal;

use super::*;
use crate::harness::{Software, wait_until};

#[test]
fn json_lines_carry_the_transaction_and_follow_a_reloaded_level() {
    let mut cluster =
        Cluster::object_server(Software::Spinetail, "log_json = true\nlog_level = WARNING");
    let upload = |cluster: &Cluster, id: &str| {
        let request = cluster.upload("a/c/\"\n", "text").header("X-Container-Partition", 0);
        request.header("X-Trans-Id", id).expect(201);
    };
    upload(&cluster, "quiet");
    let conf = cluster.nodes[0].conf(Tier::Object);
    fs::write(&conf, fs::read_to_string(&conf).unwrap().replace("WARNING", "INFO")).unwrap();
    cluster.nodes[0].process().signal(Signal::HUP);
    cluster.nodes[0].process().await_state("it reloads", |it| it.log().contains("reloaded"));
    get(&cluster.nodes[0], "/metrics");
    upload(&cluster, "tx \"1\"");
    let node = cluster.nodes[0].process();
    node.await_state("it is logged", |it| {
        it.log().contains("\"request\"") && it.log().ends_with('\n')
    });

    let lines: Vec<_> = node.log().lines().map(json).collect();
    let of = |id: &str| {
        Vec::from_iter(lines.iter().filter(|it| it["txn"] == id).map(|it| it["level"].clone()))
    };
    assert_eq!(
        (of("quiet"), of("tx \"1\"")),
        (vec!["WARN".into()], vec!["WARN".into(), "INFO".into()])
    );
    let request = lines.iter().find(|it| it["message"] == "request").unwrap();
    assert_eq!(
        (&request["method"], &request["status"], &request["peer"]),
        (&"PUT".into(), &201.into(), &"127.0.0.1".into())
    );
}

#[test]
fn repeated_errors_are_counted_and_every_request_keeps_its_line() {
    const UPLOADS: u64 = 100;
    let mut cluster = Cluster::object_server(Software::Spinetail, "log_json = true");
    let node = &mut cluster.nodes[0];
    // With a link to nowhere in the place of this directory, no upload can begin.
    std::os::unix::fs::symlink("nowhere", node.devices.join("d0/tmp")).unwrap();
    for number in 0..UPLOADS {
        let upload =
            Request::new(node.address(Tier::Object), "PUT", &format!("/d0/0/a/c/{number}"));
        upload.header("X-Timestamp", 1).header("Content-Type", "a/b").body("x").expect(500);
    }
    node.process().terminate();
    assert!(node.process().await_exit().success());

    let lines: Vec<_> = node.process().log().lines().map(json).collect();
    assert_eq!(lines.iter().filter(|it| it["message"] == "request").count() as u64, UPLOADS);
    let errors: Vec<_> = lines.iter().filter(|it| it["level"] == "ERROR").collect();
    assert!(errors.len() < 40, "{errors:?}");
    assert!(errors.iter().all(|it| it["message"].as_str().unwrap().contains("d0/tmp")));
    assert_eq!(errors.iter().map(|it| it["left_out"].as_u64().unwrap_or(1)).sum::<u64>(), UPLOADS);
}

#[test]
fn a_log_that_nobody_reads_costs_lines_and_no_request() {
    struct KillOnDrop(std::process::Child);
    impl Drop for KillOnDrop {
        fn drop(&mut self) {
            let _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }
    let mut cluster = Cluster::object_server(Software::Spinetail, "");
    let node = &mut cluster.nodes[0];
    node.kill();
    let _serve = KillOnDrop(
        spinetail()
            .arg("serve")
            .arg(node.conf(Tier::Object))
            .stderr(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    wait_until("it listens", || node.is_listening(Tier::Object));
    let request =
        Request::new(node.address(Tier::Object), "OPTIONS", &format!("/{}", "é".repeat(3000)));
    (0..700).for_each(|_| _ = request.expect(200));
    assert!(sum(&get(node, "/metrics"), "spinetail_log_lines_dropped_total", &[]) > 0.0);
}
