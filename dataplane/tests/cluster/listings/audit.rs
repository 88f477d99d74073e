//! Sweeping and checking the index.

use super::*;
use crate::harness::{Port, Process, now, spinetail};

#[test]
fn replicas_that_sweep_at_different_times_send_no_row_and_a_post_still_revives() {
    let cluster = listing_nodes(3, "reclaim_age = 1000");
    cluster.create("a/c");
    let replicas = cluster.replicas("a/c");
    let time = now().as_secs() - 2000;
    for replica in &replicas {
        for (name, deadline) in [("long gone", time + 1), ("recent", time + 1900)] {
            row(&cluster, replica, name)
                .header("X-Timestamp", time)
                .header(EXPIRE_AT, deadline)
                .expect(201);
        }
    }
    assert_eq!(run_everywhere(&cluster, "replicate"), 0);
    assert_eq!(cluster.nodes[0].run("audit"), 0);
    assert_eq!(run_everywhere(&cluster, "replicate"), 0);

    run_everywhere(&cluster, "audit");
    let post =
        row(&cluster, &replicas[0], "recent").header("X-Timestamp", time).header(EXPIRE_AT, "none");
    post.header("X-Meta-Timestamp", cluster.timestamp()).expect(201);
    run_everywhere(&cluster, "replicate");
    assert_eq!(listings(&cluster, "a/c"), ["recent"; 3]);
}

#[test]
fn a_damaged_index_is_set_aside_and_refilled() {
    let mut cluster = listing_nodes(1, "");
    cluster.create("a/c");
    let replicas = cluster.replicas("a/c");
    row(&cluster, &replicas[0], "o").header("X-Etag", "soon to rot").expect(201);
    run_everywhere(&cluster, "replicate");
    cluster.nodes[0].process().terminate();
    cluster.nodes[0].process().await_exit();
    let [rotten, headless] =
        [0, 1].map(|at| device_of(&mut cluster, &replicas[at]).join("listings/listings.mdb"));
    let mut bytes = fs::read(&rotten).unwrap();
    while let Some(at) = bytes.windows(11).position(|window| window == b"soon to rot") {
        bytes[at] = b'n';
    }
    fs::write(rotten, bytes).unwrap();
    fs::write(headless, [0x55; 9000]).unwrap();

    cluster.nodes[0].restart();
    assert_eq!(listings(&cluster, "a/c"), ["500", "404", "o"]);
    assert_eq!(listings(&cluster, "a/c"), ["404", "404", "o"]);
    assert_eq!(
        cluster.nodes[0]
            .files("quarantined")
            .iter()
            .filter(|it| it.ends_with("listings.mdb"))
            .count(),
        2
    );
    run_everywhere(&cluster, "replicate");
    assert_eq!(listings(&cluster, "a/c"), ["o"; 3]);
}

#[test]
fn an_index_that_another_process_has_open_stops_the_start() {
    let cluster = listing_nodes(1, "");
    cluster.create("a/c");
    let conf = cluster.nodes[0].conf(Tier::Container);
    let log = cluster.swift_dir().join("second.log");
    let ports = [cluster.nodes[0].address(Tier::Container), Port::reserve().address()];
    let other_conf = conf.with_extension("2");
    let [taken, free] = ports.map(|address| format!("bind_port = {}", address.port()));
    std::fs::write(&other_conf, std::fs::read_to_string(conf).unwrap().replace(&taken, &free))
        .unwrap();
    let mut second = Process::spawn(spinetail().arg("serve").arg(other_conf), log);
    assert!(!second.await_exit().success());
    assert!(second.log().contains("another process has it open"), "{}", second.log());
}
