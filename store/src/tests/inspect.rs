//! An inspection agrees with the engine, and leaves every file as it was.

use spinetail_ring::EngineKind;
use spinetail_runtime::block_on;

use super::*;
use crate::Inspection;

type VersionsByObject = BTreeMap<(Partition, NameHash), Vec<Version>>;

/// The versions, the names that could be read, and how many volumes are damaged.
fn inspect(rig: &Rig, hash: Option<NameHash>) -> (VersionsByObject, Vec<ObjectName>, usize) {
    let conf = conf(rig.module);
    let mut listed = VersionsByObject::new();
    let mut names = Vec::new();
    let policy = conf.policies.default_policy();
    let wanted = Inspection { device: rig.dir.path(), policy, power: None, partition: None, hash };
    let damaged = wanted.run(policy.engine, |it| {
        let versions = it.versions.iter().map(|(version, _)| *version).collect();
        assert!(listed.insert((it.partition, it.hash), versions).is_none());
        names.extend(it.object().ok().flatten().map(|object| object.name));
        Ok::<_, StoreError>(())
    });
    let other = if policy.engine == EngineKind::Fs { EngineKind::Packed } else { EngineKind::Fs };
    wanted.run(other, |_| Err(StoreError::WrongLength)).expect("the other engine has nothing");
    (listed, names, damaged.unwrap().len())
}

fn contents(rig: &Rig) -> Vec<(Vec<u8>, PathBuf)> {
    files_under(rig.dir.path()).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect()
}

#[test]
fn it_sees_what_an_open_engine_has_and_changes_nothing() {
    for module in ["replication.fs", "replication.packed"] {
        let mut rig = Rig::new(module);
        let expected = block_on(async {
            rig.put_each(0..40, 0, 3000).await;
            rig.put_each(0..20, 1, 100).await;
            rig.compact().await;
            rig.put(40, 2, &content(1, 400_000)).await;
            rig.delete(3, time(3)).await;
            rig.list_versions(&all_suffixes()).await
        });
        let (listed, names, damaged) = inspect(&rig, None);
        assert_eq!((&listed, names.len(), damaged), (&expected, 40, 0), "{module}");
        rig.close();
        let before = contents(&rig);
        assert_eq!(inspect(&rig, None).0, expected, "{module}");
        assert_eq!(inspect(&rig, Some(key(40).hash)).1, [name(40)]);
        assert!(contents(&rig) == before, "{module}");
    }
}

#[test]
fn damage_is_reported_and_left_in_place() {
    let mut rig = Rig::packed();
    block_on(rig.put_each(0..3, 0, 100));
    rig.close();
    rig.corrupt(b"/a/c/1", 0);
    let (listed, names, damaged) = inspect(&rig, None);
    assert_eq!((listed.len(), names.len(), damaged), (3, 2, 0));
    rig.corrupt(b"/a/c/2", -4);
    assert_eq!(inspect(&rig, None).2, 1, "a record's label");
    rig.corrupt(b"spinetail volume", 0);
    assert_eq!(inspect(&rig, None), (VersionsByObject::new(), Vec::new(), 1));
    assert!(!rig.dir.path().join("quarantined").exists());
}
