//! `container purge` and the collector, in one cluster.

use spinetail_client::Change;
use spinetail_client::internal::{ListingName, Replicas};
use spinetail_protocol::call::{Call, State};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{ObjectName, PolicyIndex};
use spinetail_runtime::clock;

use super::{Zone, names};
use crate::harness::{CODED, REPLICATED, Replica, Software};

const UPLOAD_ID: &str = "ZDk4NjcyYzgtOTQzNi00ZjI4LWE1MTItOGM0ZWQ3NmY1YTMy";

#[test]
fn a_purge_asks_first_and_frees_the_name_before_the_data() {
    let zone = Zone::start(1, "");
    zone.create("a/c", CODED);
    ["a/c/kept", "a/c/old"].into_iter().for_each(|name| zone.put(name, "old"));
    zone.with_client(async |it| {
        it.container("a", "c")?.post(Change::default().with("X-Container-Read", "all")).await
    })
    .unwrap();

    let asked = zone.command("container purge a/c", "n\n");
    assert!(
        str::from_utf8(&asked.stdout).unwrap().contains("2 objects (6 B)")
            && asked.status.code() == Some(1)
    );
    assert_eq!(zone.names("a/c"), names(&["kept", "old"]));
    assert!(zone.command("container purge a/c", "Y\n").status.success());
    assert_eq!((zone.names("a/c"), zone.names("a"), zone.data_files()), (None, names(&[]), 12));
    assert!(zone.refusal("container purge a/c --yes").contains("there is no container"));
    let waiting = zone.json("gc list").remove(0);
    assert_eq!((&waiting["container"], &waiting["objects_left"]), (&"c".into(), &2.into()));

    zone.create("a/c", CODED);
    zone.put("a/c/kept", "new");
    assert!(
        zone.states("a/c").iter().all(|state| state.history.metadata.is_empty() && state.rows == 1)
    );
    assert!(zone.run(&["gc"]));
    assert_eq!((zone.read("a/c/kept").as_deref(), zone.data_files()), (Some("new"), 6));
    assert_eq!(zone.names("a/c"), names(&["kept"]));
    zone.assert_no_instance_is_left();
}

#[test]
fn an_upload_that_races_with_the_purge_is_never_listed_and_is_collected() {
    let zone = Zone::start(1, "");
    zone.create("a/c", REPLICATED);
    let begun = clock::now();
    zone.purge("a/c");
    zone.put("a/c/late", "raced");
    zone.create("a/c", REPLICATED);
    assert!(zone.run(&["gc"]));
    // This one ends only after the collector has finished.
    zone.on_object("a/c/slow", async |object| {
        object.put_bytes(Change::at(begun), "raced").await.unwrap()
    });
    assert_eq!((zone.names("a/c"), zone.data_files()), (names(&[]), 3));
    assert!(zone.run(&["gc"]));
    assert_eq!(zone.data_files(), 0);
    zone.assert_no_instance_is_left();
}

#[test]
fn a_late_update_does_not_list_a_collected_upload_in_the_successor() {
    let zone = Zone::start(1, "");
    zone.create("a/c", REPLICATED);
    zone.purge("a/c");
    zone.put("a/c/o", "raced");
    let written = zone.info("a/c/o").data_timestamp;
    zone.create("a/c", REPLICATED);
    assert!(zone.run(&["gc"]));
    for replica in zone.cluster.replicas("a/c") {
        let row = zone.cluster.request_to(&replica, "PUT", "a/c/o").header("X-Timestamp", written);
        row.header("X-Size", 5).header("X-Content-Type", "a/b").header("X-Etag", "e").expect(201);
    }
    assert_eq!((zone.names("a/c"), zone.data_files()), (names(&[]), 0));
}

#[test]
fn versions_and_multipart_uploads_go_too_and_shared_segments_stay() {
    let zone = Zone::start(1, "");
    for container in ["a/c", "a/\0versions\0c", "a/c+segments", "a/shared"] {
        zone.create(container, REPLICATED);
    }
    let manifest = Change::default().with("X-Object-Manifest", "shared/");
    zone.on_object("a/c/large", async |object| object.put_bytes(manifest, "").await.unwrap());
    let upload = format!("a/c+segments/key/{UPLOAD_ID}");
    let part = format!("a/c+segments/key/{UPLOAD_ID}/1");
    for name in ["a/\0versions\0c/\0o\0time", &upload, &part, "a/c+segments/my/notes", "a/shared/1"]
    {
        zone.put(name, "body");
    }
    zone.purge("a/c");
    assert!(zone.run(&["gc"]));
    assert_eq!(
        (zone.names("a/c+segments"), zone.names("a/shared")),
        (names(&["my/notes"]), names(&["1"]))
    );
    assert_eq!((zone.names("a/\0versions\0c"), zone.data_files()), (None, 6));
    zone.assert_no_instance_is_left();
}

#[test]
fn an_entry_stays_until_a_node_that_was_down_has_confirmed() {
    let mut zone = Zone::start(3, "");
    zone.create("a/c", CODED);
    zone.put("a/c/o", "old");
    zone.cluster.nodes[0].kill();
    let purge = zone.command("container purge a/c --yes", "");
    let said = String::from_utf8(purge.stderr).unwrap();
    assert!(purge.status.success() && said.contains("a primary did not answer"), "{said}");
    assert!(!zone.run(&["gc"]));
    assert_eq!((zone.json("gc list").len(), zone.data_files()), (1, 2));

    // It comes back knowing nothing, and takes the successor's upload for one of the old instance.
    zone.cluster.nodes[0].restart();
    zone.with_client(async |it| it.container("a", "c")?.put(None, Change::default()).await)
        .unwrap();
    zone.put("a/c/new", "new");
    assert!(zone.run(&["gc", "replicate"]));
    assert!(zone.states("a/c").iter().all(|state| state.history.policy == PolicyIndex(0)));
    assert_eq!(
        (zone.names("a/c"), zone.read("a/c/new").as_deref()),
        (names(&["new"]), Some("new"))
    );
    assert_eq!(zone.data_files(), 3);
    zone.assert_no_instance_is_left();
}

#[test]
fn a_replica_that_missed_the_successor_does_not_get_its_uploads_collected() {
    let mut zone = Zone::start(3, "");
    zone.create("a/c", REPLICATED);
    zone.purge("a/c");
    let between = clock::now();
    zone.cluster.nodes[0].kill();
    zone.create("a/c", REPLICATED);
    zone.cluster.nodes[0].restart();
    zone.put("a/c/new", "new");
    zone.on_object("a/c/slow clock", async |object| {
        object.put_bytes(Change::at(between), "new").await.unwrap()
    });
    zone.run(&["gc"]);
    assert_eq!(zone.data_files(), 6);
    assert!(zone.run(&["replicate", "gc"]));
    assert_eq!((zone.names("a/c"), zone.data_files()), (names(&["new", "slow clock"]), 6));
    zone.assert_no_instance_is_left();
}

/// As if the command had died after its first step, having reached only these primaries.
fn flag_only(zone: &Zone, container: &str, primaries: &[usize]) {
    let call = Call::Retire { at: clock::now(), policy: PolicyIndex(0) };
    zone.with_client(async |client| {
        let replicas = Replicas::of(client, &ListingName::new("a", container)).unwrap();
        for &primary in primaries {
            replicas.call_one::<State>(primary, &call).await.unwrap();
        }
    });
}

#[test]
fn a_purge_that_is_cut_short_leaks_nothing() {
    let zone = Zone::start(1, "");
    zone.create("a/c", REPLICATED);
    zone.put("a/c/o", "old");
    flag_only(&zone, "c", &[1]);
    ["a/empty", "a/empty+segments"].into_iter().for_each(|name| zone.create(name, REPLICATED));
    zone.put(&format!("a/empty+segments/key/{UPLOAD_ID}"), "");
    flag_only(&zone, "empty", &[1]);
    assert!(zone.run(&["gc", "update"]));
    assert_eq!((zone.names("a/c"), zone.names("a"), zone.data_files()), (None, names(&[]), 0));
    zone.assert_no_instance_is_left();
}

#[test]
fn stale_instances_are_removed_but_for_what_a_successor_owns() {
    let zone = Zone::start(1, "");
    for container in ["gone", "again"] {
        zone.create(&format!("a/{container}"), REPLICATED);
        zone.put(&format!("a/{container}/old"), "old");
    }
    flag_only(&zone, "gone", &[0, 1, 2]);
    flag_only(&zone, "again", &[0, 1]);
    zone.create("a/again", REPLICATED);
    zone.with_client(async |it| it.container("a", "again")?.put(None, Change::default()).await)
        .unwrap();
    zone.put("a/again/new", "new");
    let stale = zone.json("container stale-instances list");
    let stale: Vec<_> = stale
        .iter()
        .map(|it| (it["container"].as_str().unwrap(), it["has_successor"] == true))
        .collect();
    assert_eq!(stale, [("again", true), ("gone", false)]);

    let report = zone.succeed("container stale-instances rm");
    assert!(report.contains("left to the collector") && report.contains("removed"), "{report}");
    assert_eq!((zone.read("a/again/new").as_deref(), zone.data_files()), (Some("new"), 3));
    assert!(zone.run(&["gc"]));
    assert_eq!((zone.names("a/again"), zone.data_files()), (names(&["new"]), 3));
    zone.assert_no_instance_is_left();
}

#[test]
fn rows_that_only_a_handoff_has_are_collected() {
    let zone = Zone::start(1, "");
    zone.create("a/c", REPLICATED);
    let primaries = zone.cluster.replicas("a/c");
    let is_free = |device: &String| primaries.iter().all(|primary| primary.device != *device);
    let handoff =
        Replica { device: (0..).map(|id| format!("d{id}")).find(is_free).unwrap(), ..primaries[0] };
    zone.cluster.request_to(&handoff, "PUT", "a/c").expect(201);
    let stored = zone.with_client(async |client| {
        let object = client.object(ObjectName::parse("/a/c/o").unwrap(), PolicyIndex(0));
        object.without_container_updates().put_bytes(Change::default(), "old").await.unwrap()
    });
    let row =
        zone.cluster.request_to(&handoff, "PUT", "a/c/o").header("X-Timestamp", stored.timestamp);
    row.header("X-Size", 3).header("X-Content-Type", "a/b").header("X-Etag", "e").expect(201);
    let retire = Call::Retire { at: clock::now(), policy: PolicyIndex(0) };
    zone.cluster.request_to(&handoff, "CALL", "a/c").body(retire.encode()).expect(200);
    assert!(zone.run(&["gc"]));
    assert_eq!(zone.data_files(), 0);
    zone.assert_no_instance_is_left();
}

#[test]
fn a_container_with_a_stock_replica_is_not_purged() {
    let mut zone = Zone::start(3, "");
    zone.cluster.nodes[0].software[Tier::Container as usize].1 = Software::Stock;
    zone.cluster.nodes[0].restart();
    zone.create("a/c", REPLICATED);
    zone.put("a/c/o", "old");
    assert!(
        zone.refusal("container purge a/c --yes").contains("every replica must be on spinetail")
    );
    assert_eq!(zone.names("a/c"), names(&["o"]));
}

#[test]
fn a_post_that_lands_on_purged_data_shows_in_the_successors_row() {
    let zone = Zone::start(1, "");
    zone.create("a/c", REPLICATED);
    let old = zone.cluster.timestamp();
    zone.purge("a/c");
    zone.create("a/c", REPLICATED);
    zone.put("a/c/o", "new");
    let posted = zone.cluster.timestamp();
    let row = zone
        .cluster
        .request_to(&zone.cluster.replicas("a/c")[0], "PUT", "a/c/o")
        .header("X-Timestamp", old)
        .header("X-Size", 9);
    let row = row.header("X-Etag", "e").header("X-Content-Type", "a/posted");
    row.header("X-Content-Type-Timestamp", posted).expect(201);
    let listing = zone.cluster.request("GET", "a/c").query("format=json").expect(200);
    assert!(
        listing.text().contains("a/posted") && listing.text().contains(r#""bytes": 3"#),
        "{}",
        listing.text()
    );
}
