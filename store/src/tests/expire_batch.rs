//! Expiring and removing objects that may have changed since the caller read them, on both engines.

use spinetail_runtime::block_on;

use super::{Rig, key, name, time};
use crate::{ExpiryRequest, Found, FragmentSelector, Kind, Metadata, ObjectKey, ObjectVersions};

#[test]
fn only_unchanged_objects_are_expired() {
    for module in ["replication.fs", "replication.packed"] {
        let rig = Rig::new(module);
        let request = |object| ExpiryRequest {
            key: key(object),
            name: name(object),
            updated: time(1),
            at: time(9),
        };
        block_on(async {
            for object in 0..6 {
                rig.put(object, 1, b"old").await;
            }
            rig.put(4, 2, b"new").await;
            rig.delete(5, time(2)).await;
            let device = rig.device.as_ref().unwrap();
            let _upload = device.write_guard(key(3).hash);
            let hashes = rig.engine().suffix_hashes(key(0).partition).await.unwrap();
            let is_expired =
                rig.engine().expire_batch(device, (0..7).map(request).collect()).await.unwrap();
            assert_eq!(is_expired, [true, true, true, false, false, false, false], "{module}");
            for object in 0..3 {
                let found =
                    rig.engine().open(key(object), &FragmentSelector::default()).await.unwrap();
                assert!(matches!(found, Found::Tombstone(at) if at == time(9)), "{module}");
            }
            assert_eq!(rig.get(4).await.unwrap().unwrap(), b"new");
            assert_ne!(rig.engine().suffix_hashes(key(0).partition).await.unwrap(), hashes);
        });
    }
}

#[test]
fn an_expiry_shows_under_the_next_partition_power_too() {
    let rig = Rig::fs();
    let key = ObjectKey { next_part_power: Some(8), ..key(0) };
    block_on(async {
        rig.put(0, 1, b"old").await;
        let request = ExpiryRequest { key, name: name(0), updated: time(1), at: time(9) };
        assert_eq!(
            rig.engine().expire_batch(rig.device.as_ref().unwrap(), vec![request]).await.unwrap(),
            [true]
        );
    });
    assert_eq!((rig.files("ts").len(), rig.files("data").len()), (2, 0));
}

#[test]
fn a_post_that_lands_before_a_removal_keeps_its_data() {
    for rig in [Rig::fs(), Rig::packed()] {
        let ObjectKey { partition, hash, .. } = key(0);
        let [data, post] = [Kind::Data.at(time(1)), Kind::Meta { content_type: None }.at(time(2))];
        let remove = async |versions| {
            rig.engine()
                .remove(partition, vec![ObjectVersions { hash, versions }.into()])
                .await
                .unwrap();
            rig.versions().await
        };
        block_on(async {
            rig.put(0, 1, b"text").await;
            let metadata = Metadata { name: name(0), headers: Default::default() };
            rig.engine().write_metadata(key(0), post, metadata).await.unwrap();
            assert_eq!(remove(vec![data]).await, [data, post]);
            assert_eq!(remove(vec![data, post]).await, []);
        });
    }
}
