//! Tells the jobs that the settings have changed, or that a device is to be let go.
//!
//! A pass can take days, and holds its settings and its devices all the while.

use std::pin::pin;

use futures::FutureExt;
use futures::future::{Either, Shared, select};
use parking_lot::Mutex;
use spinetail_runtime::{Receiver, Sender, oneshot};

pub(crate) struct Changes(Mutex<(Sender<()>, Shared<Receiver<()>>)>);

impl Default for Changes {
    fn default() -> Self {
        let (sender, receiver) = oneshot();
        Self(Mutex::new((sender, receiver.shared())))
    }
}

impl Changes {
    pub(crate) fn announce(&self) {
        let fresh = Self::default().0.into_inner();
        drop(std::mem::replace(&mut *self.0.lock(), fresh));
    }

    /// Runs `work` to its end. At each change it is dropped, and begun anew.
    pub(crate) async fn afresh<T>(&self, work: impl AsyncFn() -> T) -> T {
        loop {
            let change = self.0.lock().1.clone();
            if let Either::Left((output, _)) = select(pin!(work()), change).await {
                return output;
            }
        }
    }
}
