//! The packed engine in good health.

use std::os::unix::fs::MetadataExt;

use futures::future::{join, join_all};
use spinetail_runtime::block_on;

use super::*;
use crate::PartPower;

impl Rig {
    pub(crate) async fn put_each(&self, objects: std::ops::Range<usize>, step: u64, length: usize) {
        for some in objects.collect::<Vec<_>>().chunks(50) {
            let put = async |&object: &usize| {
                self.put(object, step, &content(object as u64 ^ step, length)).await
            };
            join_all(some.iter().map(put)).await;
        }
    }

    pub(crate) async fn check_each(
        &self,
        objects: std::ops::Range<usize>,
        step: u64,
        length: usize,
    ) {
        for object in objects {
            let expected = Some(content(object as u64 ^ step, length));
            assert!(self.get(object).await.unwrap() == expected, "object {object}");
        }
    }

    fn holds_bytes(&self, bytes: &[u8]) -> bool {
        let holds = |path| memchr::memmem::find(&fs::read(path).unwrap(), bytes).is_some();
        files_under(self.dir.path()).iter().any(holds)
    }
}

#[test]
fn nothing_is_made_before_the_first_write() {
    let rig = Rig::packed();
    block_on(async {
        assert_eq!(rig.get(1).await.unwrap(), None);
        assert_eq!(rig.compact().await, Compacted::default());
        assert!(rig.engine().suffix_hashes(Partition(0)).await.unwrap().0.is_empty());
    });
    assert_eq!(fs::read_dir(rig.dir.path()).unwrap().count(), 0);
}

#[test]
fn a_second_process_is_kept_out() {
    let rig = Rig::packed();
    block_on(rig.put(1, 0, b"x"));
    assert!(matches!(rig.open(), Err(StoreError::InUse(_))));
}

#[test]
fn any_range_reads_back() {
    let rig = Rig::packed();
    block_on(async {
        for length in [40_000, 200_001, 17_500_000] {
            let bytes = content(1, length);
            rig.put(length, 0, &bytes).await;
            let Found::Object(_, mut stored) =
                rig.engine().open(key(length), &FragmentSelector::default()).await.unwrap()
            else {
                panic!("it is gone")
            };
            rig.delete(length, time(1)).await;
            rig.compact().await;
            for mut range in
                [length - 1..length, 0..1, 16_383..16_385, 32_768..length, 7..length - 9]
            {
                while !range.is_empty() {
                    let piece = stored.read(range.start as u64..range.end as u64).await.unwrap();
                    assert!(!piece.is_empty() && bytes[range.clone()].starts_with(&piece));
                    range.start += piece.len();
                }
            }
        }
    });
}

#[test]
fn what_many_cores_wrote_one_core_reads() {
    let mut rig = Rig::packed();
    std::thread::scope(|scope| {
        for objects in [0..200, 200..400, 400..600] {
            scope.spawn(|| block_on(rig.put_each(objects, 0, 100)));
        }
    });
    rig.reopen();
    block_on(rig.check_each(0..600, 0, 100));
}

#[test]
fn overwritten_space_comes_back() {
    let mut rig = Rig::packed();
    block_on(async {
        for step in 0..4 {
            rig.put_each(0..1000, step, 16_000).await;
        }
        assert!(rig.compact().await.volumes > 8);
        rig.close();
        let files = files_under(rig.dir.path());
        let used: u64 = files.iter().map(|path| path.metadata().unwrap().blocks() * 512).sum();
        let ballast = rig.dir.path().join("packed/ballast").metadata().unwrap().len();
        assert!(used - ballast < 1000 * 16_000 * 13 / 10, "{used}");
        rig.lose_index();
        rig.check_each(0..1000, 3, 16_000).await;
    });
}

#[test]
fn compaction_runs_under_readers_and_writers() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..300, 0, 9000).await;
        for step in 1..5 {
            let serve = join(rig.put_each(0..100, step, 9000), rig.check_each(100..300, 0, 9000));
            rig.put_each(0..100, step - 1, 9000).await;
            assert!(join(rig.compact(), serve).await.0.moved_bytes > 0);
        }
        rig.lose_index();
        rig.check_each(0..100, 4, 9000).await;
        rig.check_each(100..300, 0, 9000).await;
    });
}

#[test]
fn a_removal_outlives_its_volume_while_the_removed_record_is_there() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..100, 0, 4000).await;
        let first = rig.files("volume");
        rig.reopen();
        let removed = ObjectVersions { hash: key(1).hash, versions: vec![Kind::Data.at(time(0))] };
        rig.engine().remove(key(1).partition, vec![removed.into()]).await.unwrap();
        rig.delete(2, time(1)).await;
        let tombstone =
            ObjectVersions { hash: key(2).hash, versions: vec![Kind::Tombstone.at(time(1))] };
        rig.engine().remove(key(2).partition, vec![tombstone.into()]).await.unwrap();
        for _ in 0..2 {
            rig.reopen();
            assert_eq!(rig.compact().await.volumes, 1);
        }
        rig.lose_index();
        assert!(first[0].exists());
        assert_eq!((rig.get(1).await.unwrap(), rig.get(2).await.unwrap()), (None, None));
    });
}

#[test]
fn a_crash_before_a_compacted_volume_is_removed_brings_nothing_back() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..2, 0, 100).await;
        rig.reopen();
        let volume = rig.files("volume").remove(0);
        let bytes = fs::read(&volume).unwrap();
        assert!(rig.compact().await.moved_bytes > 0 && !volume.exists());
        let removed = ObjectVersions { hash: key(1).hash, versions: vec![Kind::Data.at(time(0))] };
        rig.engine().remove(key(1).partition, vec![removed.into()]).await.unwrap();
        fs::write(&volume, bytes).unwrap();
        rig.lose_index();
        assert_eq!(rig.list_versions(&all_suffixes()).await.into_values().flatten().count(), 1);
        rig.check_each(0..1, 0, 100).await;
    });
}

#[test]
fn deleted_bytes_and_then_their_tombstone_leave_after_reclaim_age() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..100, 0, 4000).await;
        rig.put(100, 0, &content(9, 300_000)).await;
        rig.engine().suffix_hashes(key(0).partition).await.unwrap();
        for object in [0, 100] {
            rig.delete(object, time(0)).await;
        }
        rig.compact().await;
        rig.settings.reclaim_age = Duration::ZERO;
        rig.reopen();
        assert!(rig.holds_bytes(&content(0, 4000)));
        rig.compact().await;
        rig.close();
        assert!(
            ![&content(0, 4000)[..], &content(9, 300_000), b"/a/c/0"]
                .iter()
                .any(|gone| rig.holds_bytes(gone))
        );
        rig.lose_index();
        assert_eq!(rig.list_versions(&all_suffixes()).await.len(), 99);
    });
}

#[test]
fn only_deletions_may_use_the_reserve() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put(1, 0, b"x").await;
        rig.settings.reserve = Reserve::Percent(100.0);
        rig.reopen();
        assert!(matches!(rig.try_put(2, 0, b"xx").await, Err(StoreError::NoSpace)));
        rig.delete(1, time(1)).await;
        assert!(rig.compact().await.volumes > 0);
    });
}

#[test]
fn a_partition_power_increase_loses_nothing() {
    let mut rig = Rig::packed();
    let under = |object, power| ObjectKey::new(key(object).hash.partition(power), key(object).hash);
    let finds = async |rig: &Rig, key| {
        matches!(
            rig.engine().open(key, &FragmentSelector::default()).await.unwrap(),
            Found::Object(..)
        )
    };
    block_on(async {
        rig.engine().follow_ring(PartPower { current: PART_POWER, next: None });
        rig.put_each(0..20, 0, 10).await;
        assert!(!finds(&rig, ObjectKey::new(Partition(7), key(0).hash)).await);
        for current in [PART_POWER, PART_POWER + 1] {
            rig.engine().follow_ring(PartPower { current, next: Some(PART_POWER + 1) });
            for object in 0..20 {
                assert!(finds(&rig, under(object, 1)).await && finds(&rig, under(object, 2)).await);
            }
        }
        rig.lose_index();
        rig.engine().follow_ring(PartPower { current: PART_POWER + 1, next: None });
        let expected = (0..20).map(|object| under(object, 2));
        let listed = rig.list_versions(&all_suffixes()).await;
        assert_eq!(listed.len(), 20);
        for key in expected {
            assert!(listed.contains_key(&(key.partition, key.hash)) && finds(&rig, key).await);
            let hashes = rig.engine().suffix_hashes(key.partition).await.unwrap();
            assert_eq!(
                hashes.0.len(),
                listed.keys().filter(|(own, _)| *own == key.partition).count()
            );
        }
    });
}

#[test]
fn objects_in_the_other_engine_keep_a_device_from_opening() {
    for [written, opened] in
        [["replication.fs", "replication.packed"], ["replication.packed", "replication.fs"]]
    {
        let mut rig = Rig::new(written);
        block_on(rig.put(1, 0, b"x"));
        rig.close();
        rig.module = opened;
        let refusal = rig.open().err().unwrap().to_string();
        assert!(refusal.contains("\"gold\"") && refusal.contains("spinetail convert"), "{refusal}");
    }
}

#[test]
fn what_swifts_daemons_leave_is_no_object() {
    let mut rig = Rig::packed();
    fs::create_dir_all(rig.dir.path().join("objects/7/abc")).unwrap();
    fs::write(rig.dir.path().join("objects/7/hashes.pkl"), "").unwrap();
    rig.close();
    assert!(rig.open().is_ok());
}

#[test]
fn a_full_compaction_frees_what_a_routine_pass_leaves() {
    let rig = Rig::packed();
    block_on(async {
        rig.put_each(0..100, 0, 4000).await;
        rig.put_each(0..1, 1, 4000).await;
        assert_eq!(rig.compact().await.volumes, 0);
        assert!(rig.engine().compact_all().await.unwrap() && !rig.holds_bytes(&content(0, 4000)));
        assert!(!rig.engine().compact_all().await.unwrap());
        rig.check_each(1..100, 0, 4000).await;
    });
}

#[test]
fn nothing_is_written_to_what_takes_a_devices_place() {
    let mut rig = Rig::packed();
    let elsewhere = TempDir::new().unwrap();
    block_on(async {
        rig.put_each(0..1, 0, 300_000).await;
        rig.reopen();
        fs::rename(rig.dir.path(), elsewhere.path()).unwrap();
        fs::create_dir_all(rig.dir.path().join("packed")).unwrap();
        for length in [10, 300_000] {
            assert!(matches!(
                rig.try_put(1, 0, &content(1, length)).await,
                Err(StoreError::Gone(_))
            ));
        }
        assert!(matches!(rig.get(0).await, Err(StoreError::Gone(_))));
        let compacted = rig.engine().compact(&Throttle::new(0.0)).await;
        assert!(matches!(compacted, Err(StoreError::Gone(_))));
        assert!(files_under(rig.dir.path()).is_empty());
    });
}
