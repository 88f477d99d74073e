//! An object on its way to a peer: what encoding it and rebuilding it both need.

use std::cell::RefCell;
use std::collections::HashMap;

use bytes::Bytes;
use futures::stream::LocalBoxStream;
use spinetail_protocol::NameHash;
use spinetail_protocol::ssync::Want;

use super::pass::Pass;
use super::sync_set::SyncItem;
use super::task::SyncTask;

/// An object that a peer has asked for.
#[derive(Clone, Copy)]
pub(super) struct OutgoingObject<'a> {
    pub pass: &'a Pass<'a>,
    pub task: &'a SyncTask,
    pub item: &'a SyncItem,
    pub want: Want,
    pub bad_sources: &'a BadSources,
}

/// An object's bytes. The last piece comes only once all of them have passed their checks.
pub(super) type Pieces<'a> = LocalBoxStream<'a, Result<Bytes, NotSent>>;

/// Why an object that a peer wants is not sent.
#[derive(Debug, thiserror::Error)]
pub(super) enum NotSent {
    /// This is no failure.
    #[error("it is an orphan")]
    Orphan,
    #[error("{0}")]
    Failed(String),
}

impl From<String> for NotSent {
    fn from(why: String) -> Self {
        Self::Failed(why)
    }
}

/// For each object, the devices whose archives of it have turned out bad.
#[derive(Default)]
pub(super) struct BadSources(RefCell<HashMap<NameHash, Vec<u32>>>);

impl BadSources {
    pub(super) fn has_any(&self, hash: NameHash) -> bool {
        self.0.borrow().contains_key(&hash)
    }

    pub(super) fn add(&self, hash: NameHash, device: u32) {
        self.0.borrow_mut().entry(hash).or_default().push(device);
    }

    pub(super) fn has(&self, hash: NameHash, device: u32) -> bool {
        self.0.borrow().get(&hash).is_some_and(|devices| devices.contains(&device))
    }
}
