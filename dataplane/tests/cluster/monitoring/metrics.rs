use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::net::TcpStream;

use rustix::fs::{CWD, Mode, mkfifoat};

use super::*;
use crate::harness::{Replica, Software, noise, now, wait_until};

const REQUESTS: &str = "spinetail_requests_total";

#[test]
fn requests_are_counted_under_labels_that_no_client_can_add_to() {
    let cluster = Cluster::start(1);
    let node = &cluster.nodes[0];
    let server = cluster.nodes[0].address(Tier::Object);
    cluster.upload("a/c/o", "text").expect(201);
    cluster.request("GET", "a/c/o").expect(200);
    cluster.request("GET", "a/c/o").header(POLICY, 1).expect(404);
    cluster.create("a");
    let stray = |number| {
        Request::new(server, "GET", &format!("/x{number}\"/1/a/c/o")).expect(507);
        Request::new(server, &format!("VERB{number}"), "/").expect(405);
        cluster.request("GET", "a/c/o").header(POLICY, 100 + number).expect(503);
        Request::new(server, "GET", "/healthcheck").expect(200);
        get(node, "/metrics")
    };
    let series = |page: &str| page.lines().filter(|it| it.starts_with("spinetail_request")).count();
    let first = stray(0);
    let page = (1..20).map(stray).collect::<Vec<_>>().remove(18);
    assert_eq!(series(&first), series(&page));

    let device = format!("device=\"{}\"", cluster.replicas("a/c/o")[0].device);
    let reads = ["server=\"object\"", "method=\"GET\"", "policy=\"replicated\"", &device];
    assert_eq!(sum(&page, REQUESTS, &reads), 1.0);
    assert_eq!(sum(&page, "spinetail_request_duration_seconds_count", &reads), 1.0);
    assert!(sum(&page, "spinetail_request_duration_seconds_sum", &reads) > 0.0);
    assert_eq!(sum(&page, "spinetail_request_duration_seconds_bucket", &["+Inf"]), 66.0);
    assert_eq!(sum(&page, REQUESTS, &["policy=\"coded\"", "4xx"]), 1.0);
    assert_eq!(sum(&page, REQUESTS, &["server=\"account\"", "PUT", "2xx"]), 3.0);
    assert_eq!(sum(&page, REQUESTS, &["device=\"\"", "5xx"]), 20.0);
    assert_eq!(sum(&page, "spinetail_requests_in_flight", &[]), 1.0);
}

#[test]
fn backlogs_rise_and_jobs_work_them_off() {
    let cluster = cluster_on("packed");
    let figure = |metric: &str, labels: &[&str]| {
        sum(&get(&cluster.nodes[0], "/metrics"), &format!("spinetail_{metric}"), labels)
    };
    for length in [50_000, 10] {
        cluster.upload("a/c/o", noise(length)).expect(201);
    }
    let expired = cluster.replicas("a/c/brief");
    let upload = |replica| cluster.request_to(replica, "PUT", "a/c/brief").body("text");
    for request in expired.iter().map(upload) {
        let request = request.header("X-Timestamp", now().as_secs() / 1000 * 1000 - 1000);
        request.header("Content-Type", "a/b").header("X-Delete-After", 500).expect(201);
    }
    upload_unlisted(&cluster, "a/c/unlisted");
    assert!(figure("packed_dead_bytes", &[]) > 50_000.0);
    assert!(figure("expiry_lag_seconds", &[]) > 3.0 * 499.0);
    assert_eq!(figure("pending_updates", &[]), 1.0);

    assert_eq!([cluster.nodes[0].run("audit"), cluster.nodes[0].run("update")], [0, 1]);
    assert!(figure("packed_dead_bytes", &[]) < 50_000.0);
    assert!(
        figure("compacted_volumes_total", &[]) * figure("compaction_copied_bytes_total", &[]) > 0.0
    );
    assert_eq!(
        [figure("expiry_lag_seconds", &[]), figure("expired_objects_total", &[])],
        [0.0, 3.0]
    );
    let updater = ["chore=\"object updater\""];
    assert_eq!(figure("chore_failed_passes_total", &updater), 1.0);
    assert_eq!(figure("chore_last_success_timestamp_seconds", &updater), 0.0);
    cluster.create("a");
    cluster.create("a/c");
    let before = now().as_secs_f64();
    assert_eq!([cluster.nodes[0].run("update"), cluster.nodes[0].run("replicate")], [0, 0]);
    assert_eq!(
        [figure("pending_updates", &[]), figure("chore_passes_total", &updater)],
        [0.0, 2.0]
    );
    assert!(figure("chore_last_success_timestamp_seconds", &updater) > before);
    let lag = figure("repair_lag_seconds", &["object replicator"]);
    assert!(lag > 0.0 && lag < now().as_secs_f64() - before);
}

#[test]
fn a_hung_device_is_reported_and_holds_up_no_report() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    let node = &cluster.nodes[0];
    let Replica { server, device, partition } = cluster.replicas("a/c/o").remove(0);
    cluster.upload("a/c/o", "text").expect(201);
    // Each GET opens this on one of the device's threads, where it waits for a writer.
    let file = node.data_files().remove(0);
    fs::remove_file(&file).unwrap();
    mkfifoat(CWD, file, Mode::RWXU).unwrap();
    let _waiting = [(); 40].map(|()| {
        let mut stream = TcpStream::connect(server).unwrap();
        write!(stream, "GET /{device}/{partition}/a/c/o HTTP/1.1\r\n\r\n").unwrap();
        stream
    });
    let count = |label: &str, name| sum(&get(node, "/metrics"), name, &[label]);
    let stalled = format!("{device}\",state=\"stalled");
    wait_until("only that device stalls", || {
        [&stalled, "\"ok\""].map(|label| count(label, "spinetail_device_state")) == [1.0, 5.0]
    });
    assert_eq!(count(&format!("\"{device}\""), "spinetail_device_busy_threads"), 32.0);
    let unmounted = json(&get(node, "/recon/unmounted"));
    let is_named = |it: &serde_json::Value| it["device"] == device && it["mounted"].is_string();
    assert!(unmounted.as_array().unwrap().iter().any(is_named));
    let (code, screen, _) = run("status", [node.conf(Tier::Object)]);
    assert!(code == 3 && screen.contains(&format!("! device {device} is stalled")), "{screen}");
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names = words.filter(|word| word.starts_with("spinetail_") || word.starts_with("process_"));
    names
        .map(|name| {
            name.trim_end_matches("_bucket").trim_end_matches("_count").trim_end_matches("_sum")
        })
        .collect()
}

#[test]
fn rules_dashboard_and_manual_name_only_metrics_that_are_exported() {
    let dashboard = include_str!("../../../../packaging/monitoring/dashboard.json");
    assert!(json(dashboard)["panels"].is_array());
    let page = get(&Cluster::start(1).nodes[0], "/metrics");
    let exported = metric_names(&page);
    for text in [
        dashboard,
        include_str!("../../../../packaging/monitoring/alerts.yml"),
        include_str!("../../../../docs/monitoring.md"),
    ] {
        let named = metric_names(text);
        assert!(named.len() > 10);
        assert_eq!(Vec::from_iter(named.difference(&exported)), Vec::<&&str>::new());
    }
}
