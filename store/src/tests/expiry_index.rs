//! The expiry index keeps its entries in order, through restarts and releases.

use futures::future::join;
use spinetail_protocol::Deadline;
use spinetail_runtime::{block_on, oneshot};
use xxhash_rust::xxh3::xxh3_64;

use super::*;
use crate::{ExpiryEntry, ExpiryIndex, ScrubPosition};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/agenda-v1.mdb");
/// It adds the entries 5, 9 and 20, and removes 9.
const LOG_FIXTURE: &[u8] = include_bytes!("../../tests/fixtures/agenda-log-v1.bin");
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

async fn record(rig: &Rig, old: Option<u64>, new: u64) {
    expiry_index(rig).record(old.map(entry), entry(new), async { Ok(()) }).await.unwrap();
}

fn log_path(rig: &Rig) -> PathBuf {
    rig.dir.path().join("auditor/agenda.log")
}

fn restart_with_log(rig: &mut Rig, log: &[u8]) {
    rig.close();
    fs::create_dir_all(log_path(rig).parent().unwrap()).unwrap();
    fs::write(log_path(rig), log).unwrap();
    rig.reopen();
}

#[test]
fn a_write_commits_nothing_to_lmdb_and_its_deadline_survives_a_kill() {
    let mut rig = Rig::fs();
    let lmdb = rig.dir.path().join("auditor/agenda.mdb");
    block_on(record(&rig, None, 5));
    let before = fs::read(&lmdb).unwrap();
    block_on(join(record(&rig, None, 9), record(&rig, Some(9), 20)));
    rig.close();
    assert!(fs::read(&lmdb).unwrap() == before);
    assert_eq!(fs::read(log_path(&rig)).unwrap(), LOG_FIXTURE);
    rig.reopen();
    assert_eq!(block_on(due(&rig, None, 999)), [5, 20].map(entry));
    assert!(!log_path(&rig).exists());
}

#[test]
fn damage_to_the_log_costs_only_the_records_that_it_hits() {
    let mut rig = Rig::fs();
    let mut log = LOG_FIXTURE[..LOG_FIXTURE.len() - 1].to_vec();
    // The version, and the first record.
    log[0] ^= 2;
    log[20] ^= 1;
    restart_with_log(&mut rig, &log);
    block_on(async {
        record(&rig, None, 300).await;
        assert_eq!(due(&rig, None, 999).await, [9, 20].map(entry));
        assert_eq!(due(&rig, Some(20), 999).await, [entry(300)]);
    });
}

#[test]
fn a_newer_log_is_refused_by_name() {
    let mut rig = Rig::fs();
    restart_with_log(&mut rig, b"");
    rig.close();
    let version = 2u32.to_le_bytes();
    fs::write(log_path(&rig), [&version[..], &xxh3_64(&version).to_le_bytes()].concat()).unwrap();
    for refusal in [rig.open().map(drop), rig.check_openable()] {
        assert!(refusal.unwrap_err().to_string().contains("version 2 of the agenda log format"));
    }
}

#[test]
fn an_entry_shows_only_once_its_write_has_ended() {
    let rig = Rig::fs();
    let index = expiry_index(&rig);
    let (end_write, write_ends) = oneshot();
    let write = async {
        write_ends.await.unwrap();
        Ok(())
    };
    block_on(join(async { index.record(None, entry(5), write).await.unwrap() }, async {
        // The log is written in order, so after this it has the other entry too.
        record(&rig, None, 20).await;
        assert_eq!(index.earliest().unwrap(), None);
        end_write.send(()).unwrap();
    }));
    assert_eq!(block_on(due(&rig, None, 999)), [5, 20].map(entry));
}

#[test]
fn a_write_that_fails_leaves_the_old_deadline_indexed() {
    let rig = Rig::fs();
    block_on(async {
        record(&rig, None, 5).await;
        let refused = async { Err(StoreError::NoSpace) };
        expiry_index(&rig).record(Some(entry(5)), entry(300), refused).await.unwrap_err();
        record(&rig, None, 20).await;
        assert_eq!(due(&rig, None, 99).await, [5, 20].map(entry));
    });
}

#[test]
fn an_entry_that_the_log_cannot_take_is_committed_at_once() {
    let rig = Rig::fs();
    fs::create_dir_all(log_path(&rig)).unwrap();
    block_on(record(&rig, None, 5));
    fs::remove_dir(log_path(&rig)).unwrap();
    assert_eq!(block_on(due(&rig, None, 999)), [entry(5)]);
}
