//! Expired objects are reclaimed with no expirer, and never on the evidence of one replica.

use std::fs;

use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Node, REPLICATED, Request, Software, now, wait_until};

const OBJECT: &str = "a/c/o";

/// An object that was written two minutes ago and expired one minute ago.
struct Expired {
    written: u64,
    deadline: u64,
}

impl Expired {
    fn new() -> Self {
        Self { written: now().as_secs() - 120, deadline: now().as_secs() - 60 }
    }

    /// Stores it on those replicas, each of which tells one container replica.
    fn put(&self, cluster: &Cluster, name: &str, replicas: &[usize]) {
        let holders = cluster.replicas(name);
        let rows = cluster.replicas("a/c");
        for &replica in replicas {
            cluster
                .request_to(&holders[replica], "PUT", name)
                .header("X-Timestamp", self.written)
                .header("X-Delete-At", self.deadline)
                .header("Content-Type", "text/plain")
                .updating(&rows[replica])
                .body("body")
                .expect(201);
        }
    }

    fn remove_deadline(&self, cluster: &Cluster, replica: usize) {
        let post = cluster.request_to(&cluster.replicas(OBJECT)[replica], "POST", OBJECT);
        post.header("X-Timestamp", self.written + 1).expect(202);
    }

    /// A letter for each replica: `d`ata, `r`eaped at the deadline, or `-` for anything else.
    fn states(&self, cluster: &Cluster, name: &str) -> String {
        let state = |replica| {
            let reply = cluster
                .request_to(replica, "HEAD", name)
                .header("X-Backend-Replication", "true")
                .send();
            match (reply.status, reply.header("X-Backend-Timestamp")) {
                (200, _) => 'd',
                (404, Some(stamp)) if stamp == format!("{}.00000", self.deadline) => 'r',
                _ => '-',
            }
        };
        cluster.replicas(name).iter().map(state).collect()
    }
}

fn start(options: &str, objects: [Software; 3]) -> Cluster {
    let mut cluster = Cluster::stopped(3);
    for (node, software) in cluster.nodes.iter_mut().zip(objects) {
        node.options = options.into();
        node.software
            .iter_mut()
            .filter(|(tier, _)| *tier == Tier::Object)
            .for_each(|server| server.1 = software);
        node.restart();
    }
    cluster.create("a");
    cluster.create("a/c");
    cluster
}

fn ours(options: &str) -> Cluster {
    start(options, [Software::Spinetail; 3])
}

fn take_over(cluster: &mut Cluster) {
    for node in &mut cluster.nodes {
        node.software.iter_mut().for_each(|server| server.1 = Software::Spinetail);
        node.restart();
    }
}

fn audit(cluster: &Cluster) -> Vec<i32> {
    cluster.nodes.iter().map(|node| node.run("audit")).collect()
}

fn node_of(cluster: &mut Cluster, replica: usize) -> &mut Node {
    let server = cluster.replicas(OBJECT)[replica].server;
    cluster.nodes.iter_mut().find(|node| node.address(Tier::Object) == server).unwrap()
}

#[test]
fn the_background_reaps_after_a_crash_with_no_scrub_to_help() {
    let mut cluster = ours("");
    let expired = Expired::new();
    expired.put(&cluster, OBJECT, &[0, 1, 2]);
    for node in &mut cluster.nodes {
        node.options = "background = true\ninterval = 1000000000".into();
        node.restart();
    }
    wait_until("it is reaped", || expired.states(&cluster, OBJECT) == "rrr");
}

#[test]
fn a_replica_that_missed_the_post_that_removed_the_deadline_destroys_nothing() {
    for peers in [Software::Spinetail, Software::Stock] {
        let cluster = start("", [Software::Spinetail, Software::Spinetail, peers]);
        let expired = Expired::new();
        expired.put(&cluster, OBJECT, &[0, 1, 2]);
        let last_node = cluster.nodes[2].address(Tier::Object);
        expired.remove_deadline(
            &cluster,
            cluster
                .replicas(OBJECT)
                .iter()
                .position(|replica| replica.server == last_node)
                .unwrap(),
        );
        assert_eq!(audit(&cluster), [0, 0, 0]);
        assert_eq!(expired.states(&cluster, OBJECT), "ddd", "{peers:?}");
    }
}

#[test]
fn with_too_few_peers_the_object_stays_until_they_are_back() {
    let mut cluster = ours("");
    let expired = Expired::new();
    expired.put(&cluster, OBJECT, &[0, 1]);
    node_of(&mut cluster, 1).kill();
    assert_eq!(node_of(&mut cluster, 0).run("audit"), 1);
    cluster.request("GET", OBJECT).expect(404);
    node_of(&mut cluster, 1).restart();
    assert_eq!(expired.states(&cluster, OBJECT), "dd-");
    assert_eq!(audit(&cluster), [0, 0, 0]);
    assert_eq!(expired.states(&cluster, OBJECT), "rr-");
}

#[test]
fn a_delay_leaves_time_for_a_rescue() {
    let cluster = ours("delay_reaping_a = 3600\ndelay_reaping_a/now = 0");
    let expired = Expired::new();
    for name in [OBJECT, "a/now/o"] {
        expired.put(&cluster, name, &[0, 1, 2]);
    }
    assert_eq!(audit(&cluster), [0, 0, 0]);
    assert_eq!([OBJECT, "a/now/o"].map(|name| expired.states(&cluster, name)), ["ddd", "rrr"]);
    cluster.request("POST", OBJECT).header("X-Backend-Open-Expired", "true").expect(202);
    assert_eq!(cluster.request("GET", OBJECT).expect(200).text(), "body");
}

#[test]
fn an_upload_that_began_before_the_deadline_is_waited_for() {
    let cluster = ours("");
    let expired = Expired::new();
    expired.put(&cluster, OBJECT, &[0, 1, 2]);
    let slow = cluster.upload(OBJECT, "").header("X-Timestamp", expired.deadline - 1);
    let mut slow = slow.header("Content-Length", 3).header("Expect", "100-continue").begin();
    assert_eq!(slow.head().status, 100);
    assert_eq!(audit(&cluster), [0, 0, 0]);
    slow.write("new");
    assert_eq!(slow.reply().status, 201);
    assert_eq!(audit(&cluster), [0, 0, 0]);
    assert_eq!(cluster.request("GET", OBJECT).expect(200).text(), "new");
}

#[test]
fn a_replica_that_came_by_replication_knows_its_deadline() {
    let mut cluster = ours("");
    let expired = Expired::new();
    expired.put(&cluster, OBJECT, &[0]);
    assert_eq!(node_of(&mut cluster, 0).run("replicate"), 0);
    node_of(&mut cluster, 1).options = "background = true\ninterval = 1000000000".into();
    node_of(&mut cluster, 1).restart();
    wait_until("it is reaped", || expired.states(&cluster, OBJECT) == "drd");
}

/// Replica 1 reaps the object, and then replica 0 takes a `write` and has it listed.
fn late_write_leaves_no_row(write: impl FnOnce(&Cluster, &Expired) -> Request, status: u16) {
    let mut cluster = ours("");
    let expired = Expired::new();
    expired.put(&cluster, OBJECT, &[0, 1, 2]);
    assert_eq!(node_of(&mut cluster, 1).run("audit"), 0);
    write(&cluster, &expired).updating(&cluster.replicas("a/c")[0]).expect(status);
    assert_eq!(cluster.request("GET", "a/c").expect(200).text(), "o\n");
    assert_eq!(node_of(&mut cluster, 1).run("replicate"), 0);
    assert_eq!(node_of(&mut cluster, 0).run("update"), 0);
    cluster.request("GET", "a/c").expect(204);
}

#[test]
fn a_rescue_that_came_too_late_leaves_no_row() {
    late_write_leaves_no_row(
        |cluster, _| cluster.request("POST", OBJECT).header("X-Backend-Open-Expired", "true"),
        202,
    );
}

#[test]
fn an_upload_that_lost_to_the_old_deadline_leaves_no_row() {
    let upload = |cluster: &Cluster, expired: &Expired| {
        cluster.upload(OBJECT, "new").header("X-Timestamp", expired.deadline - 1)
    };
    late_write_leaves_no_row(upload, 201);
}

#[test]
fn what_stock_swift_wrote_is_reaped_and_unlisted() {
    let mut cluster = start("", [Software::Stock; 3]);
    let expired = Expired::new();
    expired.put(&cluster, OBJECT, &[0, 1, 2]);
    assert_eq!(cluster.request("GET", "a/c").expect(200).text(), "o\n");
    take_over(&mut cluster);
    assert_eq!(audit(&cluster), [0, 0, 0]);
    assert_eq!(expired.states(&cluster, OBJECT), "rrr");
    cluster.request("GET", "a/c").expect(204);
}

#[test]
fn a_damaged_expiry_index_is_rebuilt_by_the_scrub() {
    let mut cluster = ours("");
    let expired = Expired::new();
    expired.put(&cluster, OBJECT, &[0, 1, 2]);
    for node in &mut cluster.nodes {
        node.kill();
        let index_files = node.files("auditor");
        assert!(!index_files.is_empty());
        index_files.iter().for_each(|file| fs::write(file, [7; 20_000]).unwrap());
        node.restart();
    }
    assert_eq!(audit(&cluster), [0, 0, 0]);
    assert_eq!(expired.states(&cluster, OBJECT), "rrr");
}

#[test]
fn the_queue_of_swifts_expirer_is_worked_off() {
    let mut cluster = start("", [Software::Stock; 3]);
    let proxy = cluster.start_proxy();
    proxy.create_container(REPLICATED);
    let deadline = now().as_secs() + 10;
    for name in ["replicated/expires", "replicated/lifted"] {
        proxy.request("PUT", name).header("X-Delete-At", deadline).body("x").expect(201);
    }
    proxy.request("POST", "replicated/lifted").expect(202);
    proxy.request("PUT", "replicated/segment").body("x").expect(201);
    let manifest = r#"[{"path": "/replicated/segment"}]"#;
    proxy
        .request("PUT", "replicated/large")
        .query("multipart-manifest=put")
        .body(manifest)
        .expect(201);
    proxy
        .request("DELETE", "replicated/large")
        .query("multipart-manifest=delete&async=yes")
        .expect(204);

    take_over(&mut cluster);
    wait_until("the deadline passes", || now().as_secs() > deadline);
    for job in ["update", "audit", "audit", "update"] {
        cluster.nodes.iter().for_each(|node| assert_eq!(node.run(job), 0, "{job}"));
    }
    assert_eq!(proxy.listing(REPLICATED, ""), ["lifted"]);
    proxy.request("GET", "replicated/lifted").expect(200);
    assert_eq!(cluster.nodes.iter().flat_map(Node::data_files).count(), 3);
    assert_eq!(
        cluster.request("HEAD", ".expiring_objects").expect(204).header("X-Account-Object-Count"),
        Some("0")
    );
}
