use std::net::TcpListener;
use std::thread;

use spinetail_ring::{Ring, RingDevice, RingId};

use super::*;
use crate::harness::{now, wait_until};

#[test]
fn replicas_that_each_missed_something_converge_and_then_send_nothing() {
    let cluster = listing_nodes(3, "per_diff = 2");
    cluster.create("a/c");
    let replicas = cluster.replicas("a/c");
    for name in ["1", "2", "3", "4", "né"] {
        row(&cluster, &replicas[0], name).expect(201);
    }
    row(&cluster, &replicas[1], "5").expect(201);
    cluster.request_to(&replicas[2], "DELETE", "a/c/2").expect(204);
    cluster
        .request_to(&replicas[2], "POST", "a/c")
        .header("X-Container-Meta-Wörd", "café")
        .expect(204);
    assert!(run_everywhere(&cluster, "replicate") > 0);
    assert_eq!(listings(&cluster, "a/c"), ["1 3 4 5 né"; 3]);
    assert_eq!(headers(&cluster, "a/c", "X-Container-Meta-WöRd"), ["café"; 3]);
    for header in ["X-Backend-Put-Timestamp", "X-Backend-Timestamp"] {
        assert!(
            headers(&cluster, "a/c", header).windows(2).all(|pair| pair[0] == pair[1]),
            "{header}"
        );
    }
    assert_eq!(run_everywhere(&cluster, "replicate"), 0);
}

#[test]
fn a_deadline_that_only_one_replica_knows_spreads() {
    let cluster = listing_nodes(1, "");
    cluster.create("a/c");
    let replicas = cluster.replicas("a/c");
    let time = now().as_secs() - 20;
    for replica in &replicas {
        row(&cluster, replica, "o").header("X-Timestamp", time).expect(201);
    }
    assert_eq!(run_everywhere(&cluster, "replicate"), 0);
    row(&cluster, &replicas[1], "o")
        .header("X-Timestamp", time)
        .header(EXPIRE_AT, time + 1)
        .expect(201);
    run_everywhere(&cluster, "replicate");
    assert_eq!(listings(&cluster, "a/c"), [""; 3]);
}

#[test]
fn accounts_keep_the_latest_counts_and_spread_their_deletion() {
    let cluster = listing_nodes(3, "");
    cluster.create("a");
    let replicas = cluster.replicas("a");
    let report = |replica, objects| report(&cluster, replica, "a/c", objects);
    // The replica whose turn comes first has missed the last report.
    let is_first = |replica: &&Replica| replica.server == cluster.nodes[0].address(Tier::Account);
    replicas.iter().for_each(|replica| report(replica, 7));
    replicas.iter().filter(|it| !is_first(it)).for_each(|replica| report(replica, 5));
    run_everywhere(&cluster, "replicate");
    assert_eq!(headers(&cluster, "a", "X-Account-Object-Count"), ["5"; 3]);

    cluster.request("DELETE", "a").expect(204);
    assert_eq!(run_everywhere(&cluster, "replicate"), 0);
    assert_eq!(headers(&cluster, "a", "X-Account-Status"), ["Deleted"; 3]);
}

#[test]
fn a_wiped_or_restored_device_is_not_taken_for_up_to_date() {
    let mut cluster = listing_nodes(3, "");
    cluster.create("a/c");
    let replicas = cluster.replicas("a/c");
    let index = device_of(&mut cluster, &replicas[0]).join("listings");
    let backup = cluster.swift_dir().join("backup");
    let while_stopped = |cluster: &mut Cluster, change: &dyn Fn()| {
        node_of(cluster, &replicas[0]).kill();
        change();
        node_of(cluster, &replicas[0]).restart();
    };
    row(&cluster, &replicas[0], "1").expect(201);
    run_everywhere(&cluster, "replicate");
    while_stopped(&mut cluster, &|| fs::rename(&index, &backup).unwrap());
    run_everywhere(&cluster, "replicate");
    assert_eq!(listings(&cluster, "a/c"), ["1"; 3]);

    let restore = || {
        fs::remove_dir_all(&index).unwrap();
        fs::create_dir(&index).unwrap();
        for file in ["listings.mdb", "redo.log"] {
            fs::copy(backup.join(file), index.join(file)).unwrap();
        }
    };
    for name in ["2", "3"] {
        while_stopped(&mut cluster, &restore);
        row(&cluster, &replicas[0], name).expect(201);
        run_everywhere(&cluster, "replicate");
    }
    assert_eq!(listings(&cluster, "a/c"), ["1 2 3"; 3]);
}

#[test]
fn a_handoff_stands_in_for_an_unmounted_primary_until_every_primary_has_it_all() {
    let mut cluster = listing_nodes(1, "");
    cluster.create("a/c");
    let replicas = cluster.replicas("a/c");
    let device = device_of(&mut cluster, &replicas[0]);
    let away = cluster.swift_dir().join("away");
    row(&cluster, &replicas[1], "1").expect(201);
    fs::rename(&device, away).unwrap();
    let handoffs = [3, 4, 5].map(|steps| moved(&cluster, &replicas[0], steps));
    let stand_ins = || {
        let has_it =
            |it: &&Replica| cluster.request_to(it, "GET", "a/c").send().body.starts_with(b"1\n");
        handoffs.iter().filter(has_it).collect::<Vec<_>>()
    };
    for _ in 0..2 {
        assert_eq!((cluster.nodes[0].run("replicate"), stand_ins().len()), (1, 1));
    }
    row(&cluster, stand_ins()[0], "2").expect(201);
    fs::create_dir(&device).unwrap();
    run_everywhere(&cluster, "replicate");
    assert_eq!((listings(&cluster, "a/c"), stand_ins().len()), (vec!["1 2".to_owned(); 3], 0));
}

#[test]
fn a_stalled_replication_address_holds_up_no_other_peer() {
    let cluster = listing_nodes(1, "concurrency = 2\nnode_timeout = 600");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut devices: Vec<_> = (0..3)
        .map(|id| {
            RingDevice::new(id, &format!("d{id}"), cluster.nodes[0].address(Tier::Container).into())
        })
        .collect();
    devices[2].replication_address = silent.local_addr().unwrap().into();
    Ring::striped(devices, 0, 3)
        .unwrap()
        .save(&cluster.swift_dir().join(RingId::Container.file_name()))
        .unwrap();
    let names: Vec<_> = (0..12).map(|number| format!("a/c{number}")).collect();
    names.iter().for_each(|name| drop(cluster.request("PUT", name).expect(201)));
    thread::scope(|scope| {
        let pass = scope.spawn(|| cluster.nodes[0].run("replicate"));
        wait_until("the sound peer has them all", || {
            names.iter().all(|name| listings(&cluster, name) == ["", "", "404"])
        });
        drop(silent);
        assert_eq!(pass.join().unwrap(), 1);
    });
}

#[test]
fn a_deleted_container_is_reclaimed_only_after_its_account_has_heard() {
    let cluster = listing_nodes(1, "reclaim_age = 100");
    let long_ago = now().as_secs() - 200;
    cluster.create("a");
    for replica in cluster.replicas("a/c") {
        cluster.request_to(&replica, "PUT", "a/c").header("X-Timestamp", long_ago).expect(201);
        cluster
            .request_to(&replica, "DELETE", "a/c")
            .header("X-Timestamp", long_ago + 1)
            .expect(204);
    }
    let deletions = || headers(&cluster, "a/c", "X-Backend-Delete-Timestamp");
    run_everywhere(&cluster, "replicate");
    assert_eq!(deletions(), vec![format!("{}.00000", long_ago + 1); 3]);
    run_everywhere(&cluster, "update");
    assert_eq!(run_everywhere(&cluster, "replicate"), 3);
    assert_eq!(deletions(), ["0000000000.00000"; 3]);
}

#[test]
fn a_handoff_keeps_its_partial_counts_from_the_account() {
    let cluster = listing_nodes(1, "");
    cluster.create("a");
    cluster.create("a/c");
    let replicas = cluster.replicas("a/c");
    replicas.iter().for_each(|replica| drop(row(&cluster, replica, "o").expect(201)));
    run_everywhere(&cluster, "update");
    cluster.request_to(&moved(&cluster, &replicas[0], 3), "PUT", "a/c").expect(201);
    assert_eq!(run_everywhere(&cluster, "update"), 0);
    assert_eq!(headers(&cluster, "a", "X-Account-Object-Count"), ["1"; 3]);
}
