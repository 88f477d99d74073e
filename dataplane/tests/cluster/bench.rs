//! `spinetail bench`, against each kind of target. No test here depends on speed.

use std::fs;
use std::process::Output;

use serde_json::{Value, json};
use spinetail_protocol::constraints::Tier;

use crate::harness::{CODED, Cluster, REPLICATED, Software, spinetail};

/// Time never runs out, and there is always something left to delete.
const SMALL_RUN: &str = "--objects 12 --requests 24 --seconds 600 --connections 3";
const OBJECT_MIX: &str = "--mix get=2,head,put=2,delete";

fn bench(cluster: &Cluster, flags: &str) -> Output {
    let mut command = spinetail();
    command.env_remove("OS_AUTH_TOKEN").args(["bench", "--swift-dir"]).arg(cluster.swift_dir());
    command.args(SMALL_RUN.split(' ')).args(flags.split(' ')).output().unwrap()
}

#[track_caller]
fn report(cluster: &Cluster, flags: &str) -> Value {
    let output = bench(cluster, &format!("{flags} --json"));
    assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!([&report["total"]["successes"], &report["total"]["errors"]], [24, 0], "{flags}");
    report
}

#[track_caller]
fn fails(cluster: &Cluster, flags: &str, message: &str) {
    let output = bench(cluster, flags);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && said.contains(message), "{flags}: {said}");
}

fn rows(cluster: &Cluster, container: &str) -> usize {
    cluster.request("GET", &format!("AUTH_bench/{container}")).send().text().lines().count()
}

#[test]
fn a_cluster_and_its_proxy_are_loaded_and_left_empty() {
    let cluster = Cluster::start(1);
    let proxy = cluster.start_proxy();
    let url = format!("--url http://{}/v1/AUTH_test", proxy.address());
    for flags in [
        format!("--policy {REPLICATED} --no-keep-alive --cores 2"),
        format!("--policy {CODED} --rate 500"),
        format!("{url} --token {}", proxy.token),
    ] {
        report(&cluster, &format!("{flags} {OBJECT_MIX},list --size 0,70K"));
    }
    fails(&cluster, &url, "answered 401");
    assert_eq!(cluster.nodes[0].data_files(), [] as [std::path::PathBuf; 0]);
    assert_eq!(proxy.listing("bench", ""), [] as [String; 0]);
}

#[test]
fn stock_swift_and_spinetail_take_the_same_replicas_and_fragments() {
    for software in [Software::Stock, Software::Spinetail] {
        let cluster = Cluster::object_server(software, "");
        let server = format!("--server {}", cluster.nodes[0].address(Tier::Object));
        for policy in [REPLICATED, CODED] {
            report(
                &cluster,
                &format!("{server} --policy {policy} {OBJECT_MIX} --size 0,5K,1100K --keep"),
            );
        }
        if software == Software::Spinetail {
            assert_eq!(cluster.nodes[0].run("audit"), 0);
            assert_eq!(cluster.nodes[0].files("quarantined").len(), 0);
        }
    }
}

#[test]
fn rows_reach_the_container_and_leave_it_again() {
    let cluster = Cluster::start(1);
    let [objects, containers] =
        [Tier::Object, Tier::Container].map(|it| cluster.nodes[0].address(it));
    report(
        &cluster,
        &format!("--server {objects} --mix put --update-container --container a --keep"),
    );
    report(&cluster, &format!("--server {containers} --mix row --container b --keep"));
    report(&cluster, &format!("--server {containers} --mix row,list --container c"));
    assert_eq!(["a", "b", "c"].map(|container| rows(&cluster, container)), [24, 36, 0]);
    fails(&cluster, &format!("--server {containers}"), "no partition");
    fails(&cluster, "--mix row", "--server");
}

#[test]
fn a_wrong_or_missing_body_fails_the_run() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    let flags = format!("--server {} --keep", cluster.nodes[0].address(Tier::Object));
    let kept = report(&cluster, &flags);
    assert_eq!(
        [&kept["total"]["bytes"], &kept["operations"]["get"]["bytes"]],
        [&json!(24 * 4096); 2]
    );
    fails(&cluster, &format!("{flags} --no-fill --size 4095"), "goes on after 4095 bytes");
    fs::remove_file(&cluster.nodes[0].data_files()[0]).unwrap();
    fails(&cluster, &format!("{flags} --no-fill"), "2 requests failed");
}
