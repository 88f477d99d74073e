//! The collector and the reaper.

use spinetail_client::internal::{RetiredInstance, retire};

use super::*;

const UPLOAD_ID: &str = "ZDk4NjcyYzgtOTQzNi00ZjI4LWE1MTItOGM0ZWQ3NmY1YTMy";

#[test]
fn a_purge_takes_the_shards_and_spares_the_successor() {
    let zone = Zone::with_objects();
    let parts = Vec::from_iter((1..=12).map(|part| format!("key/{UPLOAD_ID}/{part}")));
    zone.fill("a/c+segments", &parts);
    zone.post("a/c+segments", Change::default().with(shard::SHARDING, "True"));
    zone.shard(ROOT);
    zone.shard("a/c+segments");
    let old_shard = &zone.ranges(ROOT)[0].name;
    assert!(zone.refusal(&format!("container purge {old_shard} --yes")).contains("is a shard"));

    // The command dies once the root is retired.
    let at = zone.cluster.timestamp().parse().unwrap();
    let instance = RetiredInstance { name: listing_name(ROOT), at };
    zone.with_client(async |client| retire(client, &instance, Default::default()).await.unwrap());
    let waiting = zone.json("gc list");
    assert_eq!((&waiting[0]["objects"], &waiting[0]["objects_left"]), (&12.into(), &12.into()));
    let upload = |name: &str| {
        let stored = zone.on_object(&format!("{ROOT}/{name}"), async |object| {
            object.without_container_updates().put_bytes(Change::default(), "new").await.unwrap()
        });
        stored.timestamp.to_string()
    };
    // This upload races with the purge, and its row reaches the successor too.
    let raced_at = upload("raced");
    assert_eq!(zone.put_row(ROOT, "raced", &raced_at), [201; 3]);
    let mut kept = Vec::from_iter((0..11).map(|number| format!("new-{number:02}")));
    zone.fill(ROOT, &kept);
    assert_eq!(zone.put_row(ROOT, "raced", &raced_at), [201; 3]);

    // A proxy that has the old shards cached sends them the successor's rows, before and after
    // they are retired.
    assert_eq!(zone.put_row(old_shard, "a/1", &upload("a/1")), [201; 3]);
    let deleted = kept.pop().unwrap();
    zone.on_object(&format!("{ROOT}/{deleted}"), async |object| {
        object.without_container_updates().delete(Change::default()).await.unwrap()
    });
    for replica in zone.cluster.replicas(old_shard) {
        zone.cluster.request_to(&replica, "DELETE", &format!("{old_shard}/{deleted}")).expect(204);
    }
    zone.shard(ROOT);
    assert_eq!(zone.put_row(old_shard, "a/2", &zone.cluster.timestamp()), [301; 3]);

    assert!(zone.run(&["gc", "shard", "shard", "update"]));
    kept.insert(0, "a/1".into());
    kept.push("raced".into());
    assert_eq!(zone.list(ROOT).unwrap(), kept);
    assert_eq!((zone.object_count(ROOT), zone.data_files()), (12, 12 * 3));
    assert_eq!(zone.read("a/c/raced").as_deref(), Some("new"));
    assert_eq!(zone.names(".shards_a").unwrap().len(), 6, "the successor's, and the segments'");

    zone.purge(ROOT);
    assert_eq!(zone.names(".shards_a").unwrap().len(), 3);
    assert!(zone.run(&["gc"]));
    assert_eq!(zone.data_files(), 0);
    zone.assert_no_instance_is_left();
}

#[test]
fn the_reaper_removes_objects_shards_and_their_account() {
    let zone = Zone::with_objects();
    zone.fill("a/deleted", &NAMES);
    zone.post("a/deleted", Change::default().with(shard::SHARDING, "True"));
    zone.shard(ROOT);
    zone.shard("a/deleted");
    NAMES.iter().for_each(|name| zone.delete(&format!("a/deleted/{name}")));
    assert!(zone.run(&["shard"]));
    zone.delete_container("a/deleted").unwrap();
    zone.fill("a/halfway", &NAMES);
    zone.post("a/halfway", Change::default().with(shard::SHARDING, "True"));
    assert!(zone.run(&["shard", "update"]));
    let halfway = zone.ranges("a/halfway");
    assert!(halfway.iter().any(|range| range.state < ShardState::Cleaved), "{halfway:?}");
    let shards = zone.names(".shards_a").unwrap();
    assert_eq!(shards.len(), 9);

    zone.delete_account("a");
    assert!(zone.run(&["reap", "reap"]));
    assert_eq!(zone.data_files(), 0);
    // Nothing brings them back.
    assert!(zone.run(&["shard", "replicate", "update"]));
    let shards = shards.iter().map(|shard| format!(".shards_a/{shard}"));
    for name in shards.chain([ROOT, "a/halfway"].map(Into::into)) {
        assert!(zone.states(&name).iter().all(|state| state.is_deleted), "{name}");
    }
    let accounts = zone.json("account deleted");
    let states =
        Vec::from_iter(accounts.iter().map(|it| format!("{} {}", it["account"], it["state"])));
    assert_eq!(states, [r#"".shards_a" "empty""#, r#""a" "empty""#]);
}
