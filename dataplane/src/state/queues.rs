//! The requests that wait for each device, on one core. `server::admission` applies the limits.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::task::Waker;

use slab::Slab;
use spinetail_protocol::DeviceName;

#[derive(Default)]
pub(crate) struct Queues {
    /// By tier. Only a device that has passed a mount check has one.
    pub by_device: [RefCell<HashMap<DeviceName, Rc<Queue>>>; 3],
    pub max_places: Cell<Option<usize>>,
}

#[derive(Default)]
pub(crate) struct Queue {
    pub waiting: RefCell<Slab<Waker>>,
    /// Counts the times that all who waited were sent away.
    pub dismissals: Cell<u64>,
}
