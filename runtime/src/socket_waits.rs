//! A counter that tells waiting for a peer from waiting for a disk.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;

thread_local! {
    static SOCKET_WAITS: Cell<u64> = const { Cell::new(0) };
}

/// Goes up whenever a task on this core finds a socket not ready, or waits for the memory budget.
/// So a future that is pending without having raised it waits for something other than a peer.
#[deprecated(note = "have the future itself say what it waits for")]
pub fn socket_waits() -> u64 {
    SOCKET_WAITS.get()
}

pub(crate) fn count_socket_wait() {
    SOCKET_WAITS.set(SOCKET_WAITS.get() + 1);
}

/// Awaits `wait`, and counts each poll of it in [`socket_waits`].
pub(crate) async fn as_socket_wait(mut wait: impl Future<Output = ()> + Unpin) {
    poll_fn(|context| {
        count_socket_wait();
        Pin::new(&mut wait).poll(context)
    })
    .await;
}
