//! Futures that run on a device's threads. A write blocks, waits for a shared sync, and blocks
//! again. As such a future it goes from step to step without a trip back to its core, and holds no
//! thread while it waits.

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use spinetail_runtime::{give_way, is_in_background, oneshot};

use super::io::DeviceHandle;

struct WorkerTask {
    device: DeviceHandle,
    is_background: bool,
    /// `None` once it has ended.
    future: Mutex<Option<BoxFuture<'static, ()>>>,
}

impl Wake for WorkerTask {
    fn wake(self: Arc<Self>) {
        let task = self.clone();
        let poll = move || {
            let waker = Waker::from(task.clone());
            let mut context = Context::from_waker(&waker);
            task.future.lock().take_if(|future| future.poll_unpin(&mut context).is_ready());
        };
        let workers = &self.device.io().workers;
        if self.is_background { workers.start_background(poll) } else { workers.start(poll) }
    }
}

/// Runs `future`, which may block but may use nothing of a core, on the device's threads. It runs
/// to its end even if the result is dropped, and its panic becomes the caller's.
pub(crate) async fn run_on_workers<T: Send + 'static>(
    device: DeviceHandle,
    future: impl Future<Output = T> + Send + 'static,
) -> T {
    let (sender, receiver) = oneshot();
    let future = AssertUnwindSafe(future).catch_unwind().map(|outcome| drop(sender.send(outcome)));
    let future = Mutex::new(Some(future.boxed()));
    Arc::new(WorkerTask { device, is_background: is_in_background(), future }).wake();
    let outcome = receiver.await.expect("every task is run to its end");
    give_way().await;
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}
