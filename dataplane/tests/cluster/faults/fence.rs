//! A device that comes back after more than `reclaim_age`.

use std::fs;

use spinetail_protocol::constraints::Tier;

use super::{command, state};
use crate::harness::{Cluster, Node, Request, now, wait_until};

const DAY: u64 = 86_400;

fn set_last_service(node: &mut Node, device: &str, seconds_ago: u64) {
    node.kill();
    let record = format!("spinetail-in-service 1 {} serving", now().as_secs() - seconds_ago);
    for tier in Tier::ALL {
        let path = node.devices.join(device).join(format!("in-service.{}", tier.name()));
        fs::write(path, &record).unwrap();
    }
    node.restart();
}

/// The status that each replica gives.
fn statuses(cluster: &Cluster, name: &str) -> Vec<u16> {
    let ask = |replica| cluster.request_to(replica, "HEAD", name).send().status;
    cluster.replicas(name).iter().map(ask).collect()
}

#[test]
fn a_stale_device_spreads_nothing_until_it_is_unfenced() {
    let mut cluster = Cluster::start(1);
    // Each is on its first replica only, as if the others had deleted it and forgotten.
    cluster.create("a");
    cluster.create("a/listed");
    let container = cluster.replicas("a/listed").remove(0);
    cluster.request("PUT", "a/stale").expect(201);
    let upload = cluster.upload("a/listed/o", "stale");
    upload.header("X-Container-Partition", container.partition).expect(201);
    let mut stale = ["a/stale", "a/listed/o"].map(|it| cluster.replicas(it).remove(0).device);
    stale.sort();
    stale.iter().for_each(|device| set_last_service(&mut cluster.nodes[0], device, 8 * DAY));
    let record = cluster.nodes[0].devices.join(&stale[0]).join("in-service.object");
    wait_until("it is noted", || fs::read_to_string(&record).unwrap().contains("fenced"));
    cluster.nodes[0].restart();

    let node = &cluster.nodes[0];
    let spread = || {
        let codes = ["update", "replicate"].map(|job| node.run(job));
        let has_row = cluster.request("GET", "a/listed").send().text() == "o\n";
        let has_report = cluster.request("GET", "a").send().text().contains("stale");
        (
            codes,
            statuses(&cluster, "a/listed/o"),
            statuses(&cluster, "a/stale"),
            has_row,
            has_report,
        )
    };
    assert_eq!(spread(), ([1, 1], vec![200, 404, 404], vec![204, 404, 404], false, false));
    assert_eq!(state(node, &stale[0]), "fenced");
    let metrics = Request::new(node.address(Tier::Object), "GET", "/metrics").expect(200);
    assert!(metrics.text().contains("state=\"fenced\"} 1"));
    assert!(cluster.request("CALL", "a/stale").expect(503).text().contains("fenced"));

    let (code, said) = command(node, &format!("unfence --device {}", stale[0]));
    assert_eq!((code, said), (0, format!("{} is no longer fenced\n", stale[0])));
    assert_eq!(command(node, "unfence --all").0, 0);
    assert_eq!(spread(), ([0, 0], vec![200; 3], vec![204; 3], true, true));
    assert_eq!(command(node, "unfence --all"), (0, "nothing was fenced\n".into()));
    assert_eq!([command(node, "unfence --device d9").0, command(node, "unfence").0], [1, 2]);
}

#[test]
fn a_fenced_device_serves_clients_and_is_repaired() {
    let mut cluster = Cluster::start(1);
    cluster.upload("a/c/o", "new").expect(201);
    let fenced = cluster.replicas("a/c/o").remove(1);
    set_last_service(&mut cluster.nodes[0], &fenced.device, 8 * DAY);
    assert_eq!(cluster.nodes[0].run("replicate"), 1);
    assert_eq!(statuses(&cluster, "a/c/o"), [200; 3]);
    cluster.request_to(&fenced, "DELETE", "a/c/o").expect(204);
}

#[test]
fn a_shorter_absence_fences_nothing_and_a_newer_record_is_kept() {
    let mut cluster = Cluster::stopped(1);
    let node = &mut cluster.nodes[0];
    let newer = node.devices.join("d1/in-service.object");
    fs::write(&newer, "spinetail-in-service 2").unwrap();
    set_last_service(node, "d0", 6 * DAY);
    assert_eq!(["d0", "d1", "d2"].map(|it| state(node, it)), ["ok", "fenced", "ok"]);
    let (code, said) = command(node, "unfence --all");
    assert!(code == 1 && said.contains("version 2 of the in-service format"), "{said}");
    assert_eq!(fs::read_to_string(newer).unwrap(), "spinetail-in-service 2");
}
