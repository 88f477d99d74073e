//! Deadlines, `backfill-expiry`, the reconciler and container sync. They share one container with
//! the commands, and each leaves its objects as it found them.

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::path::quote;
use spinetail_protocol::{PolicyIndex, Timestamp};

use super::*;
use crate::harness::{Request, now, wait_until};

#[test]
fn commands_and_jobs_reach_the_shards() {
    let zone = Zone::with_objects();
    zone.shard(ROOT);
    assert!(zone.run(&["replicate"]));
    commands::ls_crosses_shards(&zone);
    commands::locate_shows_the_shards(&zone);
    commands::inspect_shows_ranges_and_roots(&zone);
    container_sync_sends_the_shards_rows(&zone);
    the_reconciler_moves_a_shards_object(&zone);
    deadlines_reach_listings_and_totals(&zone);
}

fn container_sync_sends_the_shards_rows(zone: &Zone) {
    // An object server answers these requests as a proxy would.
    let server = zone.cluster.nodes[0].address(Tier::Object);
    let sync_to = |container| {
        let target = format!("http://{server}/d0/0/far/{container}");
        let change = Change::default().with("X-Container-Sync-Key", "key");
        zone.post(ROOT, change.with("X-Container-Sync-To", target));
    };
    let arrived = |container, name: &str| {
        let path = format!("/d0/0/far/{container}/{}", quote(name));
        Request::new(server, "HEAD", &path).send().status == 200
    };
    sync_to("first");
    zone.put("a/c/later", "x");
    assert!(zone.run(&["sync"]));
    assert!(NAMES.iter().chain(&["later"]).all(|name| arrived("first", name)));
    zone.delete("a/c/later");
    assert!(zone.run(&["sync"]));
    assert!(!arrived("first", "later"));

    sync_to("second");
    assert!(zone.run(&["sync"]));
    assert!(NAMES.iter().all(|name| arrived("second", name)), "a new target starts afresh");
    zone.post(ROOT, Change::default().with("X-Container-Sync-To", ""));
    zone.delete("a/c/b");
    assert!(zone.run(&["sync"]));
    assert!(arrived("second", "b"), "the shards stop with their root");
    zone.put("a/c/b", "x");
}

fn the_reconciler_moves_a_shards_object(zone: &Zone) {
    zone.with_client(async |client| {
        let object = container(client, ROOT).object("misplaced", PolicyIndex(1)).unwrap();
        object.put_bytes(Change::default(), "moved").await.unwrap();
    });
    assert!(zone.run(&["replicate", "reconcile"]));
    assert_eq!(zone.read("a/c/misplaced").as_deref(), Some("moved"));
    assert!(zone.list(ROOT).unwrap().contains(&"misplaced".into()));
    zone.delete("a/c/misplaced");
}

fn deadlines_reach_listings_and_totals(zone: &Zone) {
    let last_shard = &zone.ranges(ROOT)[2].name;
    let written: Timestamp = zone.cluster.timestamp().parse().unwrap();
    let deadline = written.secs() + 2;
    let expiring = |at| Change::at(at).with("X-Delete-At", deadline.to_string());
    zone.on_object("a/c/dated", async |it| it.put_bytes(expiring(written), "x").await.unwrap());
    zone.on_object("a/c/undated", async |object| {
        object.without_container_updates().put_bytes(expiring(written), "x").await.unwrap()
    });
    assert_eq!(zone.put_row(last_shard, "undated", &written.to_string()), [201; 3]);
    wait_until("the deadline passes", || now().as_secs() >= deadline);
    let others = || {
        let listed = zone.list(ROOT).unwrap();
        Vec::from_iter(listed.into_iter().filter(|name| !NAMES.contains(&&**name)))
    };
    assert_eq!(others(), ["undated"]);
    assert!(zone.run(&["shard"]));
    assert_eq!(zone.object_count(ROOT), 13);

    assert!(zone.succeed("backfill-expiry").contains("\n3 got a deadline"));
    assert_eq!(others(), [""; 0]);
    assert!(zone.run(&["shard"]));
    assert_eq!(zone.object_count(ROOT), 12);
}
