//! Which quarantines count towards stopping a job.

use spinetail_runtime::block_on;

use super::*;
use crate::GuardedJob;

/// Twice as many as stop a job.
const COUNT: usize = 20;

/// Has the updater read what `create` makes under the names of updates. Returns how many of them
/// were quarantined, and whether the updater may go on.
fn load_junk_updates(create: impl Fn(&Path) -> std::io::Result<()>) -> (usize, bool) {
    let rig = Rig::fs();
    let dir = rig.dir.path().join("async_pending/000");
    fs::create_dir_all(&dir).unwrap();
    for number in 0..COUNT {
        create(&dir.join(format!("{number:029x}000-{}", time(0)))).unwrap();
    }
    let device = rig.device.as_ref().unwrap();
    let pendings = device.pendings(PolicyIndex(0));
    block_on(async {
        for file in pendings.files(Suffix::new(0).unwrap()).await.unwrap() {
            assert!(pendings.load(&file).await.is_err());
        }
    });
    let quarantined = fs::read_dir(rig.dir.path().join("quarantined/objects")).unwrap().count();
    (quarantined, device.damage_guard().check(GuardedJob::Updater).is_ok())
}

#[test]
fn updates_that_hold_nothing_do_not_stop_the_updater() {
    assert_eq!(load_junk_updates(|path| fs::write(path, "")), (COUNT, true));
    assert_eq!(load_junk_updates(|path| fs::create_dir(path)), (COUNT, true));
    assert_eq!(load_junk_updates(|path| std::os::unix::fs::symlink("gone", path)), (COUNT, true));
}

#[test]
fn updates_that_cannot_be_decoded_stop_the_updater() {
    assert_eq!(load_junk_updates(|path| fs::write(path, "no pickle")), (10, false));
}

#[test]
fn orphans_neither_stop_replication_nor_outweigh_damage() {
    for module in ["erasure_coding.fs", "erasure_coding.packed"] {
        let rig = Rig::new(module);
        let engine = rig.engine();
        let guard = engine.damage_guard();
        let version = Kind::Fragment { index: 0, durable: true }.at(time(0));
        let store_and_begin_read = async |object| {
            let metadata = Metadata { name: name(object), headers: Headers::new() };
            rig.store(key(object), version, metadata, b"fragment").await.unwrap();
            guard.begin_read(GuardedJob::Replication, key(object).hash).unwrap()
        };
        block_on(async {
            for object in 0..COUNT {
                let _read = store_and_begin_read(object).await;
                engine.quarantine_orphan(key(object), version, "orphan".into()).await.unwrap();
            }
            assert_eq!(rig.versions().await, [], "{module}");
            assert_eq!(files_under(&rig.dir.path().join("quarantined")).len(), COUNT, "{module}");
            assert_eq!(rig.device.as_ref().unwrap().quarantines(), COUNT as u64, "{module}");
            assert!(guard.check_all().is_ok(), "{module}");

            for object in COUNT..COUNT + 10 {
                let _read = store_and_begin_read(object).await;
                engine.quarantine(key(object), version, "damaged".into()).await.unwrap();
            }
            assert!(guard.check(GuardedJob::Replication).is_err(), "{module}");
        });
    }
}

#[test]
fn one_run_of_unreadable_records_does_not_stop_compaction() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..100, 0, 4000).await;
        rig.reopen();
        rig.put_each(0..10, 1, 40_000).await;
        assert_eq!(rig.compact().await.volumes, 0);
        rig.put_each(10..50, 1, 4000).await;
        let volume = fs::File::options().write(true).open(&rig.files("volume")[0]).unwrap();
        volume.set_len(50 * 4000).unwrap();
        assert_eq!(rig.compact().await.volumes, 1);
        assert_eq!((rig.versions().await.len(), rig.files("record").len()), (50, 50));
        assert!(rig.engine().damage_guard().check_all().is_ok());
    });
}
