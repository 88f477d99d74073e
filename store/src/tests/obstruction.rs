//! Files in place of directories, as `xfs_repair` leaves them.

use std::fs;
use std::path::{Path, PathBuf};

use spinetail_protocol::http::Method;
use spinetail_protocol::{Headers, PolicyIndex};
use spinetail_runtime::block_on;

use super::{Rig, content, files_under, key, name};
use crate::{PendingUpdate, count_pendings, count_quarantined};

const REMAINS: &[u8] = b"what the file system made of a directory";
/// Enough for an extent.
const LARGE: usize = 300_000;

fn replace_with_file(dir: &Path, bytes: &[u8]) {
    fs::create_dir_all(dir).unwrap();
    fs::remove_dir_all(dir).unwrap();
    fs::write(dir, bytes).unwrap();
}

fn count_kept(rig: &Rig) -> usize {
    let quarantined = files_under(&rig.dir.path().join("quarantined"));
    quarantined.iter().filter(|file| fs::read(file).unwrap() == REMAINS).count()
}

/// From the hash directory of object 0 up to `objects`.
fn dirs_of_object(rig: &Rig) -> Vec<PathBuf> {
    let partition = key(0).partition;
    let hash = key(0).hash;
    let dir = rig.dir.path().join(format!("objects/{partition}/{}/{hash}", hash.suffix()));
    dir.ancestors().take(4).map(Path::to_owned).collect()
}

#[test]
fn a_read_a_write_and_a_listing_each_clear_the_way_to_an_object() {
    let rig = Rig::fs();
    block_on(async {
        let mut replaced = 0;
        for dir in dirs_of_object(&rig) {
            for first in ["read", "write", "listing"] {
                replace_with_file(&dir, REMAINS);
                replaced += 1;
                match first {
                    "read" => assert_eq!(rig.get(0).await.unwrap(), None),
                    "write" => rig.put(0, 1, b"first").await,
                    _ => assert_eq!(rig.versions().await, []),
                }
                assert_eq!(count_kept(&rig), replaced, "{first} of {dir:?}");
                rig.put(0, 2, b"second").await;
                assert_eq!(rig.get(0).await.unwrap().unwrap(), b"second");
            }
        }
    });
}

#[test]
fn a_suffix_that_has_become_a_file_leaves_the_hashes() {
    let rig = Rig::fs();
    block_on(async {
        let hashed = async || rig.engine().suffix_hashes(key(0).partition).await.unwrap().0.len();
        rig.put(0, 1, b"body").await;
        assert_eq!(hashed().await, 1);
        replace_with_file(&dirs_of_object(&rig)[1], b"");
        assert_eq!(rig.versions().await, []);
        assert_eq!(hashed().await, 0);
    });
    assert!(!rig.dir.path().join("quarantined").exists(), "an empty file is not worth keeping");
}

#[test]
fn a_device_serves_with_files_in_place_of_all_its_directories() {
    let names = ["objects", "packed", "tmp", "async_pending", "quarantined"];
    for (mut rig, unused) in [(Rig::fs(), "packed"), (Rig::packed(), "objects")] {
        rig.close();
        names.iter().for_each(|it| replace_with_file(&rig.dir.path().join(it), REMAINS));
        assert_eq!(count_pendings(rig.dir.path(), PolicyIndex(0)).unwrap(), 0);
        assert_eq!(count_quarantined(rig.dir.path()).unwrap(), []);
        rig.reopen();
        block_on(async {
            let bytes = content(1, LARGE);
            rig.put(0, 1, &bytes).await;
            assert!(rig.get(0).await.unwrap() == Some(bytes));
            let pendings = rig.device.as_ref().unwrap().pendings(PolicyIndex(0));
            pendings.save(&PendingUpdate::new(Method::Put, name(0), Headers::new())).await.unwrap();
        });
        assert!(rig.dir.path().join(unused).is_file());
        assert_eq!(count_kept(&rig), names.len() - 1);
    }
}

#[test]
fn an_object_whose_extent_directory_has_become_a_file_can_be_refilled() {
    for levels_up in [1, 2] {
        let mut rig = Rig::packed();
        let bytes = content(1, LARGE);
        block_on(rig.put(0, 1, &bytes));
        rig.close();
        let extent = files_under(&rig.dir.path().join("packed/extents")).remove(0);
        replace_with_file(extent.ancestors().nth(levels_up).unwrap(), REMAINS);
        rig.reopen();
        block_on(async {
            assert!(!matches!(rig.get(0).await, Ok(Some(_))));
            assert_eq!(rig.versions().await, []);
            rig.compact().await;
            assert_eq!(count_kept(&rig), 1);
            rig.put(0, 1, &bytes).await;
            assert!(rig.get(0).await.unwrap() == Some(bytes));
        });
    }
}
