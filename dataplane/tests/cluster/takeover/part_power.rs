//! A partition power increase, with Swift's ring builder and its relinker.

use super::workload::Workload;
use super::*;
use crate::harness::{CODED, Proxy, REPLICATED, now};

const POLICIES: [&str; 4] = [REPLICATED, CODED, "packed", "coded-packed"];

/// One node under all four policies. The relinker gets a `swift.conf` without the packed ones.
fn growing_cluster(rings: &[(&str, Tier, usize)]) -> Cluster {
    let mut cluster = Cluster::stopped(1);
    let conf = cluster.swift_dir().join("swift.conf");
    let plain = cluster.swift_dir().join("plain");
    fs::create_dir(&plain).unwrap();
    fs::copy(&conf, plain.join("swift.conf")).unwrap();
    let packed = include_str!("../../../src/cli/dev/packed-policies.conf");
    fs::write(&conf, fs::read_to_string(&conf).unwrap() + packed).unwrap();
    build_rings(&cluster, 6, rings);
    cluster.nodes[0].options = UNTHROTTLED.into();
    cluster.nodes[0].restart();
    cluster
}

fn change_rings(cluster: &Cluster, rings: &[(&str, Tier, usize)], step: &str) {
    let steps = rings
        .iter()
        .flat_map(|(ring, ..)| [step, "write_ring"].map(|it| ring_builder(cluster, ring, it)));
    run_stock(cluster.swift_dir(), steps);
}

fn relinker(cluster: &Cluster, action: &str) {
    let words = format!("swift.cli.relinker {action} {{}} --workers 0");
    run_stock(&cluster.swift_dir().join("plain"), [program(&words, &relinker_conf(cluster))]);
}

fn relinker_conf(cluster: &Cluster) -> PathBuf {
    let path = cluster.swift_dir().join("relinker.conf");
    let server = fs::read_to_string(cluster.nodes[0].conf(Tier::Object)).unwrap();
    fs::write(&path, server + "\n[object-relinker]\n").unwrap();
    path
}

const RINGS: [(&str, Tier, usize); 4] = [
    ("object", Tier::Object, 3),
    ("object-1", Tier::Object, 6),
    ("object-2", Tier::Object, 3),
    ("object-3", Tier::Object, 6),
];

#[test]
fn neither_engine_loses_anything() {
    let mut cluster = growing_cluster(&RINGS);
    let mut proxy = cluster.start_proxy();
    let mut workload = Workload::new(&proxy, &POLICIES);
    let work = |workload: &mut Workload, proxy: &Proxy| (0..14).for_each(|_| workload.step(proxy));
    work(&mut workload, &proxy);
    for (step, action) in [
        ("prepare_increase_partition_power", Some("relink")),
        ("increase_partition_power", Some("cleanup")),
        ("finish_increase_partition_power", None),
    ] {
        change_rings(&cluster, &RINGS, step);
        // A proxy that has yet to load the new rings, as one may for a while.
        if step.starts_with("increase") {
            work(&mut workload, &proxy);
        }
        proxy = cluster.start_proxy();
        work(&mut workload, &proxy);
        assert_eq!(cluster.nodes[0].run("audit"), 0, "after {step}");
        let is_increasing = action.is_some();
        assert_eq!(cluster.nodes[0].run("replicate"), i32::from(is_increasing), "after {step}");
        let report = cluster.nodes[0].last_run("replicate");
        assert_eq!(report.contains("skipped: policy coded is not"), is_increasing, "{report}");
        std::thread::scope(|scope| {
            scope.spawn(|| work(&mut workload, &proxy));
            action.into_iter().for_each(|action| relinker(&cluster, action));
        });
    }
    workload.await_deadlines();
    workload.check_objects(&proxy);

    cluster.nodes[0].restart();
    for job in ["audit", "update", "replicate"] {
        assert_eq!(cluster.nodes[0].run(job), 0, "{job}");
    }
    assert_mentions(&cluster.nodes[0].last_run("replicate"), &[" 0 done"]);
    workload.check_objects(&proxy);
    assert_eq!(workload.wrong_listings(&cluster), [""; 0]);
    assert!(cluster.nodes[0].files("quarantined").is_empty());
    assert_eq!(cluster.nodes[0].data_files().len(), 3 * workload.live_objects("replicated0/"));
}

#[test]
fn the_copy_in_the_old_partition_does_not_expire_an_object_that_has_moved_on() {
    let rings = RINGS
        .map(|(ring, tier, replicas)| (ring, tier, if ring == "object" { 1 } else { replicas }));
    let mut cluster = growing_cluster(&rings);
    cluster.nodes[0].options = "delay_reaping_a = 3600".into();
    cluster.nodes[0].restart();
    let put = cluster.upload("a/c/o", "x");
    let deadline = now().as_secs() + 1;
    let written = now().as_secs() - 1;
    put.header("X-Timestamp", written).header("X-Delete-At", deadline).expect(201);
    change_rings(&cluster, &rings[..1], "prepare_increase_partition_power");
    relinker(&cluster, "relink");
    change_rings(&cluster, &rings[..1], "increase_partition_power");
    let lift = cluster.request("POST", "a/c/o").header("X-Backend-Next-Part-Power", 4);
    lift.header("X-Backend-Open-Expired", "true").expect(202);
    wait_until("the deadline passes", || now().as_secs() > deadline);

    cluster.nodes[0].options.clear();
    cluster.nodes[0].restart();
    assert_eq!(cluster.nodes[0].run("audit"), 0);
    relinker(&cluster, "cleanup");
    assert_eq!(cluster.request("GET", "a/c/o").expect(200).text(), "x");
}
