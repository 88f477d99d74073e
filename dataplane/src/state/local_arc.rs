//! A core's own reference to a value that all cores share.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

/// It counts once in the `Arc`, however often it is cloned. So a request that clones it writes no
/// count that other cores write.
#[allow(clippy::redundant_allocation, reason = "the second count is the purpose")]
pub struct LocalArc<T: ?Sized>(Rc<Arc<T>>);

impl<T: ?Sized> From<Arc<T>> for LocalArc<T> {
    fn from(shared: Arc<T>) -> Self {
        Self(Rc::new(shared))
    }
}

impl<T: ?Sized> Clone for LocalArc<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: ?Sized> Deref for LocalArc<T> {
    type Target = Arc<T>;

    fn deref(&self) -> &Arc<T> {
        &self.0
    }
}
