//! The `X-Trans-Id` of the request that a core is running, for the lines that are logged meanwhile.
//!
//! A `tracing` span would do the same, but it is built and registered for every request, and few
//! requests log anything but their own line.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;

type Id = Option<Box<[u8]>>;

thread_local! {
    static CURRENT: RefCell<Id> = const { RefCell::new(None) };
}

/// Lends an id to the thread until it is dropped, even by a panic.
struct Entered<'a>(&'a mut Id);

impl<'a> Entered<'a> {
    fn new(id: &'a mut Id) -> Self {
        CURRENT.with_borrow_mut(|current| std::mem::swap(current, id));
        Self(id)
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        CURRENT.with_borrow_mut(|current| std::mem::swap(current, self.0));
    }
}

/// Whatever `work` logs has `id` in its field `txn`.
pub(crate) fn in_transaction<F: Future>(
    id: Option<&[u8]>,
    mut work: Pin<&mut F>,
) -> impl Future<Output = F::Output> {
    let mut id = id.map(Box::from);
    poll_fn(move |context| {
        let _entered = id.is_some().then(|| Entered::new(&mut id));
        work.as_mut().poll(context)
    })
}

/// Calls `read` with the running request's id, if there is one.
pub(super) fn with_current(read: impl FnOnce(&str)) {
    // A thread that is ending runs no request.
    let _ =
        CURRENT.try_with(|id| match id.borrow().as_deref().map(|id| (id, str::from_utf8(id))) {
            None => {}
            Some((_, Ok(text))) => read(text),
            Some((bytes, Err(_))) => read(&String::from_utf8_lossy(bytes)),
        });
}
