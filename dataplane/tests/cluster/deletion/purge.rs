//! `container purge` and the collector, in one cluster.

use spinetail_client::Change;
use spinetail_client::internal::{ListingName, Replicas};
use spinetail_protocol::call::{Call, State};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{ObjectName, PolicyIndex};
use spinetail_runtime::clock;

use super::{Site, names};
use crate::harness::{CODED, REPLICATED, Replica, Software};

const UPLOAD_ID: &str = "ZDk4NjcyYzgtOTQzNi00ZjI4LWE1MTItOGM0ZWQ3NmY1YTMy";

#[test]
fn a_purge_asks_first_and_frees_the_name_before_the_data() {
    let site = Site::start(1, "");
    site.create("a/c", CODED);
    ["a/c/kept", "a/c/old"].into_iter().for_each(|name| site.put(name, "old"));
    site.with(async |it| {
        it.container("a", "c")?.post(Change::default().with("X-Container-Read", "all")).await
    })
    .unwrap();

    let asked = site.command("container purge a/c", "n\n");
    assert!(
        str::from_utf8(&asked.stdout).unwrap().contains("2 objects (6 B)")
            && asked.status.code() == Some(1)
    );
    assert_eq!(site.names("a/c"), names(&["kept", "old"]));
    assert!(site.command("container purge a/c", "Y\n").status.success());
    assert_eq!((site.names("a/c"), site.names("a"), site.data_files()), (None, names(&[]), 12));
    assert!(site.refusal("container purge a/c --yes").contains("there is no container"));
    let waiting = site.json("gc list").remove(0);
    assert_eq!((&waiting["container"], &waiting["objects_left"]), (&"c".into(), &2.into()));

    site.create("a/c", CODED);
    site.put("a/c/kept", "new");
    assert!(
        site.states("a/c").iter().all(|state| state.history.metadata.is_empty() && state.rows == 1)
    );
    assert!(site.run(&["gc"]));
    assert_eq!((site.read("a/c/kept").as_deref(), site.data_files()), (Some("new"), 6));
    assert_eq!(site.names("a/c"), names(&["kept"]));
    site.assert_no_instance_is_left();
}

#[test]
fn an_upload_that_races_with_the_purge_is_never_listed_and_is_collected() {
    let site = Site::start(1, "");
    site.create("a/c", REPLICATED);
    let begun = clock::now();
    site.purge("a/c");
    site.put("a/c/late", "raced");
    site.create("a/c", REPLICATED);
    assert!(site.run(&["gc"]));
    // This one ends only after the collector has finished.
    site.on_object("a/c/slow", async |object| {
        object.put_bytes(Change::at(begun), "raced").await.unwrap()
    });
    assert_eq!((site.names("a/c"), site.data_files()), (names(&[]), 3));
    assert!(site.run(&["gc"]));
    assert_eq!(site.data_files(), 0);
    site.assert_no_instance_is_left();
}

#[test]
fn a_late_update_does_not_list_a_collected_upload_in_the_successor() {
    let site = Site::start(1, "");
    site.create("a/c", REPLICATED);
    site.purge("a/c");
    site.put("a/c/o", "raced");
    let written = site.info("a/c/o").data_timestamp;
    site.create("a/c", REPLICATED);
    assert!(site.run(&["gc"]));
    for replica in site.cluster.replicas("a/c") {
        let row = site.cluster.request_to(&replica, "PUT", "a/c/o").header("X-Timestamp", written);
        row.header("X-Size", 5).header("X-Content-Type", "a/b").header("X-Etag", "e").expect(201);
    }
    assert_eq!((site.names("a/c"), site.data_files()), (names(&[]), 0));
}

#[test]
fn versions_and_multipart_uploads_go_too_and_shared_segments_stay() {
    let site = Site::start(1, "");
    for container in ["a/c", "a/\0versions\0c", "a/c+segments", "a/shared"] {
        site.create(container, REPLICATED);
    }
    let manifest = Change::default().with("X-Object-Manifest", "shared/");
    site.on_object("a/c/large", async |object| object.put_bytes(manifest, "").await.unwrap());
    let upload = format!("a/c+segments/key/{UPLOAD_ID}");
    let part = format!("a/c+segments/key/{UPLOAD_ID}/1");
    for name in ["a/\0versions\0c/\0o\0time", &upload, &part, "a/c+segments/my/notes", "a/shared/1"]
    {
        site.put(name, "body");
    }
    site.purge("a/c");
    assert!(site.run(&["gc"]));
    assert_eq!(
        (site.names("a/c+segments"), site.names("a/shared")),
        (names(&["my/notes"]), names(&["1"]))
    );
    assert_eq!((site.names("a/\0versions\0c"), site.data_files()), (None, 6));
    site.assert_no_instance_is_left();
}

#[test]
fn an_entry_stays_until_a_node_that_was_down_has_confirmed() {
    let mut site = Site::start(3, "");
    site.create("a/c", CODED);
    site.put("a/c/o", "old");
    site.cluster.nodes[0].kill();
    let purge = site.command("container purge a/c --yes", "");
    let said = String::from_utf8(purge.stderr).unwrap();
    assert!(purge.status.success() && said.contains("a primary did not answer"), "{said}");
    assert!(!site.run(&["gc"]));
    assert_eq!((site.json("gc list").len(), site.data_files()), (1, 2));

    // It comes back knowing nothing, and takes the successor's upload for one of the old instance.
    site.cluster.nodes[0].restart();
    site.with(async |it| it.container("a", "c")?.put(None, Change::default()).await).unwrap();
    site.put("a/c/new", "new");
    assert!(site.run(&["gc", "replicate"]));
    assert!(site.states("a/c").iter().all(|state| state.history.policy == PolicyIndex(0)));
    assert_eq!(
        (site.names("a/c"), site.read("a/c/new").as_deref()),
        (names(&["new"]), Some("new"))
    );
    assert_eq!(site.data_files(), 3);
    site.assert_no_instance_is_left();
}

#[test]
fn a_replica_that_missed_the_successor_does_not_get_its_uploads_collected() {
    let mut site = Site::start(3, "");
    site.create("a/c", REPLICATED);
    site.purge("a/c");
    let between = clock::now();
    site.cluster.nodes[0].kill();
    site.create("a/c", REPLICATED);
    site.cluster.nodes[0].restart();
    site.put("a/c/new", "new");
    site.on_object("a/c/slow clock", async |object| {
        object.put_bytes(Change::at(between), "new").await.unwrap()
    });
    site.run(&["gc"]);
    assert_eq!(site.data_files(), 6);
    assert!(site.run(&["replicate", "gc"]));
    assert_eq!((site.names("a/c"), site.data_files()), (names(&["new", "slow clock"]), 6));
    site.assert_no_instance_is_left();
}

/// As if the command had died after its first step, having reached only these primaries.
fn flag_only(site: &Site, container: &str, primaries: &[usize]) {
    let call = Call::Retire { at: clock::now(), policy: PolicyIndex(0) };
    site.with(async |client| {
        let replicas = Replicas::of(client, &ListingName::new("a", container)).unwrap();
        for &primary in primaries {
            replicas.call_one::<State>(primary, &call).await.unwrap();
        }
    });
}

#[test]
fn a_purge_that_is_cut_short_leaks_nothing() {
    let site = Site::start(1, "");
    site.create("a/c", REPLICATED);
    site.put("a/c/o", "old");
    flag_only(&site, "c", &[1]);
    ["a/empty", "a/empty+segments"].into_iter().for_each(|name| site.create(name, REPLICATED));
    site.put(&format!("a/empty+segments/key/{UPLOAD_ID}"), "");
    flag_only(&site, "empty", &[1]);
    assert!(site.run(&["gc", "update"]));
    assert_eq!((site.names("a/c"), site.names("a"), site.data_files()), (None, names(&[]), 0));
    site.assert_no_instance_is_left();
}

#[test]
fn stale_instances_are_removed_but_for_what_a_successor_owns() {
    let site = Site::start(1, "");
    for container in ["gone", "again"] {
        site.create(&format!("a/{container}"), REPLICATED);
        site.put(&format!("a/{container}/old"), "old");
    }
    flag_only(&site, "gone", &[0, 1, 2]);
    flag_only(&site, "again", &[0, 1]);
    site.create("a/again", REPLICATED);
    site.with(async |it| it.container("a", "again")?.put(None, Change::default()).await).unwrap();
    site.put("a/again/new", "new");
    let stale = site.json("container stale-instances list");
    let stale: Vec<_> = stale
        .iter()
        .map(|it| (it["container"].as_str().unwrap(), it["has_successor"] == true))
        .collect();
    assert_eq!(stale, [("again", true), ("gone", false)]);

    let report = site.succeed("container stale-instances rm");
    assert!(report.contains("left to the collector") && report.contains("removed"), "{report}");
    assert_eq!((site.read("a/again/new").as_deref(), site.data_files()), (Some("new"), 3));
    assert!(site.run(&["gc"]));
    assert_eq!((site.names("a/again"), site.data_files()), (names(&["new"]), 3));
    site.assert_no_instance_is_left();
}

#[test]
fn rows_that_only_a_handoff_has_are_collected() {
    let site = Site::start(1, "");
    site.create("a/c", REPLICATED);
    let primaries = site.cluster.replicas("a/c");
    let is_free = |device: &String| primaries.iter().all(|primary| primary.device != *device);
    let handoff =
        Replica { device: (0..).map(|id| format!("d{id}")).find(is_free).unwrap(), ..primaries[0] };
    site.cluster.request_to(&handoff, "PUT", "a/c").expect(201);
    let stored = site.with(async |client| {
        let object = client.object(ObjectName::parse("/a/c/o").unwrap(), PolicyIndex(0));
        object.without_container_updates().put_bytes(Change::default(), "old").await.unwrap()
    });
    let row =
        site.cluster.request_to(&handoff, "PUT", "a/c/o").header("X-Timestamp", stored.timestamp);
    row.header("X-Size", 3).header("X-Content-Type", "a/b").header("X-Etag", "e").expect(201);
    let retire = Call::Retire { at: clock::now(), policy: PolicyIndex(0) };
    site.cluster.request_to(&handoff, "CALL", "a/c").body(retire.encode()).expect(200);
    assert!(site.run(&["gc"]));
    assert_eq!(site.data_files(), 0);
    site.assert_no_instance_is_left();
}

#[test]
fn a_container_with_a_stock_replica_is_not_purged() {
    let mut site = Site::start(3, "");
    site.cluster.nodes[0].software[Tier::Container as usize].1 = Software::Stock;
    site.cluster.nodes[0].restart();
    site.create("a/c", REPLICATED);
    site.put("a/c/o", "old");
    assert!(
        site.refusal("container purge a/c --yes").contains("every replica must be on spinetail")
    );
    assert_eq!(site.names("a/c"), names(&["o"]));
}

#[test]
fn a_post_that_lands_on_purged_data_shows_in_the_successors_row() {
    let site = Site::start(1, "");
    site.create("a/c", REPLICATED);
    let old = site.cluster.timestamp();
    site.purge("a/c");
    site.create("a/c", REPLICATED);
    site.put("a/c/o", "new");
    let posted = site.cluster.timestamp();
    let row = site
        .cluster
        .request_to(&site.cluster.replicas("a/c")[0], "PUT", "a/c/o")
        .header("X-Timestamp", old)
        .header("X-Size", 9);
    let row = row.header("X-Etag", "e").header("X-Content-Type", "a/posted");
    row.header("X-Content-Type-Timestamp", posted).expect(201);
    let listing = site.cluster.request("GET", "a/c").query("format=json").expect(200);
    assert!(
        listing.text().contains("a/posted") && listing.text().contains(r#""bytes": 3"#),
        "{}",
        listing.text()
    );
}
