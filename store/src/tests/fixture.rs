//! Each version of the packed formats, as it was first written.

use std::os::unix::fs::MetadataExt;

use spinetail_runtime::block_on;

use super::*;

fn open_fixture(name: &str) -> Rig {
    let mut rig = Rig::new("erasure_coding.packed");
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    for file in files_under(&fixture) {
        let copy = rig.dir.path().join("packed").join(file.strip_prefix(&fixture).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
    rig.settings.reclaim_age = Duration::MAX;
    rig
}

async fn check(rig: &Rig) {
    let listed = rig.list_versions(&all_suffixes()).await;
    let names = |object| {
        let versions = &listed[&(key(object).partition, key(object).hash)];
        Vec::from_iter(versions.iter().map(Version::to_string)).join(" ")
    };
    assert_eq!(listed.len(), 3);
    assert_eq!(names(0), "0000000001.00000#1#d.data 0000000002.00000+0.meta");
    assert_eq!(names(1), "0000000001.00000#1#d.data 0000000004.00000#2.data");
    assert_eq!(names(2), "0000000003.00000_0000000000000001.ts");
    assert_eq!(rig.get(0).await.unwrap().unwrap(), b"small");
    assert!(rig.get(1).await.unwrap().unwrap() == [7; 270_000]);
    let Found::Object(object, _) =
        rig.engine().open(key(0), &FragmentSelector::default()).await.unwrap()
    else {
        panic!("it was there just now")
    };
    assert_eq!((&object.name, object.deadline.unwrap().secs()), (&name(0), 9));
}

/// Two volumes, of which the second is not sealed and not checkpointed, an extent and an index.
#[test]
fn version_1_opens_with_its_index_and_without() {
    let mut rig = open_fixture("packed-v1");
    let index = fs::File::open(&rig.files("mdb")[0]).unwrap();
    rig.reopen();
    block_on(check(&rig));
    // LMDB's files have the host's page size.
    assert!(index.metadata().unwrap().nlink() == 1 || rustix::param::page_size() != 4096);
    rig.lose_index();
    block_on(check(&rig));
}

/// A sealed volume and an unsealed one. Each has a payload apart, and records in two runs.
#[test]
fn version_2_of_the_volumes_opens() {
    let mut rig = open_fixture("packed-v2");
    rig.reopen();
    for object in 0..6 {
        let expected = vec![object as u8; [66_000, 13_000, 5][object % 3]];
        assert!(block_on(rig.get(object)).unwrap() == Some(expected), "object {object}");
    }
}
