//! The log's group commit. The edits that have queued up become one batch, with one write and one
//! sync, and only then show in the index. Batches run one at a time, so each edit sees all that
//! came before it.

use std::collections::BTreeMap;
use std::sync::Arc;

use spinetail_runtime::{Sender, batch_wakes, clock};

use super::change::{Change, Entry, Row};
use super::edit::{Edit, NoFragment};
use super::extent::Extent;
use super::key::RowKey;
use super::log::{CHECKPOINT_CHANGES, Log, Priority};
use super::usage::RECORD_BYTES;
use super::volume_store::VolumeStore;
use crate::error::StoreError;

/// While checkpoints fail for lack of space, deletions and compaction may go on up to this many
/// changes.
const MAX_UNCHECKPOINTED_CHANGES: usize = 16 * CHECKPOINT_CHANGES;

pub(super) struct EditRequest {
    pub(super) edits: Vec<(RowKey, Edit)>,
    pub(super) priority: Priority,
    /// The file that an added version refers to. It is unlinked unless the version is stored.
    pub(super) extent: Option<Extent>,
    pub(super) reply: Sender<Result<(), StoreError>>,
}

impl EditRequest {
    fn bytes(&self) -> u64 {
        let payloads = self.edits.iter().filter_map(|(_, edit)| edit.payload()).flatten();
        payloads.map(|piece| piece.len() as u64).sum::<u64>()
            + self.edits.len() as u64 * RECORD_BYTES
    }
}

/// A batch that is worked out, and has changed nothing yet.
#[derive(Default)]
struct Plan {
    records: Vec<u8>,
    /// Each with the offset of its payload, and the entries that it removes.
    changes: Vec<(u64, Change, Vec<Entry>)>,
    rows: BTreeMap<RowKey, Row>,
    /// For each request.
    outcomes: Vec<Result<(), NoFragment>>,
}

impl VolumeStore {
    pub(super) fn commit_requests(self: &Arc<Self>, mut requests: Vec<EditRequest>) {
        while let Some(priority) = requests.iter().map(|request| request.priority).min() {
            match self.retry_after_rebuild(|| self.write_batch(&requests, priority)) {
                Ok(outcomes) => {
                    let explain = |NoFragment| StoreError::Busy(self.volumes.dir.clone());
                    return send_replies(
                        requests,
                        outcomes.into_iter().map(|one| one.map_err(explain)),
                    );
                }
                Err(error) => {
                    // If the device is full, requests of a higher priority are tried again without
                    // the others.
                    let is_full = matches!(error, StoreError::NoSpace);
                    let failed =
                        requests.extract_if(.., |one| !is_full || one.priority == priority);
                    send_replies(
                        failed.collect(),
                        std::iter::repeat_with(|| Err(error.duplicate())),
                    );
                }
            }
        }
    }

    fn write_batch(
        self: &Arc<Self>,
        requests: &[EditRequest],
        priority: Priority,
    ) -> Result<Vec<Result<(), NoFragment>>, StoreError> {
        let log = &mut *self.log.lock();
        self.device_io.check_health()?;
        if log.needs_checkpoint() {
            match self.begin_checkpoint(log) {
                Err(StoreError::NoSpace)
                    if priority > Priority::Store
                        && log.tail.changes < MAX_UNCHECKPOINTED_CHANGES => {}
                begun => begun?,
            }
        }
        let plan = match self.append(log, requests, priority) {
            Err(StoreError::NoSpace) if priority > Priority::Store => {
                log.roll_into_ballast(self.partitioning().base)?;
                self.append(log, requests, priority)
            }
            appended => appended,
        }?;
        self.index.publish(plan.rows.into_iter());
        self.count_changes(log, requests, &plan.changes);
        Ok(plan.outcomes)
    }

    fn append(
        &self,
        log: &mut Log,
        requests: &[EditRequest],
        priority: Priority,
    ) -> Result<Plan, StoreError> {
        let bytes = requests.iter().map(EditRequest::bytes).sum();
        log.make_room(self.partitioning().base, bytes, priority)?;
        let active = log.active.as_mut().expect("room was made");
        let mut plan = Plan { records: Vec::with_capacity(bytes as usize), ..Plan::default() };
        let rules = self.rules();
        for request in requests {
            let mut outcome = Ok(());
            for (key, edit) in &request.edits {
                let mut row = plan
                    .rows
                    .get(key)
                    .cloned()
                    .map_or_else(|| self.index.row_uncached(*key), Ok)?;
                match edit.decide(*key, &row, rules) {
                    Ok(change) if change.is_none() => {}
                    Ok(mut change) => {
                        let payload = change.added.and(edit.payload());
                        let location =
                            active.header.append(&mut plan.records, active.end, &change, payload);
                        change.added.iter_mut().for_each(|entry| entry.location = location);
                        let removed = change.apply(&mut row);
                        plan.changes.push((location.offset, change, removed));
                        plan.rows.insert(*key, row);
                    }
                    Err(refusal) => outcome = Err(refusal),
                }
            }
            plan.outcomes.push(outcome);
        }
        if !plan.records.is_empty() {
            // After a failed sync the records may still be on the disk, so their extents must stay.
            let appended = active.append(&self.device_io, &plan.records);
            if let Err(StoreError::SyncFailed(_)) = appended {
                requests.iter().flat_map(|request| &request.extent).for_each(Extent::keep);
            }
            appended?;
        }
        plan.changes.iter().for_each(|(offset, change, _)| active.list(*offset, change));
        log.tail.position = active.position();
        Ok(plan)
    }

    /// Counts a synced batch's changes, and frees the extents of the versions that they removed.
    fn count_changes(
        &self,
        log: &mut Log,
        requests: &[EditRequest],
        changes: &[(u64, Change, Vec<Entry>)],
    ) {
        let now = clock::now();
        log.tail.changes += changes.len();
        for (_, change, removed) in changes {
            log.tail.usage.count(log.tail.position.volume, change, removed, now);
            let kept = change.added.and_then(|entry| entry.extent);
            let removed = removed.iter().filter_map(|entry| entry.extent);
            removed.filter(|id| Some(*id) != kept).for_each(|id| drop(self.extent(change.key, id)));
        }
        for extent in requests.iter().flat_map(|request| &request.extent) {
            let mut added = changes.iter().filter_map(|(_, change, _)| change.added?.extent);
            if added.any(|id| id == extent.id) {
                extent.keep();
            }
        }
    }
}

fn send_replies(
    requests: Vec<EditRequest>,
    outcomes: impl Iterator<Item = Result<(), StoreError>>,
) {
    batch_wakes(|| {
        for (request, outcome) in requests.into_iter().zip(outcomes) {
            // The caller may have given up.
            let _ = request.reply.send(outcome);
        }
    });
}
