//! Other threads wake a core's tasks while it goes to sleep.

use shuttle::thread;

use crate::wake_queue::{WakeQueue, batch_wakes};
use crate::{check, sync};

#[test]
fn a_core_never_sleeps_through_a_wake_up() {
    check(|| {
        let queue = WakeQueue::new().unwrap();
        let [single, batched] = [queue.clone(), queue.clone()];
        thread::spawn(move || (0..2).for_each(|key| single.push(key)));
        thread::spawn(move || batch_wakes(|| (2..4).for_each(|key| batched.push(key))));
        let mut woken = Vec::new();
        while woken.len() < 4 {
            if queue.prepare_to_sleep() {
                sync::read_eventfd();
            }
            woken.extend(queue.drain());
        }
        woken.sort_unstable();
        assert_eq!(woken, [0, 1, 2, 3]);
    });
}
