//! Converting a policy from one engine to the other.

use spinetail_runtime::block_on;

use super::*;
use crate::{Conversion, Converted, PartPower};

impl Rig {
    fn conversion(&self) -> Result<Option<Conversion>, StoreError> {
        let conf = conf(self.module);
        let power = PartPower { current: PART_POWER, next: None };
        Conversion::open(
            self.dir.path(),
            &conf.salt,
            conf.policies.default_policy(),
            power,
            SETTINGS,
        )
    }

    /// Stops after one partition, and starts again.
    async fn convert_to(&mut self, module: &'static str) -> Converted {
        self.close();
        self.module = module;
        let first = self.conversion().unwrap().unwrap().move_partition(Partition(0)).await.unwrap();
        assert!(matches!(self.open(), Err(StoreError::OtherEngine { .. })));
        let conversion = self.conversion().unwrap().unwrap();
        let second = conversion.move_partition(Partition(1)).await.unwrap();
        conversion.finish().await.unwrap();
        assert!(self.conversion().unwrap().is_none());
        self.reopen();
        first + second
    }

    async fn describe(&self, objects: usize) -> Vec<String> {
        let mut lines = vec![format!("{:?}", self.list_versions(&all_suffixes()).await)];
        for (object, index) in (0..objects).flat_map(|object| [(object, 0), (object, 1)]) {
            let selector = FragmentSelector { index: Some(index), preferences: Some(vec![]) };
            let found = self.engine().open(key(object), &selector).await.unwrap();
            if let Found::Object(object, _) = &found {
                lines.push(format!("{object:?}"));
            }
            lines.push(format!(
                "{:?}",
                read_all(found).await.unwrap().map(spinetail_protocol::Digest::of)
            ));
        }
        lines
    }
}

#[test]
fn every_kind_of_version_goes_there_and_back() {
    let mut rig = Rig::new("erasure_coding.fs");
    block_on(async {
        for object in 0..8 {
            let metadata = |text| Metadata {
                name: name(object),
                headers: Headers::new().with("X-Object-Meta-A", text),
            };
            for (index, durable, step) in
                [(0, true, 0), (1, true, 0), (1, false, object as u64 % 2)]
            {
                let version = Kind::Fragment { index, durable }.at(time(step));
                let bytes = content(step + u64::from(index), object * 90_000);
                rig.store(key(object), version, metadata("put"), &bytes).await.unwrap();
            }
            let post = Kind::Meta { content_type: None }.at(time(2));
            rig.engine().write_metadata(key(object), post, metadata("post")).await.unwrap();
        }
        rig.delete(3, time(3)).await;
        let before = rig.describe(8).await;
        for module in ["erasure_coding.packed", "erasure_coding.fs"] {
            assert_eq!(rig.convert_to(module).await, Converted { objects: 8, quarantined: 0 });
            assert_eq!(rig.describe(8).await, before);
        }
        assert!(!rig.dir.path().join("packed").exists());
    });
}

#[test]
fn a_damaged_object_is_quarantined_and_the_rest_go_on() {
    let mut rig = Rig::fs();
    block_on(async {
        rig.put_each(0..8, 0, 100).await;
        fs::write(&rig.files("data")[0], [0; 100]).unwrap();
        assert_eq!(
            rig.convert_to("replication.packed").await,
            Converted { objects: 7, quarantined: 1 }
        );
        assert_eq!(rig.list_versions(&all_suffixes()).await.len(), 7);
    });
}

#[test]
fn a_device_that_is_being_served_is_refused() {
    assert!(matches!(Rig::fs().conversion(), Err(StoreError::InUse(_))));
}

#[test]
fn a_damaged_fragment_costs_no_other() {
    let fs = "erasure_coding.fs";
    let packed = "erasure_coding.packed";
    // In the packed engine, the byte before the content is its metadata's.
    for (from, to, offset) in [(fs, packed, 0), (packed, fs, 0), (packed, fs, -1)] {
        let mut rig = Rig::new(from);
        block_on(async {
            let damaged = rig.put_fragment(0, 0, true).await;
            rig.put_fragment(0, 1, true).await;
            rig.put_fragment(1, 2, false).await;
            let healthy = rig.versions().await.split_off(1);
            rig.corrupt(&damaged, offset);
            assert_eq!(rig.convert_to(to).await, Converted { objects: 0, quarantined: 1 });
            assert_eq!(rig.versions().await, healthy);
        });
    }
}

#[test]
fn a_conversion_that_finds_mostly_damage_stops_until_that_is_accepted() {
    let mut rig = Rig::fs();
    block_on(async {
        rig.put_each(0..200, 0, 100).await;
        rig.files("data").iter().for_each(|file| fs::write(file, [0; 100]).unwrap());
        for object in 200..500 {
            rig.delete(object, time(0)).await;
        }
        rig.close();
        rig.module = "replication.packed";
        let conversion = rig.conversion().unwrap().unwrap();
        for partition in [Partition(0), Partition(1)] {
            let problem = conversion.move_partition(partition).await.unwrap_err().to_string();
            assert!(problem.starts_with("the conversion has stopped"), "{problem}");
            assert!(problem.ends_with("`spinetail help convert`"), "{problem}");
        }
        // Others may have been under way.
        assert!((10..60).contains(&files_under(&rig.dir.path().join("quarantined")).len()));
        assert_eq!(rig.files("ts").len(), 300);

        conversion.accept_damage();
        for partition in [Partition(0), Partition(1)] {
            conversion.move_partition(partition).await.unwrap();
        }
        conversion.finish().await.unwrap();
        rig.reopen();
        assert_eq!(rig.versions().await.len(), 300);
    });
}
