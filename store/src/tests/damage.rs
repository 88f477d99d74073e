//! The packed engine after torn writes, rot and loss.

use memchr::memmem;
use spinetail_runtime::block_on;
use xxhash_rust::xxh3::xxh3_64;

use super::*;

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

fn find(bytes: &[u8], marker: &[u8]) -> usize {
    memmem::find(bytes, marker).unwrap()
}

/// Flips a bit of the label of the record that holds `marker`.
fn corrupt_label(bytes: &mut [u8], marker: &[u8]) {
    let frame = memmem::rfind(&bytes[..find(bytes, marker)], b"\xf5rec").unwrap();
    bytes[frame + 20] ^= 1;
}

/// Objects 0 to 2, each from a round of its own, in a volume that is not sealed.
fn three_objects() -> (Rig, PathBuf) {
    let mut rig = Rig::packed();
    (0..3).for_each(|object| block_on(rig.put_each(object..object + 1, 0, 500)));
    rig.close();
    let volume = rig.files("volume").remove(0);
    (rig, volume)
}

#[test]
fn a_torn_overwrite_leaves_the_version_before_it() {
    for kept in [0, 100, 499] {
        let mut rig = Rig::packed();
        block_on(async {
            rig.put(0, 0, &content(0, 500)).await;
            rig.put(0, 1, &content(1, 500)).await;
            rig.close();
            edit(&rig.files("volume")[0], |bytes| {
                let torn = find(bytes, &content(1, 500)) + kept;
                bytes[torn..].fill(0);
            });
            rig.reopen();
            rig.check_each(0..1, 0, 500).await;
            rig.put_each(1..2, 0, 500).await;
            rig.lose_index();
            rig.check_each(0..2, 0, 500).await;
        });
    }
}

#[test]
fn rot_in_the_last_record_is_damage_and_no_torn_tail() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put(0, 0, &content(0, 500)).await;
        rig.put(0, 1, &content(1, 500)).await;
        rig.close();
        edit(&rig.files("volume")[0], |bytes| {
            let at = find(bytes, &content(1, 500));
            bytes[at] ^= 1;
        });
        rig.reopen();
        assert!(matches!(rig.get(0).await, Err(StoreError::Damaged(_))));
        rig.lose_index();
        assert_eq!((rig.get(0).await.unwrap(), rig.files("record").len()), (None, 1));
    });
}

#[test]
fn records_after_damage_are_kept() {
    let (mut rig, volume) = three_objects();
    edit(&volume, |bytes| corrupt_label(bytes, &content(1, 500)));
    rig.reopen();
    block_on(async {
        assert_eq!(rig.get(1).await.unwrap(), None);
        rig.check_each(0..1, 0, 500).await;
        rig.check_each(2..3, 0, 500).await;
    });
}

#[test]
fn content_is_never_taken_for_records() {
    let (mut rig, volume) = three_objects();
    rig.reopen();
    let records = fs::read(&volume).unwrap();
    let marker = content(7, 32);
    block_on(async {
        rig.put(3, 0, b"x").await;
        let current = rig.files("volume").pop().unwrap();
        let removed = ObjectVersions { hash: key(3).hash, versions: vec![Kind::Data.at(time(0))] };
        let own_records = fs::read(&current).unwrap()[..5000].to_vec();
        rig.engine().remove(key(3).partition, vec![removed.into()]).await.unwrap();
        rig.put(4, 0, &[&marker[..], &records, &own_records].concat()).await;
        rig.close();
        edit(&current, |bytes| corrupt_label(bytes, &marker));
        fs::remove_file(volume).unwrap();
        rig.reopen();
        assert_eq!(rig.list_versions(&all_suffixes()).await, BTreeMap::new());
    });
}

#[test]
fn damage_to_a_header_a_label_or_the_directory_loses_nothing() {
    let corruptions: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes[25] ^= 1,
        |bytes| corrupt_label(bytes, &content(1, 500)),
        |bytes| bytes.truncate(bytes.len() - 20),
    ];
    for corrupt in corruptions {
        let (mut rig, volume) = three_objects();
        rig.reopen();
        edit(&volume, corrupt);
        rig.lose_index();
        block_on(rig.check_each(0..3, 0, 500));
    }
}

#[test]
fn compaction_saves_what_only_the_index_knows() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..100, 0, 4000).await;
        rig.reopen();
        rig.put_each(0..10, 1, 40_000).await;
        assert_eq!(rig.compact().await.volumes, 0);
        edit(&rig.files("volume")[0], |bytes| bytes[..4130].fill(0));
        rig.put_each(10..50, 1, 4000).await;
        assert_eq!(rig.compact().await.volumes, 1);
        rig.lose_index();
        rig.check_each(50..100, 0, 4000).await;
    });
}

#[test]
fn a_damaged_block_is_never_sent_and_the_object_can_be_refilled() {
    for length in [50_000, 200_000, 700_000] {
        let mut rig = Rig::packed();
        let bytes = content(0, length);
        block_on(async {
            rig.put(0, 0, &bytes).await;
            rig.reopen();
            let partition = key(0).partition;
            let healthy = rig.engine().suffix_hashes(partition).await.unwrap();
            for path in files_under(rig.dir.path()) {
                if let Some(at) = memmem::find(&fs::read(&path).unwrap(), &bytes) {
                    edit(&path, |stored| stored[at + 40_000] ^= 1);
                }
            }
            let Found::Object(_, mut stored) =
                rig.engine().open(key(0), &FragmentSelector::default()).await.unwrap()
            else {
                panic!("its metadata is sound")
            };
            assert_eq!(stored.read(5..9).await.unwrap(), bytes[5..9]);
            assert!(matches!(stored.read(33_000..33_001).await, Err(StoreError::Damaged(_))));
            assert!(rig.engine().suffix_hashes(partition).await.unwrap().0.is_empty());
            rig.put(0, 0, &bytes).await;
            assert_eq!(rig.engine().suffix_hashes(partition).await.unwrap(), healthy);
            rig.check_each(0..1, 0, length).await;
        });
    }
}

#[test]
fn a_damaged_index_is_rebuilt() {
    let corruptions: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes.fill(0xaa),
        |bytes| bytes.truncate(3 * 4096),
        |bytes| bytes[2 * 4096..].fill(0),
        |bytes| {
            // A row's value follows its key, which ends with most of the hash.
            let hash = u128::from_be_bytes(*key(7).hash.bytes()).rotate_right(12).to_be_bytes();
            let rows: Vec<_> = memmem::find_iter(bytes, &hash).collect();
            assert!(!rows.is_empty());
            rows.into_iter().for_each(|at| bytes[at + 18] ^= 1);
        },
    ];
    for corrupt in corruptions {
        let mut rig = Rig::packed();
        block_on(async {
            rig.put_each(0..400, 0, 1000).await;
            rig.compact().await;
            rig.close();
            edit(&rig.files("mdb")[0], corrupt);
            rig.reopen();
            rig.check_each(0..400, 0, 1000).await;
            rig.put_each(0..10, 1, 1000).await;
            rig.reopen();
            rig.check_each(0..10, 1, 1000).await;
        });
    }
}

#[test]
fn the_objects_of_a_lost_volume_are_no_longer_listed() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..100, 0, 4000).await;
        rig.reopen();
        rig.put(100, 0, b"x").await;
        rig.compact().await;
        rig.close();
        fs::remove_file(&rig.files("volume")[0]).unwrap();
        rig.reopen();
        assert_eq!(rig.list_versions(&all_suffixes()).await.len(), 1);
    });
}

#[test]
fn an_extent_that_a_crash_left_over_is_removed() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..2, 0, 300_000).await;
        rig.close();
        let extents = files_under(&rig.dir.path().join("packed/extents"));
        let mut orphan = extents[0].clone().into_os_string().into_string().unwrap();
        orphan.replace_range(orphan.len() - 4.., "ffff");
        fs::write(&orphan, "x").unwrap();
        rig.reopen();
        rig.compact().await;
        assert_eq!(files_under(&rig.dir.path().join("packed/extents")), extents);
    });
}

#[test]
fn a_newer_volume_is_refused_by_name() {
    let (rig, volume) = three_objects();
    edit(&volume, |bytes| {
        bytes[16] = 3;
        let check = xxh3_64(&bytes[..33]);
        bytes[33..41].copy_from_slice(&check.to_le_bytes());
    });
    let refusal = rig.open().err().unwrap().to_string();
    assert!(refusal.contains("version 3 of the volume format"), "{refusal}");
    assert_eq!(rig.check_openable().unwrap_err().to_string(), refusal);
}

#[test]
fn quarantine_spares_other_fragments_unless_a_post_is_damaged() {
    let mut rig = Rig::new("erasure_coding.packed");
    block_on(async {
        rig.put_fragment(0, 2, true).await;
        let damaged = rig.put_fragment(0, 1, true).await;
        let metadata = Metadata { name: name(0), headers: Headers::new().with("A", "marker") };
        let post = Kind::Meta { content_type: None }.at(time(1));
        rig.engine().write_metadata(key(0), post, metadata).await.unwrap();
        rig.reopen();
        let healthy = rig.versions().await.split_off(1);
        rig.corrupt(&damaged, 0);
        let selector = FragmentSelector { index: Some(1), preferences: None };
        assert!(read_all(rig.engine().open(key(0), &selector).await.unwrap()).await.is_err());
        assert_eq!(rig.versions().await, healthy);
        rig.corrupt(b"marker", 0);
        assert_eq!((rig.get(0).await.unwrap(), rig.versions().await), (None, vec![]));
        assert_eq!((rig.files("record").len(), rig.files("extent").len()), (3, 1));
    });
}

#[test]
fn a_damaged_key_in_the_index_costs_no_extent() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..1, 0, 300_000).await;
        rig.compact().await;
        rig.close();
        let hash = u128::from_be_bytes(*key(0).hash.bytes()).rotate_right(12).to_be_bytes();
        edit(&rig.files("mdb")[0], |bytes| {
            let at = find(bytes, &hash);
            bytes[at + 15] ^= 1;
        });
        rig.reopen();
        rig.compact().await;
        rig.check_each(0..1, 0, 300_000).await;
    });
}

#[test]
fn a_volume_that_the_replay_could_not_read_is_kept_with_its_extents() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..1, 0, 300_000).await;
        rig.close();
        let volume = rig.files("volume").remove(0);
        let bytes = fs::read(&volume).unwrap();
        edit(&volume, |bytes| bytes[..4130].fill(0));
        rig.reopen();
        fs::write(&volume, bytes).unwrap();
        assert_eq!(rig.compact().await.volumes, 1);
        assert_eq!(files_under(&rig.dir.path().join("quarantined")).len(), 2);
    });
}

#[test]
fn an_index_opens_without_writing_its_lock_file_anew() {
    let mut rig = Rig::packed();
    block_on(rig.put(0, 0, b"x"));
    block_on(rig.compact());
    rig.close();
    let lock = rig.dir.path().join("packed/index.mdb-lock");
    edit(&lock, |bytes| *bytes.last_mut().unwrap() = 7);
    rig.reopen();
    assert_eq!(fs::read(lock).unwrap().last(), Some(&7));
}
