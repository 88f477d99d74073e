//! The requests that wait for each device, on one core. `server::admission` applies the limits.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::task::Waker;

use slab::Slab;
use spinetail_protocol::DeviceName;

#[derive(Default)]
pub(crate) struct Queues {
    /// By tier. Only a device that has passed a mount check has one.
    pub by_device: [RefCell<BTreeMap<DeviceName, Rc<Queue>>>; 3],
    /// The limit that follows from the core's limit on connections.
    pub max_slots: Cell<Option<usize>>,
}

#[derive(Default)]
pub(crate) struct Queue {
    pub waiting: RefCell<Slab<Waker>>,
    /// How often the device was found stalled. A request that sees this rise is refused.
    pub stalls: Cell<u64>,
}

impl Queue {
    pub(crate) fn refuse_all(&self) {
        self.stalls.update(|count| count + 1);
        self.waiting.borrow().iter().for_each(|(_, waker)| waker.wake_by_ref());
    }
}
