//! The primitives of the modules that `runtime/tests/model` checks. That test compiles the same
//! files against a module of this name whose primitives its scheduler controls.

pub(crate) use std::sync::atomic::AtomicBool;
pub(crate) use std::thread_local;

pub(crate) use crossbeam_queue::SegQueue;
pub(crate) use parking_lot::{Condvar, Mutex, MutexGuard};
pub(crate) use rustix::io::write as write_eventfd;
