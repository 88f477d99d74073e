//! Both engines and a map, driven by the same operations.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use spinetail_protocol::Digest;
use spinetail_protocol::header::{CONTENT_TYPE, CONTENT_TYPE_TIMESTAMP, DELETE_AT};
use spinetail_runtime::block_on;

use super::*;
use crate::{Object, Removal, Resolution, Scheme, SuffixHash, SuffixHashes};

const OBJECTS: usize = 5;
/// For each scheme. A case has some 90 operations.
const CASES: u32 = 32;

#[derive(Clone, Debug)]
enum Op {
    Put { object: usize, step: u64, index: u8, durable: bool, length: usize },
    Commit { object: usize, step: u64, index: u8 },
    Post { object: usize, step: u64, content_type: bool },
    Delete { object: usize, step: u64 },
    Remove { object: usize, count: usize },
    Reopen,
    LoseIndex,
    Compact,
}

impl Op {
    fn object(&self) -> Option<usize> {
        match *self {
            Self::Put { object, .. }
            | Self::Commit { object, .. }
            | Self::Post { object, .. }
            | Self::Delete { object, .. }
            | Self::Remove { object, .. } => Some(object),
            Self::Reopen | Self::LoseIndex | Self::Compact => None,
        }
    }
}

fn op() -> impl Strategy<Value = Op> {
    let object = || 0..OBJECTS;
    let step = || 0..6u64;
    let index = || 0..2u8;
    let length =
        prop_oneof![12 => 0..300usize, 3 => 16_000..90_000usize, 1 => 250_000..600_000usize];
    prop_oneof![
        8 => (object(), step(), index(), any::<bool>(), length).prop_map(
            |(object, step, index, durable, length)| Op::Put { object, step, index, durable, length }),
        4 => (object(), step(), index()).prop_map(|(object, step, index)| Op::Commit { object, step, index }),
        3 => (object(), step(), any::<bool>()).prop_map(
            |(object, step, content_type)| Op::Post { object, step, content_type }),
        2 => (object(), step()).prop_map(|(object, step)| Op::Delete { object, step }),
        3 => (object(), 1..4usize).prop_map(|(object, count)| Op::Remove { object, count }),
        1 => Just(Op::Reopen),
        1 => Just(Op::LoseIndex),
        2 => Just(Op::Compact),
    ]
}

type Versions = BTreeMap<Version, (Metadata, Vec<u8>)>;

fn resolve(versions: &Versions, selector: &FragmentSelector) -> Resolution {
    Resolution::of(&versions.keys().copied().collect::<Vec<_>>(), selector)
}

struct ModelTest {
    scheme: Scheme,
    rigs: [Rig; 2],
    model: [Versions; OBJECTS],
}

impl ModelTest {
    async fn write(&mut self, object: usize, version: Version, headers: Headers, bytes: Vec<u8>) {
        let metadata = Metadata { name: name(object), headers };
        for rig in &self.rigs {
            if version.kind.has_content() {
                rig.store(key(object), version, metadata.clone(), &bytes).await.unwrap();
            } else {
                rig.engine().write_metadata(key(object), version, metadata.clone()).await.unwrap();
            }
        }
        self.model[object].insert(version, (metadata, bytes));
    }

    async fn commit(&mut self, object: usize, timestamp: Timestamp, index: u8) {
        let versions = &mut self.model[object];
        let fragment = |durable| Kind::Fragment { index, durable }.at(timestamp);
        if let Some(stored) = versions.remove(&fragment(false)) {
            versions.insert(fragment(true), stored);
        }
        let succeeds = resolve(versions, &FragmentSelector::default()).needs_no_commit(timestamp);
        for rig in &self.rigs {
            assert_eq!(rig.engine().commit(key(object), timestamp, index).await.is_ok(), succeeds);
        }
    }

    async fn remove(&mut self, object: usize, count: usize) {
        let versions = Vec::from_iter(self.model[object].keys().copied());
        let to_remove = Vec::from_iter(versions.iter().rev().take(count).copied());
        self.model[object].retain(|version, _| !to_remove.contains(version));
        let removal =
            Removal { observed: ObjectVersions { hash: key(object).hash, versions }, to_remove };
        for rig in &self.rigs {
            rig.engine().remove(key(object).partition, vec![removal.clone()]).await.unwrap();
        }
    }

    async fn run(&mut self, number: u64, op: Op) {
        let mut headers = Headers::new().with_display("X-Object-Meta-Op", number);
        headers.extend(number.is_multiple_of(3).then(|| (DELETE_AT, number.to_string())));
        match op {
            Op::Put { object, step, index, durable, length } => {
                let is_coded = self.scheme != Scheme::Replicated;
                let kind = if is_coded { Kind::Fragment { index, durable } } else { Kind::Data };
                let bytes = content(number, length);
                let headers = headers
                    .with_display(CONTENT_LENGTH, length)
                    .with_display(ETAG, Digest::of(&bytes));
                self.write(object, kind.at(time(step)), headers, bytes).await;
            }
            Op::Commit { .. } if self.scheme == Scheme::Replicated => {}
            Op::Commit { object, step, index } => self.commit(object, time(step), index).await,
            Op::Post { object, step, content_type } => {
                let content_type = content_type.then(|| time(step));
                if let Some(typed) = content_type {
                    headers.set_display(CONTENT_TYPE, number);
                    headers.set_display(CONTENT_TYPE_TIMESTAMP, typed);
                }
                self.write(object, Kind::Meta { content_type }.at(time(step)), headers, vec![])
                    .await;
            }
            Op::Delete { object, step } => {
                self.write(object, Kind::Tombstone.at(time(step)), headers, vec![]).await;
            }
            Op::Remove { object, count } => self.remove(object, count).await,
            Op::Reopen => self.rigs[1].reopen(),
            Op::LoseIndex => self.rigs[1].lose_index(),
            Op::Compact => drop(self.rigs[1].compact().await),
        }
        for versions in &mut self.model {
            let obsolete = resolve(versions, &FragmentSelector::default()).obsolete;
            versions.retain(|version, _| !obsolete.contains(version));
        }
    }

    async fn check_object(&self, rig: &Rig, object: usize, selector: &FragmentSelector) {
        let versions = &self.model[object];
        let resolution = resolve(&self.model[object], selector);
        let found = rig.engine().open(key(object), selector).await.unwrap();
        let tombstone = if let Found::Tombstone(at) = found { Some(at) } else { None };
        assert_eq!(tombstone, resolution.tombstone.map(|tombstone| tombstone.timestamp));
        let bytes = resolution.data.map(|data| versions[&data].1.clone());
        let expected =
            Object::assemble(resolution, |v| Ok(versions[&v].0.clone()), |why| why).unwrap();
        let opened = if let Found::Object(opened, _) = &found { Some(&**opened) } else { None };
        assert_eq!(opened, expected.as_ref(), "{}", rig.module);
        assert!(read_all(found).await.unwrap() == bytes, "{}: wrong content", rig.module);
    }

    async fn check(&self, touched: Option<usize>) {
        let listed = (0..OBJECTS).filter(|&object| !self.model[object].is_empty()).map(|object| {
            let ObjectKey { partition, hash, .. } = key(object);
            ((partition, hash), self.model[object].keys().copied().collect::<Vec<_>>())
        });
        let listed: BTreeMap<_, _> = listed.collect();
        let suffixes: Vec<_> = (0..OBJECTS).map(|object| key(object).hash.suffix()).collect();
        for rig in &self.rigs {
            assert_eq!(rig.list_versions(&suffixes).await, listed, "{}", rig.module);
            for partition in [0, 1].map(Partition) {
                let here = listed.iter().filter(|((own, _), _)| *own == partition);
                let hashes = here.filter_map(|((_, hash), versions)| {
                    Some((hash.suffix(), SuffixHash::of(self.scheme, [&versions[..]])?))
                });
                let hashes = SuffixHashes(hashes.collect());
                assert_eq!(
                    rig.engine().suffix_hashes(partition).await.unwrap(),
                    hashes,
                    "{}",
                    rig.module
                );
            }
            for object in touched.map_or(0..OBJECTS, |object| object..object + 1) {
                self.check_object(rig, object, &FragmentSelector::default()).await;
                self.check_object(
                    rig,
                    object,
                    &FragmentSelector { index: Some(1), preferences: Some(vec![]) },
                )
                .await;
            }
        }
    }
}

fn match_the_model(modules: [&'static str; 2], ops: Vec<Op>) {
    let rigs = modules.map(Rig::new);
    let mut test = ModelTest { scheme: rigs[0].engine().scheme(), rigs, model: Default::default() };
    block_on(async {
        for (number, op) in (0..).zip(ops) {
            let touched = op.object();
            test.run(number, op).await;
            test.check(touched).await;
        }
    });
}

fn ops() -> impl Strategy<Value = Vec<Op>> {
    prop::collection::vec(op(), 40..140)
}

proptest! {
    #![proptest_config(Config {
        cases: std::env::var("PROPTEST_CASES").map_or(CASES, |cases| cases.parse().unwrap()),
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 100,
        ..Config::default()
    })]

    #[test]
    fn both_replicated_engines_match_the_model(ops in ops()) {
        match_the_model(["replication.fs", "replication.packed"], ops);
    }

    #[test]
    fn both_coded_engines_match_the_model(ops in ops()) {
        match_the_model(["erasure_coding.fs", "erasure_coding.packed"], ops);
    }
}
