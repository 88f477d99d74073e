//! An acknowledged deadline is in the expiry index after any crash. The seeds of the whole cluster
//! can't show that, since the scrub and the other replicas make up for a lost entry.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use spinetail_protocol::{Deadline, Digest, NameHash, Partition, PolicyIndex, Reserve, Timestamp};
use spinetail_ring::SwiftConf;
use spinetail_runtime::{Workers, clock, spawn};
use spinetail_simulator::{Crash, Host, random, simulate, tasks};
use spinetail_store::{ExpiryEntry, ExpiryIndex, ObjectStore, Settings};

use crate::cluster::wait_until;
use crate::seeds::scratch_directory;
use crate::world;

const CRASHES: usize = 40;
const WRITERS: usize = 3;
const SETTINGS: Settings = Settings {
    reserve: Reserve::Bytes(0),
    fallocate: true,
    reclaim_age: Duration::from_secs(3600),
    commit_window: Duration::from_secs(60),
};

type Acknowledged = Rc<RefCell<Vec<ExpiryEntry>>>;

async fn all_entries(index: &ExpiryIndex) -> Vec<ExpiryEntry> {
    index.due(None, Timestamp::from_secs(1000), usize::MAX).await.unwrap()
}

async fn write_deadlines(index: &ExpiryIndex, acknowledged: &Acknowledged) {
    loop {
        let entry = ExpiryEntry {
            at: Deadline::from_secs(random::within(1..1000)),
            policy: PolicyIndex(0),
            partition: Partition(0),
            hash: NameHash(Digest::of(random::below(u64::MAX).to_le_bytes())),
        };
        let write = async {
            clock::sleep(Duration::from_micros(random::below(3000))).await;
            Ok(())
        };
        index.record(None, entry, write).await.unwrap();
        // A process that has just crashed runs on until it waits.
        clock::sleep(Duration::from_micros(1)).await;
        acknowledged.borrow_mut().push(entry);
    }
}

/// Checks what earlier processes have acknowledged, and then writes until it crashes.
async fn serve(host: Rc<Host>, acknowledged: Acknowledged) {
    let conf = SwiftConf::parse("swift.conf", b"[swift-hash]\nswift_hash_path_suffix = s\n");
    let store =
        ObjectStore::open(&host.mount_point(), &conf.unwrap(), SETTINGS, Workers::new("test"));
    let store = Rc::new(store.unwrap());
    // Otherwise it writes to the log that it has found.
    if random::one_in(2) {
        let found = all_entries(store.expiry_index()).await;
        for entry in acknowledged.borrow().iter() {
            assert!(found.contains(entry), "{entry:?} is lost");
        }
    }
    let crash = *random::pick(&[Crash::Kill, Crash::PowerCut, Crash::PowerCut]);
    host.set_scheduled_crash(Some((random::below(60), crash)));
    let reader = store.clone();
    spawn(async move {
        loop {
            clock::sleep(random::millis(1..10)).await;
            // It may fail in a process that has just crashed.
            let _ = reader.expiry_index().due(None, Timestamp::ZERO, 1).await;
        }
    });
    join_all((0..WRITERS).map(|_| write_deadlines(store.expiry_index(), &acknowledged))).await;
}

async fn crash_repeatedly(directory: PathBuf) {
    let host = Host::new(1, directory);
    let acknowledged = Acknowledged::default();
    for _ in 0..CRASHES {
        tasks::spawn(Some(host.boot()), Box::pin(serve(host.clone(), acknowledged.clone())));
        wait_until("the process", || !host.is_up()).await;
    }
    assert!(acknowledged.borrow().len() > CRASHES);
}

#[test]
fn no_crash_loses_an_acknowledged_deadline() {
    for seed in 0..3 {
        let scratch = scratch_directory();
        let in_scratch = |name| scratch.path().join(name);
        let run = || world::run(in_scratch("host0"), crash_repeatedly(in_scratch("host1")));
        simulate(seed, run).unwrap();
    }
}
