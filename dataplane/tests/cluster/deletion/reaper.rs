//! The account reaper, and `account undelete`.

use spinetail_client::Change;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{ObjectName, PolicyIndex};

use super::{NOTHING, Zone, names};
use crate::harness::{CODED, REPLICATED, Software, wait_until};

fn fill(zone: &Zone, containers: usize) {
    for number in 0..containers {
        zone.create(&format!("a/c{number}"), [REPLICATED, CODED][number % 2]);
        zone.put(&format!("a/c{number}/o"), "body");
    }
}

#[test]
fn primaries_split_an_account_and_empty_it_under_every_policy() {
    let zone = Zone::start(3, "");
    fill(&zone, 6);
    zone.create("a/\0versions\0c0", REPLICATED);
    zone.put("a/\0versions\0c0/\0o\0time", "body");
    let misplaced = ObjectName::parse("/a/c0/misplaced").unwrap();
    zone.with_client(async |it| {
        it.object(misplaced, PolicyIndex(1)).put_bytes(Change::default(), "body").await.unwrap()
    });
    zone.create("b/c", REPLICATED);
    zone.put("b/c/o", "body");
    zone.delete_account("a");
    assert_eq!(zone.json("account deleted")[0]["state"], "waiting");

    assert!(zone.run(&["reap"]));
    let done = |node: &crate::harness::Node| {
        node.last_run("reap").split(' ').nth(1).unwrap().parse::<u32>().unwrap()
    };
    let shares: Vec<_> = zone.cluster.nodes.iter().map(done).collect();
    assert!(shares.iter().sum::<u32>() == 8 + 7 && !shares.contains(&0), "{shares:?}");
    assert_eq!((zone.names("a/c0"), zone.names("a/c1"), zone.data_files()), (None, None, 3));
    assert_eq!(zone.json("account deleted")[0]["state"], "empty");
    assert!(zone.refusal("account undelete a").contains("reaping has begun"));
}

#[test]
fn a_failure_stops_nothing_else_and_is_logged_until_it_is_made_good() {
    let mut zone = Zone::start(3, "reap_warn_after = 0");
    fill(&zone, 4);
    zone.delete_account("a");
    zone.cluster.nodes[0].kill();
    assert!(!zone.run(&["reap"]));
    assert_eq!(zone.data_files(), zone.cluster.nodes[0].data_files().len() + 4);
    let nodes = &mut zone.cluster.nodes;
    wait_until("it is logged", || {
        nodes[1..].iter_mut().any(|it| it.process().log().contains("has not been reaped since 20"))
    });
    nodes[0].restart();
    assert!(zone.run(&["reap"]));
    assert_eq!((zone.data_files(), &zone.json("account deleted")[0]["containers"]), (0, &0.into()));
}

#[test]
fn an_account_is_undeleted_with_its_metadata_during_the_delay() {
    let mut zone = Zone::start(3, "delay_reaping = 3600");
    fill(&zone, 1);
    zone.with_client(async |it| {
        it.account("a")?.post(Change::default().with("X-Account-Meta-Quota-Bytes", "7")).await
    })
    .unwrap();
    assert!(zone.refusal("account undelete a").contains("is not deleted"));
    zone.delete_account("a");
    assert!(zone.run(&["reap"]));
    zone.cluster.nodes[0].kill();
    assert!(zone.refusal("account undelete a").contains("on every replica"));
    zone.cluster.nodes[0].restart();

    zone.succeed("account undelete a");
    assert!(zone.run(&["replicate", "reap"]));
    assert_eq!((zone.names("a"), zone.read("a/c0/o").as_deref()), (names(&["c0"]), Some("body")));
    let (info, _) = zone.with_client(async |it| it.account("a")?.head().await).unwrap();
    assert_eq!(info.headers.text("X-Account-Meta-Quota-Bytes"), Some("7"));
    assert!(!info.headers.wire().escape_ascii().to_string().contains("Spinetail"));
    assert_eq!(zone.json("account deleted"), NOTHING);
}

#[test]
fn one_replicas_deletion_reaps_nothing_and_an_empty_account_goes_after_reclaim_age() {
    let zone = Zone::start(1, "reclaim_age = 0");
    fill(&zone, 1);
    zone.cluster.request("DELETE", "a").expect(204);
    assert!(!zone.run(&["reap"]));
    assert_eq!(zone.data_files(), 3);
    assert!(zone.run(&["replicate", "reap", "reap"]));
    assert_eq!((zone.data_files(), zone.states("a")), (0, Vec::new()));
}

#[test]
fn containers_on_stock_servers_are_reaped() {
    let mut zone = Zone::start(1, "");
    zone.cluster.nodes[0].software[Tier::Container as usize].1 = Software::Stock;
    zone.cluster.nodes[0].restart();
    fill(&zone, 2);
    zone.delete_account("a");
    assert!(zone.run(&["reap"]));
    assert_eq!((zone.names("a/c0"), zone.names("a/c1"), zone.data_files()), (None, None, 0));
}
