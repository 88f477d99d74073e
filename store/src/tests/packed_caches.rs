//! What the packed engine serves from memory.

use std::sync::mpsc;

use futures::future::{Either, select};
use spinetail_runtime::block_on;

use super::*;

async fn read_often(rig: &Rig, object: usize) -> Option<Vec<u8>> {
    let first = rig.get(object).await.unwrap();
    for _ in 0..3 {
        assert!(rig.get(object).await.unwrap() == first);
    }
    first
}

#[test]
fn what_was_just_written_or_is_often_read_needs_no_disk_but_the_scrub_reads_it() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..1, 0, 4000).await;
        rig.reopen();
        read_often(&rig, 0).await;
        rig.put_each(1..2, 0, 100_000).await;
        for (object, length) in [(0, 4000), (1, 100_000)] {
            rig.corrupt(&content(object as u64, length), 10);
            rig.check_each(object..object + 1, 0, length).await;
            let found = rig.engine().open_cold(key(object), &FragmentSelector::default()).await;
            assert!(matches!(read_all(found.unwrap()).await, Err(StoreError::Damaged(_))));
            assert_eq!(rig.get(object).await.unwrap(), None);
        }
    });
}

#[test]
fn a_core_sees_what_another_has_changed_before_and_after_a_checkpoint() {
    let rig = Rig::packed();
    let on_another_core = |step: u64, checkpoints: bool| {
        let change = async || {
            rig.put_each(0..1, step, 500).await;
            if checkpoints {
                rig.compact().await;
            }
        };
        std::thread::scope(|scope| drop(scope.spawn(|| block_on(change()))));
    };
    block_on(async {
        rig.put_each(1..100, 0, 4000).await;
        for (step, checkpoints) in (0..).zip([false, false, true, true, false]) {
            on_another_core(step, checkpoints);
            assert!(read_often(&rig, 0).await == Some(content(step, 500)), "step {step}");
        }
        rig.delete(0, time(9)).await;
        assert_eq!(read_often(&rig, 0).await, None);
    });
}

#[test]
fn a_cold_read_needs_no_other_thread_once_its_volume_is_open() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(0..300, 0, 4000).await;
        rig.compact().await;
        rig.close();
        let workers = Workers::new("test");
        let opened =
            ObjectStore::open(rig.dir.path(), &conf(rig.module), SETTINGS, workers.clone());
        rig.device = Some(opened.unwrap());
        rig.check_each(0..1, 0, 4000).await;

        // More jobs than a pool has threads, so any other would wait until the gates are dropped.
        let mut gates = Vec::new();
        for _ in 0..100 {
            let (gate, wait) = mpsc::channel::<()>();
            gates.push(gate);
            workers.start(move || _ = wait.recv());
        }
        let reads = Box::pin(rig.check_each(1..300, 0, 4000));
        let first = select(reads, Box::pin(clock::sleep(Duration::from_secs(60))));
        assert!(matches!(first.await, Either::Left(_)), "a read needs a thread");
        assert_eq!(rig.get(300).await.unwrap(), None);
    });
}
