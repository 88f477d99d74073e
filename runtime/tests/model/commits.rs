//! Cores and other threads add to a group commit while it takes batches.

use std::sync::Arc;

use shuttle::sync::mpsc::{Sender, channel};
use shuttle::thread;

use crate::check;
use crate::commit_queue::CommitQueue;
use crate::core_slot::spawn_in_slot;
use crate::sync::Mutex;

#[derive(Default)]
struct Group {
    queue: CommitQueue<char>,
    is_syncing: Mutex<bool>,
}

fn commit(group: &Arc<Group>, item: char, committed: &Sender<char>) {
    if !group.queue.push(item) {
        return;
    }
    let group = group.clone();
    let committed = committed.clone();
    thread::spawn(move || {
        while let Some(batch) = group.queue.next_batch() {
            assert!(!std::mem::replace(&mut *group.is_syncing.lock(), true), "two committers");
            batch.for_each(|item| committed.send(item).unwrap());
            *group.is_syncing.lock() = false;
        }
    });
}

#[test]
fn every_item_is_committed_once_and_in_the_order_of_the_calls() {
    check(|| {
        let group = Arc::new(Group::default());
        let (sender, committed) = channel();
        let commit_in_slot = |slot, item| {
            let group = group.clone();
            let sender = sender.clone();
            spawn_in_slot(slot, move || commit(&group, item, &sender))
        };
        // These race with the others, in the same slots.
        commit_in_slot(1, 'x');
        commit_in_slot(2, 'y');
        for (slot, item) in [(1, 'a'), (2, 'b'), (1, 'c')] {
            commit_in_slot(slot, item).join().unwrap();
        }
        drop(sender);
        let items = String::from_iter(committed);
        assert!(group.queue.is_empty());
        assert_eq!((items.len(), items.replace(['x', 'y'], "").as_str()), (5, "abc"), "{items}");
    });
}
