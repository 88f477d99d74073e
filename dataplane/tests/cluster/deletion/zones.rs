//! Three zones, all writable. In `west` the two policies' names stand for each other's schemes.

use std::fs;

use serde_json::Value;
use spinetail_client::{Change, Error};
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::clock;

use super::{NOTHING, Zone, names};
use crate::harness::{CODED, Cluster, Node, REPLICATED, UNTHROTTLED, now, spinetail, wait_until};

const NAMES: [&str; 3] = ["east", "west", "north"];
const JOBS: [&str; 5] = ["sync", "reap", "gc", "replicate", "update"];

fn start(nodes: [usize; 3]) -> [Zone; 3] {
    let mut clusters = nodes.map(Cluster::stopped);
    let conf = clusters[1].swift_dir().join("swift.conf");
    let swapped = fs::read_to_string(&conf)
        .unwrap()
        .replace("= replicated", "= x")
        .replace("= coded", "= replicated");
    fs::write(conf, swapped.replace("= x", "= coded")).unwrap();
    let peers = [0, 1, 2].map(|at| format!("{}:{}", NAMES[at], clusters[at].swift_dir().display()));
    for (at, cluster) in clusters.iter_mut().enumerate() {
        for node in &mut cluster.nodes {
            node.options = format!(
                "{UNTHROTTLED}\nzone = {}\npeers = {}, {}",
                NAMES[at],
                peers[(at + 1) % 3],
                peers[(at + 2) % 3]
            );
            node.restart();
        }
    }
    clusters.map(|cluster| Zone { cluster })
}

fn status(zone: &Zone) -> Vec<Value> {
    let mut command = spinetail();
    let output = command
        .args(["sync", "status", "--json"])
        .arg(zone.cluster.nodes[0].conf(Tier::Container))
        .output();
    serde_json::from_slice(&output.unwrap().stdout).unwrap()
}

fn waiting(zone: &Zone, from: &str, to: &str) -> Value {
    status(zone).into_iter().find(|it| it["from"] == from && it["to"] == to).unwrap()["names_waiting"].clone()
}

/// Runs every job everywhere until each in a row has found nothing to do.
fn settle(zones: &[Zone; 3]) {
    let is_idle = |zone: &Zone, job| {
        zone.run(&[job]) && zone.cluster.nodes.iter().all(|it| it.last_run(job).contains(" 0 done"))
    };
    let round = JOBS.len() * zones.len();
    let mut idle_in_a_row = 0;
    let passes = JOBS.iter().flat_map(|job| zones.iter().map(move |zone| (zone, job)));
    let is_at_rest = passes.cycle().take(12 * round).any(|(zone, job)| {
        idle_in_a_row = if is_idle(zone, job) { idle_in_a_row + 1 } else { 0 };
        idle_in_a_row == round
    });
    assert!(is_at_rest, "the zones never come to rest");
    for zone in zones {
        zone.assert_no_instance_is_left();
    }
    assert!(
        zones[..2]
            .iter()
            .flat_map(status)
            .all(|it| it["names_waiting"] == 0 && it["lag_seconds"] == 0.0)
    );
}

#[track_caller]
fn assert_gone(zones: &[Zone; 3], container: &str) {
    for zone in zones {
        let is_bare = |state: &spinetail_protocol::call::State| {
            state.is_deleted && state.feeds.keys().all(|it| !it.starts_with("zone/"))
        };
        assert!(
            zone.names(container).is_none() && zone.states(container).iter().all(is_bare),
            "{container}"
        );
    }
}

/// `objects` of the policy `replicated`, which is coded in `west`.
#[track_caller]
fn assert_stored(zones: &[Zone; 3], objects: usize) {
    assert_eq!(zones.each_ref().map(Zone::data_files), [3 * objects, 6 * objects, 3 * objects]);
}

#[test]
fn changes_reach_every_zone_with_their_timestamps_and_none_comes_back() {
    let zones @ [east, west, north] = &start([1; 3]);
    east.create("a/c", REPLICATED);
    east.with_client(async |it| {
        it.container("a", "c")?.post(Change::default().with("X-Container-Meta-Color", "red")).await
    })
    .unwrap();
    east.with_client(async |it| {
        it.account("a")?.post(Change::default().with("X-Account-Meta-Plan", "big")).await
    })
    .unwrap();
    ["a/c/posted", "a/c/deleted", "a/c/replaced"]
        .into_iter()
        .for_each(|name| east.put(name, "east"));
    settle(zones);
    let post = Change::default()
        .with("Content-Type", "a/b")
        .with("X-Object-Meta-By", "west")
        .with("X-Delete-After", "9999");
    west.on_object("a/c/posted", async |object| object.post(post).await.unwrap());
    north.delete("a/c/deleted");
    west.put("a/c/replaced", "west");
    north.put("a/c/replaced", "north");

    north.run(&["sync"]);
    east.run(&["sync"]);
    assert_eq!([waiting(north, "north", "east"), waiting(north, "north", "west")], [0, 1]);
    settle(zones);
    for zone in zones {
        assert_eq!(
            (zone.names("a/c"), zone.read("a/c/replaced").as_deref()),
            (names(&["posted", "replaced"]), Some("north"))
        );
        let info = zone.info("a/c/posted");
        let original = west.info("a/c/posted");
        assert_eq!(
            (info.data_timestamp, info.meta_timestamp, info.deadline()),
            (original.data_timestamp, original.meta_timestamp, original.deadline())
        );
        assert_eq!(
            [info.metadata.text("Content-Type"), info.metadata.text("X-Object-Meta-By")],
            [Some("a/b"), Some("west")]
        );
        assert_eq!(zone.states("a/c")[0].history.metadata["X-Container-Meta-Color"].0, "red");
        let (account, _) = zone.with_client(async |it| it.account("a")?.head().await).unwrap();
        assert_eq!(
            (account.objects, account.headers.text("X-Account-Meta-Plan")),
            (2, Some("big"))
        );
    }
    assert_stored(zones, 2);

    east.put("a/c/once", "east");
    let sequences =
        || east.states("a/c").iter().map(|state| state.last_sequence).collect::<Vec<_>>();
    let before = sequences();
    settle(zones);
    assert_eq!((sequences(), north.read("a/c/once").as_deref()), (before, Some("east")));
}

#[test]
fn a_zone_that_is_down_during_a_delete_follows_later_and_a_successor_survives() {
    let mut zones = start([1; 3]);
    for container in ["a/deleted", "a/again"] {
        zones[0].create(container, REPLICATED);
    }
    zones[0].put("a/again/old", "old");
    settle(&zones);
    zones[2].put("a/deleted/unsent", "north");
    zones[2].cluster.nodes[0].kill();
    zones[0].delete_container("a/deleted").unwrap();
    zones[0].purge("a/again");
    zones[0].create("a/again", REPLICATED);
    zones[0].put("a/again/new", "new");
    for zone in &zones[..2] {
        assert!(!zone.run(&["sync"]) && zone.run(&["gc"]));
    }
    assert_eq!((zones[1].names("a/deleted"), zones[1].names("a/again")), (None, names(&["new"])));
    assert_eq!(
        [waiting(&zones[0], "east", "north"), waiting(&zones[0], "north", "east")],
        [2.into(), Value::Null]
    );

    zones[2].cluster.nodes[0].restart();
    zones[2].put("a/again/newer", "north");
    settle(&zones);
    assert_gone(&zones, "a/deleted");
    assert!(zones.iter().all(|zone| zone.names("a/again") == names(&["new", "newer"])
        && zone.names("a") == names(&["again"])));
    assert_stored(&zones, 2);
}

#[test]
fn a_zone_in_its_first_full_sync_keeps_nothing_of_a_container_that_is_purged_meanwhile() {
    let mut zones = start([1; 3]);
    let [east, _, north] = &mut zones;
    let options = east.cluster.nodes[0].options.clone();
    east.cluster.nodes[0].options = options.split(", north").next().unwrap().into();
    east.cluster.nodes[0].restart();
    for container in ["kept", "purged"] {
        east.create(&format!("a/{container}"), REPLICATED);
    }
    east.put("a/kept/o", "east");
    east.with_client(async |client| {
        for number in 0..150 {
            let object = client
                .container("a", "purged")
                .unwrap()
                .object(&number.to_string(), Default::default());
            object.unwrap().put_bytes(Change::default(), "east").await.unwrap();
        }
    });
    assert!(east.run(&["sync"]));
    east.cluster.nodes[0].options = options;
    east.cluster.nodes[0].restart();
    assert!(east.run(&["sync"]));

    let mut full_sync = north.cluster.nodes[0].begin_run("sync");
    wait_until("the copying has begun", || north.data_files() > 9);
    east.purge("a/purged");
    assert!(east.run(&["gc"]));
    north.cluster.nodes[0].restart();
    full_sync.await_exit();
    settle(&zones);
    assert_gone(&zones, "a/purged");
    assert_stored(&zones, 1);
}

#[test]
fn a_node_that_is_killed_at_any_step_leaves_nothing_and_loses_nothing() {
    /// The zone in which a node dies, and the job that it is in the middle of.
    const STEPS: [(usize, &str); 5] =
        [(0, "purge"), (0, "sync"), (1, "sync"), (0, "gc"), (1, "gc")];
    let mut zones = start([3, 3, 1]);
    for victim in 0..STEPS.len() {
        zones[0].create(&format!("a/c{victim}"), REPLICATED);
        zones[0].put(&format!("a/c{victim}/old"), "old");
    }
    zones.iter().for_each(|zone| assert!(zone.run(&["sync"])));
    for victim in 0..STEPS.len() {
        let container = format!("a/c{victim}");
        for (step, (zone_index, job)) in STEPS.into_iter().enumerate() {
            let node = &mut zones[zone_index].cluster.nodes[victim % 3];
            if step == victim {
                let _pass = (job != "purge").then(|| node.begin_run(job));
                std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(..60)));
                node.kill();
            }
            if job == "purge" {
                zones[0].purge(&container);
                zones[0].create(&container, REPLICATED);
                zones[0].put(&format!("{container}/new"), "new");
            } else {
                zones[zone_index].run(&[job]);
            }
            if step == victim {
                zones[zone_index].cluster.nodes[victim % 3].restart();
            }
        }
    }
    settle(&zones);
    for (zone, victim) in
        zones.iter().flat_map(|zone| (0..STEPS.len()).map(move |victim| (zone, victim)))
    {
        assert_eq!(zone.names(&format!("a/c{victim}")), names(&["new"]));
        assert_eq!(zone.read(&format!("a/c{victim}/new")).as_deref(), Some("new"));
    }
    assert_stored(&zones, STEPS.len());
}

#[test]
fn a_delete_that_the_client_saw_refused_destroys_nothing() {
    let mut zones = start([3, 1, 1]);
    zones[0].create("a/c", REPLICATED);
    zones[0]
        .with_client(async |it| {
            it.container("a", "c")?.post(Change::default().with("X-Container-Read", "all")).await
        })
        .unwrap();
    zones.iter().for_each(|zone| assert!(zone.run(&["sync"])));
    zones[0].cluster.nodes[0].kill();
    zones[0].put("a/c/o", "east");
    zones[0].cluster.nodes[0].restart();
    assert!(matches!(zones[0].delete_container("a/c"), Err(Error::Conflict(_))));
    // By Swift's rules, the DELETE that one replica took would now hold.
    zones[0].delete("a/c/o");
    zones[0].run(&["replicate"]);
    zones[1].put("a/c/unsent", "west");
    settle(&zones);
    for zone in &zones {
        assert_eq!(
            (zone.names("a/c"), &*zone.states("a/c")[0].history.metadata["X-Container-Read"].0),
            (names(&["unsent"]), "all")
        );
    }
}

#[test]
fn of_two_containers_with_one_name_the_older_stands_and_gets_all_objects() {
    let zones @ [east, _, north] = &start([1; 3]);
    east.create("a/c", REPLICATED);
    north.create("a/c", CODED);
    east.put("a/c/east", "east");
    north.put("a/c/north", "north");
    settle(zones);
    assert!(north.run(&["reconcile"]));
    settle(zones);
    assert!(zones.iter().all(|zone| zone.names("a/c") == names(&["east", "north"])));
    assert_stored(zones, 2);
}

#[test]
fn an_object_that_one_zone_reaped_before_it_heard_of_the_rescue_comes_back() {
    let zones @ [east, west, _] = &start([1; 3]);
    east.create("a/c", REPLICATED);
    // Both are in the past, so that the test waits for no clock.
    let deadline = now().as_secs() - 10;
    let [uploaded, rescued] =
        [30, 20].map(|ago| clock::now().minus(std::time::Duration::from_secs(ago)));
    let upload = Change::at(uploaded).with("X-Delete-At", deadline.to_string());
    east.on_object("a/c/o", async |object| object.put_bytes(upload, "east").await.unwrap());
    assert!(east.run(&["sync"]) && west.run(&["sync"]) && west.data_files() == 6);
    east.on_object("a/c/o", async |object| object.post(Change::at(rescued)).await.unwrap());
    assert!(west.run(&["audit"]) && west.data_files() == 0);
    settle(zones);
    assert!(
        zones.iter().all(|zone| zone.read("a/c/o").as_deref() == Some("east")
            && zone.names("a/c") == names(&["o"]))
    );
}

#[test]
fn an_account_is_undeleted_and_reaped_in_every_zone() {
    let mut zones = start([1; 3]);
    zones[0].create("a/c", REPLICATED);
    zones[0].put("a/c/o", "east");
    settle(&zones);
    zones[0].delete_account("a");
    zones[..2].iter().for_each(|zone| assert!(zone.run(&["sync"])));
    // The zone that is down might yet undelete it.
    zones[2].cluster.nodes.iter_mut().for_each(Node::kill);
    assert!(!zones[0].run(&["reap"]));
    zones[1].succeed("account undelete a");
    zones[2].cluster.nodes.iter_mut().for_each(Node::restart);
    assert!(!zones[0].run(&["reap"]));
    settle(&zones);
    assert!(zones.iter().all(|zone| zone.names("a") == names(&["c"]) && zone.json("account deleted") == NOTHING));
    assert_stored(&zones, 1);

    zones[2].delete_account("a");
    zones[1].put("a/c/unsent", "west");
    settle(&zones);
    assert_gone(&zones, "a/c");
    assert_stored(&zones, 0);
    assert!(zones.iter().all(|zone| zone.json("account deleted")[0]["state"] == "empty"));
}

#[test]
fn deletes_in_a_zone_that_is_behind_spare_the_successor_and_hold_for_its_objects() {
    let zones @ [east, west, north] = &start([1; 3]);
    east.create("a/c", REPLICATED);
    east.put("a/c/o", "old");
    zones.iter().for_each(|zone| assert!(zone.run(&["sync"])));
    east.purge("a/c");
    assert!(east.run(&["sync"]) && north.run(&["sync"]));
    east.create("a/c", REPLICATED);
    ["a/c/o", "a/c/kept"].into_iter().for_each(|name| east.put(name, "new"));
    west.delete("a/c/o");
    assert!(matches!(north.delete_container("a/c"), Err(Error::NotFound { .. })));
    assert!(north.run(&["sync"]));
    settle(zones);
    assert!(zones.iter().all(|zone| zone.names("a/c") == names(&["kept"])));
    assert_stored(zones, 1);
}
