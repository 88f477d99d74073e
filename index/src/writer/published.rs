//! The overlay that readers take while the writer goes on.
//!
//! The writer must copy whatever part of the overlay it changes while a clone is about. So it
//! publishes one only for as long as readers keep coming, and the first of them has to ask.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::db::Overlay;

#[derive(Default)]
pub(crate) struct Published(Mutex<State>);

#[derive(Default)]
struct State {
    overlay: Option<Arc<Overlay>>,
    is_wanted: bool,
}

impl Published {
    /// It has every write that has been acknowledged.
    pub(crate) fn get(&self) -> Option<Arc<Overlay>> {
        let mut state = self.0.lock();
        state.is_wanted = true;
        state.overlay.clone()
    }

    pub(super) fn set(&self, overlay: Option<Arc<Overlay>>) {
        let outdated = std::mem::replace(&mut *self.0.lock(), State { overlay, is_wanted: false });
        // This may take a while, and cores take the lock.
        drop(outdated);
    }

    /// Call this between a sync and the replies to its writes.
    pub(super) fn renew(&self, overlay: impl FnOnce() -> Overlay) {
        let is_wanted = self.0.lock().is_wanted;
        self.set(is_wanted.then(|| Arc::new(overlay())));
    }
}
