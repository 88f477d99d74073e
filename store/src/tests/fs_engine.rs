//! What is particular to the `fs` engine: other programs change its files, and a device can be
//! replaced under its paths.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use futures::future::join_all;
use spinetail_protocol::Suffix;
use spinetail_runtime::{block_on, clock};

use super::{Rig, content, files_under, key, name, read_all, time};
use crate::{Found, FragmentSelector, Kind, Metadata, StoreError, SuffixHash};

async fn hashes(rig: &Rig) -> BTreeMap<Suffix, SuffixHash> {
    rig.engine().suffix_hashes(key(0).partition).await.unwrap().0
}

fn overwrite_log(rig: &Rig, bytes: impl AsRef<[u8]>) {
    let log = rig.dir.path().join(format!("objects/{}/hashes.invalid", key(0).partition));
    fs::write(log, bytes).unwrap();
}

fn log_another_suffix(rig: &Rig) {
    overwrite_log(rig, format!("{:03x}\n", key(0).hash.suffix().value() ^ 1));
}

#[test]
fn quarantine_spares_a_version_that_landed_after_the_damage_was_seen() {
    let rig = Rig::fs();
    block_on(async {
        rig.put(0, 1, b"old").await;
        let reader = rig.engine().open(key(0), &FragmentSelector::default()).await.unwrap();
        let old = rig.files("data").remove(0);
        // With a second name, the old file outlasts the write that replaces it, as it does until
        // cleanup.
        let spare = rig.dir.path().join("spare");
        fs::hard_link(&old, &spare).unwrap();
        rig.put(0, 2, b"new").await;
        fs::write(&spare, "bad").and_then(|()| fs::rename(&spare, &old)).unwrap();
        assert!(matches!(read_all(reader).await, Err(StoreError::Damaged(_))));
        assert_eq!(rig.get(0).await.unwrap().unwrap(), b"new");
    });
    assert_eq!(files_under(&rig.dir.path().join("quarantined")).len(), 1);
}

#[test]
fn a_garbled_invalidation_hides_no_change() {
    let rig = Rig::fs();
    block_on(async {
        rig.put(0, 1, b"old").await;
        let before = hashes(&rig).await;
        // What a power cut can leave of an append. The next line runs on from it.
        overwrite_log(&rig, [0_u8; 4]);
        rig.put(0, 2, b"new").await;
        assert_ne!(hashes(&rig).await, before);
    });
}

#[test]
fn a_new_suffix_that_was_logged_under_another_name_is_found() {
    let rig = Rig::fs();
    block_on(async {
        rig.engine().invalidate(key(0).partition, Vec::new()).await.unwrap();
        assert_eq!(hashes(&rig).await.len(), 0);
        rig.put(0, 1, b"text").await;
        log_another_suffix(&rig);
        assert_eq!(Vec::from_iter(hashes(&rig).await.into_keys()), [key(0).hash.suffix()]);
    });
}

#[test]
fn a_change_that_was_logged_under_another_name_is_found() {
    let rig = Rig::fs();
    block_on(async {
        rig.put(0, 1, b"old").await;
        let before = hashes(&rig).await;
        rig.put(0, 2, b"new").await;
        log_another_suffix(&rig);
        assert_ne!(hashes(&rig).await, before);
    });
}

#[test]
fn nothing_is_stored_in_what_took_the_devices_place() {
    let rig = Rig::fs();
    let away = tempfile::tempdir().unwrap();
    fs::rename(rig.dir.path(), away.path()).and_then(|()| fs::create_dir(rig.dir.path())).unwrap();
    assert!(matches!(block_on(rig.try_put(0, 1, b"text")), Err(StoreError::Gone(_))));
    assert_eq!(rig.files("data").len(), 0);
}

#[test]
fn a_partition_that_another_program_has_locked_holds_up_only_its_own_writes() {
    let rig = Rig::fs();
    let elsewhere = (1..).find(|&object| key(object).partition != key(0).partition).unwrap();
    block_on(async {
        rig.put(0, 1, b"text").await;
        let lock =
            fs::File::open(rig.dir.path().join(format!("objects/{}/.lock", key(0).partition)))
                .unwrap();
        lock.lock().unwrap();
        let delete = |step| {
            rig.engine().write_metadata(
                key(0),
                Kind::Tombstone.at(time(step)),
                Metadata::tombstone(name(0), time(step)),
            )
        };
        let other_work = async {
            clock::sleep(Duration::from_millis(100)).await;
            rig.put(elsewhere, 1, b"other").await;
            assert_eq!(rig.files("ts").len(), 0);
            drop(lock);
        };
        futures::future::join(futures::future::try_join_all((2..66).map(delete)), other_work)
            .await
            .0
            .unwrap();
    });
}

#[test]
fn a_file_without_sums_gains_them_and_is_still_known_as_stock_swifts() {
    let rig = Rig::fs();
    let bytes = content(1, 300_000);
    let is_inherited = async || matches!(rig.engine().open(key(0), &FragmentSelector::default()).await, Ok(Found::Object(_, content)) if content.is_inherited());
    block_on(async {
        rig.put(0, 1, &bytes).await;
        assert!(!is_inherited().await);
        let path = rig.files("data").remove(0);
        let sums = "user.spinetail.sums";
        rustix::fs::removexattr(&path, sums).unwrap();
        assert!(rig.get(0).await.unwrap().unwrap() == bytes);
        let gained = async {
            while rustix::fs::getxattr(&path, sums, &mut [0; 999][..]).is_err() {
                clock::sleep(Duration::from_millis(1)).await;
            }
        };
        clock::timeout(Duration::from_secs(60), gained).await.unwrap();
        assert!(is_inherited().await && rig.get(0).await.unwrap().unwrap() == bytes);
    });
}

#[test]
fn an_object_in_demand_is_held_open_briefly_and_hides_no_change() {
    let rig = Rig::fs();
    let is_open = |path: &Path| {
        let descriptors = fs::read_dir("/proc/self/fd").unwrap().flatten();
        descriptors.filter_map(|it| fs::read_link(it.path()).ok()).any(|it| it.starts_with(path))
    };
    let until = async |is_so: &dyn Fn() -> bool, is_in_demand: bool| {
        let waiting = async {
            while !is_so() {
                clock::sleep(Duration::from_millis(10)).await;
                if is_in_demand {
                    rig.get(0).await.unwrap().unwrap();
                }
            }
        };
        clock::timeout(Duration::from_secs(60), waiting).await.unwrap()
    };
    block_on(async {
        rig.put(0, 1, b"old").await;
        let dir = rig.files("data")[0].parent().unwrap().canonicalize().unwrap();
        until(&|| is_open(&dir), true).await;
        rig.put(0, 2, b"new").await;
        assert_eq!(rig.get(0).await.unwrap().unwrap(), b"new");
        until(&|| !is_open(&dir), false).await;

        // As stock Swift's auditor quarantines.
        until(&|| is_open(&dir), true).await;
        fs::rename(&dir, rig.dir.path().join("aside")).unwrap();
        assert_eq!(rig.get(0).await.unwrap(), None);
    });
}

#[test]
fn many_uploads_at_once_are_stored_exactly_whatever_their_last_sector_holds() {
    let rig = Rig::fs();
    let lengths = [32_768, 32_769, 65_534, 65_536, 300_001, 524_288, 524_290, 3_000_000, 3_145_729];
    let bytes = |object: usize| content(object as u64, lengths[object % lengths.len()]);
    let objects = 0..2 * lengths.len();
    block_on(async {
        let rig = &rig;
        join_all(objects.clone().map(async |object| rig.put(object, 1, &bytes(object)).await))
            .await;
        // The first read goes past the page cache, and the second through it.
        for object in objects.clone().chain(objects) {
            assert!(rig.get(object).await.unwrap().unwrap() == bytes(object), "{object}");
        }
    });
}
