//! The handle to the engine that all cores share, and how it queues edits for the log.

use std::cell::RefCell;
use std::io;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use spinetail_protocol::PolicyIndex;
use spinetail_runtime::{GroupCommit, oneshot};

use super::edit::Edit;
use super::group_commit::{EditRequest, Prepared};
use super::hashes::WithGarbage;
use super::key::RowKey;
use super::log::Priority;
use super::marker::MarkerWriter;
use super::payload_write::PayloadWriter;
use super::volume_store::VolumeStore;
use crate::device::io::DeviceIo;
use crate::engine::ObjectKey;
use crate::error::StoreError;
use crate::object::Scheme;

/// A long list of removals goes in pieces, so that other writes get their turn.
const MAX_EDITS_PER_REQUEST: usize = 1024;

#[derive(Clone)]
pub(crate) struct PackedEngine(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) store: Arc<VolumeStore>,
    group_commit: GroupCommit<EditRequest>,
    /// Held during a compaction pass. True once the unused extents of earlier runs have been
    /// removed.
    pub(super) compacting: futures::lock::Mutex<bool>,
}

/// The engine as one core's requests hold it. They share one of these, and so don't each write the
/// reference count that all cores have in common.
pub(super) struct CoreEngine {
    pub(super) engine: PackedEngine,
    pub(super) payload_writer: PayloadWriter,
}

thread_local! {
    /// By the store's id. They are weak, so that an idle core keeps no device open.
    static CORE_ENGINES: RefCell<Vec<(u64, Weak<CoreEngine>)>> = RefCell::default();
}

impl PackedEngine {
    /// Replays the log's tail. This blocks.
    pub(crate) fn open(
        device_io: Arc<DeviceIo>,
        policy: PolicyIndex,
        scheme: Scheme,
    ) -> Result<Self, StoreError> {
        let store = Arc::new(VolumeStore::open(device_io, policy, scheme)?);
        let marker = MarkerWriter::new(store.clone());
        let commit = {
            let store = store.clone();
            let marker = marker.clone();
            move |requests: Vec<_>| {
                marker.note_batch(requests.len());
                store.commit_requests(requests);
                Ok(())
            }
        };
        let workers = store.device_io.workers.clone();
        let group_commit = GroupCommit::with_idle_hook(workers, commit, move || marker.on_idle());
        Ok(Self(Arc::new(Shared { store, group_commit, compacting: false.into() })))
    }

    pub(super) fn on_this_core(&self) -> Rc<CoreEngine> {
        let id = self.0.store.id;
        CORE_ENGINES.with_borrow_mut(|engines| {
            let own = engines.iter().find(|(other, _)| *other == id);
            own.and_then(|(_, engine)| engine.upgrade()).unwrap_or_else(|| {
                let payload_writer = PayloadWriter::default();
                let engine = Rc::new(CoreEngine { engine: self.clone(), payload_writer });
                engines.retain(|(_, engine)| engine.strong_count() > 0);
                engines.push((id, Rc::downgrade(&engine)));
                engine
            })
        })
    }

    pub(super) fn key(&self, object_key: ObjectKey) -> RowKey {
        self.0.store.partitioning().key(object_key)
    }

    /// Returns once the edits would survive a power cut, and show to every core.
    pub(super) async fn submit(
        &self,
        edits: Vec<(RowKey, Edit)>,
        priority: Priority,
    ) -> Result<(), StoreError> {
        self.submit_prepared(edits, priority, Prepared::Nothing).await
    }

    pub(super) async fn submit_prepared(
        &self,
        edits: Vec<(RowKey, Edit)>,
        priority: Priority,
        prepared: Prepared,
    ) -> Result<(), StoreError> {
        if edits.is_empty() {
            return Ok(());
        }
        // Each request has an outcome of its own, so the batch's is of no interest.
        let (reply, outcome) = oneshot();
        drop(self.0.group_commit.commit(EditRequest { edits, priority, prepared, reply }));
        let abandoned =
            |_| Err(self.0.store.device_io.fail(io::Error::other("a batch of the log panicked")));
        outcome.await.unwrap_or_else(abandoned)
    }

    pub(super) async fn delete_each(
        &self,
        edits: impl Iterator<Item = (RowKey, Edit)>,
    ) -> Result<(), StoreError> {
        let mut edits = edits.peekable();
        while edits.peek().is_some() {
            let some = edits.by_ref().take(MAX_EDITS_PER_REQUEST).collect();
            self.submit(some, Priority::Delete).await?;
        }
        Ok(())
    }

    /// Removes the garbage that a scan has found. The scan's result is valid even if the device is
    /// too full for that.
    pub(super) async fn remove_garbage<T>(&self, scanned: WithGarbage<T>) -> Result<T, StoreError> {
        match self
            .delete_each(
                scanned.keys_with_garbage.into_iter().map(|key| (key, Edit::RemoveGarbage)),
            )
            .await
        {
            Ok(()) | Err(StoreError::NoSpace) => Ok(scanned.result),
            Err(error) => Err(error),
        }
    }
}
