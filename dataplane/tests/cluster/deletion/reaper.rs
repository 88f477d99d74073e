//! The account reaper, and `account undelete`.

use spinetail_client::Change;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{ObjectName, PolicyIndex};

use super::{NOTHING, Site, names};
use crate::harness::{CODED, REPLICATED, Software, wait_until};

fn fill(site: &Site, containers: usize) {
    for number in 0..containers {
        site.create(&format!("a/c{number}"), [REPLICATED, CODED][number % 2]);
        site.put(&format!("a/c{number}/o"), "body");
    }
}

#[test]
fn primaries_split_an_account_and_empty_it_under_every_policy() {
    let site = Site::start(3, "");
    fill(&site, 6);
    site.create("a/\0versions\0c0", REPLICATED);
    site.put("a/\0versions\0c0/\0o\0time", "body");
    let misplaced = ObjectName::parse("/a/c0/misplaced").unwrap();
    site.with(async |it| {
        it.object(misplaced, PolicyIndex(1)).put_bytes(Change::default(), "body").await.unwrap()
    });
    site.create("b/c", REPLICATED);
    site.put("b/c/o", "body");
    site.delete_account("a");
    assert_eq!(site.json("account deleted")[0]["state"], "waiting");

    assert!(site.run(&["reap"]));
    let done = |node: &crate::harness::Node| {
        node.last_run("reap").split(' ').nth(1).unwrap().parse::<u32>().unwrap()
    };
    let shares: Vec<_> = site.cluster.nodes.iter().map(done).collect();
    assert!(shares.iter().sum::<u32>() == 8 + 7 && !shares.contains(&0), "{shares:?}");
    assert_eq!((site.names("a/c0"), site.names("a/c1"), site.data_files()), (None, None, 3));
    assert_eq!(site.json("account deleted")[0]["state"], "empty");
    assert!(site.refusal("account undelete a").contains("reaping has begun"));
}

#[test]
fn a_failure_stops_nothing_else_and_is_logged_until_it_is_made_good() {
    let mut site = Site::start(3, "reap_warn_after = 0");
    fill(&site, 4);
    site.delete_account("a");
    site.cluster.nodes[0].kill();
    assert!(!site.run(&["reap"]));
    assert_eq!(site.data_files(), site.cluster.nodes[0].data_files().len() + 4);
    let nodes = &mut site.cluster.nodes;
    wait_until("it is logged", || {
        nodes[1..].iter_mut().any(|it| it.process().log().contains("has not been reaped since 20"))
    });
    nodes[0].restart();
    assert!(site.run(&["reap"]));
    assert_eq!((site.data_files(), &site.json("account deleted")[0]["containers"]), (0, &0.into()));
}

#[test]
fn an_account_is_undeleted_with_its_metadata_during_the_delay() {
    let mut site = Site::start(3, "delay_reaping = 3600");
    fill(&site, 1);
    site.with(async |it| {
        it.account("a")?.post(Change::default().with("X-Account-Meta-Quota-Bytes", "7")).await
    })
    .unwrap();
    assert!(site.refusal("account undelete a").contains("is not deleted"));
    site.delete_account("a");
    assert!(site.run(&["reap"]));
    site.cluster.nodes[0].kill();
    assert!(site.refusal("account undelete a").contains("on every replica"));
    site.cluster.nodes[0].restart();

    site.succeed("account undelete a");
    assert!(site.run(&["replicate", "reap"]));
    assert_eq!((site.names("a"), site.read("a/c0/o").as_deref()), (names(&["c0"]), Some("body")));
    let (info, _) = site.with(async |it| it.account("a")?.head().await).unwrap();
    assert_eq!(info.headers.text("X-Account-Meta-Quota-Bytes"), Some("7"));
    assert!(!info.headers.wire().escape_ascii().to_string().contains("Spinetail"));
    assert_eq!(site.json("account deleted"), NOTHING);
}

#[test]
fn one_replicas_deletion_reaps_nothing_and_an_empty_account_goes_after_reclaim_age() {
    let site = Site::start(1, "reclaim_age = 0");
    fill(&site, 1);
    site.cluster.request("DELETE", "a").expect(204);
    assert!(!site.run(&["reap"]));
    assert_eq!(site.data_files(), 3);
    assert!(site.run(&["replicate", "reap", "reap"]));
    assert_eq!((site.data_files(), site.states("a")), (0, Vec::new()));
}

#[test]
fn containers_on_stock_servers_are_reaped() {
    let mut site = Site::start(1, "");
    site.cluster.nodes[0].software[Tier::Container as usize].1 = Software::Stock;
    site.cluster.nodes[0].restart();
    fill(&site, 2);
    site.delete_account("a");
    assert!(site.run(&["reap"]));
    assert_eq!((site.names("a/c0"), site.names("a/c1"), site.data_files()), (None, None, 0));
}
