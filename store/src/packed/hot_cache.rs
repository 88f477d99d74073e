//! Each core's cache of the small objects that are read often, decoded and verified. An entry is
//! used only while the object's row is unchanged.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use foldhash::fast::FixedState;
use lru::LruCache;
use spinetail_runtime::memory::{Kind, Reservation};

use super::change::Row;
use super::key::RowKey;
use super::overlay::Epoch;
use crate::engine::{Content, Found};
use crate::error::StoreError;
use crate::object::Object;

/// For a larger object, a look-up and a copy from the page cache cost little beside sending it.
pub(super) const MAX_CONTENT_BYTES: u64 = 64 << 10;
const MAX_BYTES: usize = 64 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 768;
const RESERVATION_STEP_BYTES: usize = 256 << 10;

thread_local! {
    static CACHE: RefCell<HotCache> = RefCell::new(HotCache {
        objects: LruCache::unbounded_with_hasher(FixedState::default()),
        bytes: 0,
        reservation: Reservation::new(Kind::Cache),
    });
}

/// The id of a volume store, and a key in it.
pub(super) type HotKey = (u64, RowKey);

struct HotCache {
    objects: LruCache<HotKey, Rc<HotObject>, FixedState>,
    bytes: usize,
    reservation: Reservation,
}

pub(super) struct HotObject {
    pub(super) row: Row,
    /// When the row was last looked up.
    pub(super) epoch: Cell<Epoch>,
    pub(super) object: Arc<Object>,
    pub(super) content: Bytes,
}

impl HotObject {
    pub(super) fn found(&self) -> Found {
        Found::Object(self.object.clone(), Box::new(VerifiedContent(self.content.clone())))
    }

    fn bytes(&self) -> usize {
        let text_bytes = self.object.name.as_str().len() + self.object.headers().wire().len();
        self.content.len() + text_bytes + ENTRY_OVERHEAD_BYTES
    }
}

struct VerifiedContent(Bytes);

#[async_trait(?Send)]
impl Content for VerifiedContent {
    async fn read(&mut self, range: Range<u64>) -> Result<Bytes, StoreError> {
        Ok(self.0.slice(range.start as usize..range.end as usize))
    }
}

pub(super) fn get(key: HotKey) -> Option<Rc<HotObject>> {
    CACHE.with_borrow_mut(|cache| cache.objects.get(&key).cloned())
}

pub(super) fn remove(key: HotKey) {
    CACHE.with_borrow_mut(|cache| {
        cache.bytes -= cache.objects.pop(&key).map_or(0, |removed| removed.bytes());
    });
}

/// Pushes out the least recently used, beyond the cache's size or what the budget allows.
pub(super) fn insert(key: HotKey, object: HotObject) {
    remove(key);
    CACHE.with_borrow_mut(|cache| {
        cache.bytes += object.bytes();
        cache.objects.put(key, Rc::new(object));
        while cache.bytes > MAX_BYTES
            || !cache.reservation.try_resize(cache.bytes.next_multiple_of(RESERVATION_STEP_BYTES))
        {
            let Some((_, removed)) = cache.objects.pop_lru() else { break };
            cache.bytes -= removed.bytes();
        }
    });
}
