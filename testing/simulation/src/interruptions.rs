//! One change to an `fs` device, cut short at each of its writes and syncs: few seeds hit these moments.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use spinetail_protocol::{HashSalt, ObjectName, PolicyIndex, Reserve};
use spinetail_ring::SwiftConf;
use spinetail_runtime::{Workers, clock};
use spinetail_simulator::{Crash, Host, simulate, tasks};
use spinetail_store::{
    Engine, Kind, Metadata, ObjectKey, ObjectStore, Settings, StoreError, Version,
};

use crate::layout::RECLAIM_AGE;
use crate::seeds::scratch_directory;
use crate::world;

/// More than any of these changes makes.
const CALLS: u64 = 12;
/// For each call, since a power cut keeps a random part of what is unsynced.
const TRIALS: u64 = 8;
const SETTINGS: Settings = Settings {
    reserve: Reserve::Bytes(0),
    fallocate: false,
    reclaim_age: RECLAIM_AGE,
    commit_window: Duration::ZERO,
};

/// The one object of a device.
struct TestObject<'a> {
    host: &'a Host,
    engine: &'a dyn Engine,
    salt: &'a HashSalt,
}

impl TestObject<'_> {
    fn name() -> ObjectName {
        ObjectName::new("a", "c", "o").unwrap()
    }

    fn key(&self) -> ObjectKey {
        let hash = Self::name().hash(self.salt);
        ObjectKey::new(hash.partition(1), hash)
    }

    async fn delete(&self) -> Result<Version, StoreError> {
        let version = Kind::Tombstone.at(clock::now());
        let metadata = Metadata::tombstone(Self::name(), version.timestamp);
        self.engine.write_metadata(self.key(), version, metadata).await.map(|()| version)
    }

    async fn is_stored(&self) -> bool {
        let ObjectKey { partition, hash, .. } = self.key();
        !self.engine.list_versions(partition, vec![hash.suffix()]).await.unwrap().is_empty()
    }

    async fn is_hashed(&self) -> bool {
        !self.engine.suffix_hashes(self.key().partition).await.unwrap().0.is_empty()
    }
}

/// Boots `host` for `act`, and then brings it down. `None` if it has crashed before.
async fn boot_and_run<T: 'static>(
    host: &Rc<Host>,
    end: Crash,
    act: impl AsyncFnOnce(TestObject<'_>) -> T + 'static,
) -> Option<T> {
    let outcome = Rc::new(Cell::new(None));
    let own_host = host.clone();
    let slot = outcome.clone();
    let process = async move {
        let conf = SwiftConf::parse("swift.conf", b"[swift-hash]\nswift_hash_path_suffix = s\n");
        let conf = conf.unwrap();
        let path = own_host.mount_point();
        let device = ObjectStore::open(&path, &conf, SETTINGS, Workers::new("test")).unwrap();
        let engine = &**device.engine(PolicyIndex(0)).unwrap();
        slot.set(Some(act(TestObject { host: &own_host, engine, salt: &conf.salt }).await));
    };
    tasks::spawn(Some(host.boot()), Box::pin(process));
    clock::sleep(Duration::from_secs(1)).await;
    if host.is_up() {
        host.crash(end);
    }
    outcome.take()
}

fn at_each_call(trial: impl AsyncFn(Rc<Host>, u64) + Copy + Send + 'static) {
    for seed in 0..CALLS * TRIALS {
        let scratch = scratch_directory();
        let own = scratch.path().join("0");
        let other = scratch.path().join("1");
        let run =
            move || world::run(own, async move { trial(Host::new(1, other), seed % CALLS).await });
        simulate(seed, run).unwrap();
    }
}

#[test]
fn what_shows_after_a_kill_survives_a_power_cut() {
    at_each_call(async |host, calls| {
        boot_and_run(&host, Crash::Kill, async move |it| {
            it.host.set_scheduled_crash(Some((calls, Crash::Kill)));
            it.delete().await
        })
        .await;
        let look =
            async || boot_and_run(&host, Crash::PowerCut, async |it| it.is_stored().await).await;
        assert_eq!(look().await.unwrap(), look().await.unwrap(), "killed at call {calls}");
    });
}

#[test]
fn no_suffix_hash_covers_a_quarantined_object() {
    at_each_call(async |host, calls| {
        boot_and_run(&host, Crash::PowerCut, async move |it| {
            let version = it.delete().await.unwrap();
            assert!(it.is_hashed().await);
            it.host.write_back();
            it.host.set_scheduled_crash(Some((calls, Crash::PowerCut)));
            it.engine.quarantine(it.key(), version, "a test".into()).await
        })
        .await;
        let seen = boot_and_run(&host, Crash::Kill, async |it| {
            (it.is_hashed().await, it.is_stored().await)
        });
        let (is_hashed, is_stored) = seen.await.unwrap();
        assert_eq!(is_hashed, is_stored, "cut at call {calls}");
    });
}
