//! What the quarantine keeps, and what it tells of an object's age.

use std::time::SystemTime;

use spinetail_runtime::block_on;

use super::*;
use crate::{QuarantineListing, QuarantinedObject};

impl Rig {
    fn quarantined(&self) -> Vec<QuarantinedObject> {
        let conf = conf(self.module);
        let listing = QuarantineListing::read(self.dir.path(), conf.policies.default_policy());
        listing.unwrap().into_objects(None).map(Result::unwrap).collect()
    }

    /// The content of every copy of `version` in the quarantine, sorted.
    pub(crate) fn quarantined_content(&self, version: Version) -> Vec<Vec<u8>> {
        let mut all = Vec::new();
        for copy in self.quarantined().iter().flat_map(|object| object.copies_of(version)) {
            let mut bytes = Vec::new();
            std::io::copy(&mut copy.unwrap().open().unwrap(), &mut bytes).unwrap();
            all.push(bytes);
        }
        all.sort();
        all
    }

    async fn quarantine(&self, version: Version) -> Result<(), StoreError> {
        self.engine().quarantine(key(0), version, "test".into()).await
    }
}

#[test]
fn chown_does_not_make_a_quarantined_object_younger() {
    let written = Timestamp::from_secs(1000);
    for rig in [Rig::fs(), Rig::packed()] {
        let version = Kind::Data.at(written);
        let metadata = Metadata { name: name(0), headers: Headers::new() };
        block_on(rig.store(key(0), version, metadata, b"text")).unwrap();
        block_on(rig.quarantine(version)).unwrap();
        // All ctimes are new, as after a `chown -R`, and so is the quarantine's mtime.
        let file = files_under(&rig.dir.path().join("quarantined")).remove(0);
        let copied = SystemTime::UNIX_EPOCH + Duration::from_secs(2000);
        fs::File::open(&file).unwrap().set_modified(copied).unwrap();
        let expected =
            if rig.files("record").is_empty() { written } else { Timestamp::from_secs(2000) };
        assert_eq!(rig.quarantined()[0].in_service_at, expected, "{}", rig.module);
    }
}

#[test]
fn a_second_copy_of_a_record_does_not_replace_the_first() {
    for length in [500, 300_000] {
        let rig = Rig::packed();
        let version = Kind::Data.at(time(0));
        let copies = [vec![1; length], vec![2; length]];
        for bytes in &copies {
            block_on(rig.put(0, 0, bytes));
            block_on(rig.quarantine(version)).unwrap();
        }
        assert!(rig.quarantined_content(version) == copies, "{length}");
    }
}

#[test]
fn a_record_stays_until_its_copy_has_been_made() {
    let rig = Rig::packed();
    let version = Kind::Data.at(time(0));
    let dir = rig.dir.path().join("quarantined/objects");
    fs::create_dir_all(&dir).unwrap();
    let unwritable = dir.join(key(0).hash.to_string());
    std::os::unix::fs::symlink("missing", &unwritable).unwrap();
    block_on(async {
        rig.put(0, 0, b"text").await;
        assert!(rig.quarantine(version).await.is_err());
        assert_eq!(rig.get(0).await.unwrap().unwrap(), b"text");

        fs::remove_file(unwritable).unwrap();
        rig.quarantine(version).await.unwrap();
        assert_eq!(rig.versions().await, []);
        assert_eq!(rig.quarantined_content(version), [b"text"]);
    });
}
