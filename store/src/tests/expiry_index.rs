//! The expiry index keeps its entries in order, through restarts and releases.

use spinetail_protocol::Deadline;
use spinetail_runtime::block_on;

use super::*;
use crate::{ExpiryEntry, ExpiryIndex, ScrubPosition};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/agenda-v1.mdb");
const SCRUB_POSITION: ScrubPosition =
    ScrubPosition { policy: PolicyIndex(1), partition: Partition(2), slice: 3 };

fn entry(secs: u64) -> ExpiryEntry {
    let ObjectKey { partition, hash, .. } = key(secs as usize);
    ExpiryEntry { at: Deadline::from_secs(secs), policy: PolicyIndex(4), partition, hash }
}

fn expiry_index(rig: &Rig) -> &ExpiryIndex {
    rig.device.as_ref().unwrap().expiry_index()
}

async fn due(rig: &Rig, after: Option<u64>, now: u64) -> Vec<ExpiryEntry> {
    expiry_index(rig).due(after.map(entry), Timestamp::from_secs(now), 2).await.unwrap()
}

async fn fill(rig: &Rig) {
    expiry_index(rig).replace(Vec::new(), [300, 9, 20, 5].map(entry).into()).await.unwrap();
    expiry_index(rig).replace(vec![entry(9)], Vec::new()).await.unwrap();
    expiry_index(rig).set_scrub_position(SCRUB_POSITION).await.unwrap();
}

async fn check(rig: &Rig) {
    assert_eq!(due(rig, None, 4).await, []);
    assert_eq!(due(rig, None, 999).await, [5, 20].map(entry));
    assert_eq!(due(rig, Some(5), 299).await, [20].map(entry));
    assert_eq!(expiry_index(rig).begin_round().await.unwrap(), SCRUB_POSITION);
}

#[test]
fn entries_come_in_time_order_after_a_restart() {
    let mut rig = Rig::fs();
    block_on(fill(&rig));
    rig.reopen();
    block_on(check(&rig));
}

#[test]
fn version_1_opens_and_a_newer_one_is_refused_by_name() {
    let mut rig = Rig::fs();
    let path = rig.dir.path().join("auditor/agenda.mdb");
    fs::create_dir(path.parent().unwrap()).unwrap();
    fs::copy(FIXTURE, &path).unwrap();
    rig.reopen();
    block_on(check(&rig));
    rig.close();
    let env = crate::expiry_index::FORMAT.open(&path, &[]).unwrap();
    env.write(|txn| txn.put(spinetail_lmdb::Table(0), b"state", &2u32.to_le_bytes())).unwrap();
    drop(env);
    assert!(rig.open().err().unwrap().to_string().contains("version 2 of the agenda format"));
    assert!(rig.check_openable().unwrap_err().to_string().contains("version 2 of the agenda"));
}

#[test]
fn only_a_complete_round_drops_what_it_did_not_renew() {
    let rig = Rig::fs();
    block_on(async {
        fill(&rig).await;
        for (saw_everything, left) in
            [(false, [5, 20].map(entry).to_vec()), (true, vec![entry(20)])]
        {
            expiry_index(&rig).begin_round().await.unwrap();
            expiry_index(&rig).replace(Vec::new(), vec![entry(20)]).await.unwrap();
            expiry_index(&rig).end_round(saw_everything).await.unwrap();
            assert_eq!(due(&rig, None, 999).await, left);
        }
        assert_eq!(expiry_index(&rig).begin_round().await.unwrap(), ScrubPosition::default());
    });
}
