//! Stands in for the library's module of this name, with the slots chosen by the test.

use std::cell::Cell;

use shuttle::thread::{self, JoinHandle};

shuttle::thread_local! {
    static OWN: Cell<usize> = Cell::new(0);
}

pub(crate) fn count() -> usize {
    3
}

pub(crate) fn own() -> usize {
    OWN.with(Cell::get)
}

pub(crate) fn spawn_in_slot(slot: usize, body: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    thread::spawn(move || {
        OWN.with(|own| own.set(slot));
        body();
    })
}
