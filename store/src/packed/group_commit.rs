//! The log's group commit. The edits that have queued up become one batch, with one write and one
//! sync, and only then show in the index. Batches run one at a time, so each edit sees all that
//! came before it. The sync also covers the payloads that cores have written for the batch.

use std::collections::HashMap;
use std::sync::Arc;

use spinetail_runtime::{Sender, batch_wakes, clock};

use super::active::ActiveVolume;
use super::change::{Change, Entry, Row};
use super::edit::{Edit, NoFragment};
use super::extent::Extent;
use super::key::RowKey;
use super::log::{CHECKPOINT_CHANGES, Log, Priority};
use super::payload::Payload;
use super::payload_write::WrittenPayload;
use super::records::RecordBuffer;
use super::usage::RECORD_BYTES;
use super::volume_store::VolumeStore;
use crate::error::StoreError;

/// While checkpoints fail for lack of space, deletions and compaction may go on up to this many
/// changes.
const MAX_UNCHECKPOINTED_CHANGES: usize = 16 * CHECKPOINT_CHANGES;

/// A batch is copied to one buffer, and takes no more requests once it has this size.
const MAX_BATCH_BYTES: u64 = 4 << 20;

/// What has been written for a version before its record.
pub(super) enum Prepared {
    Nothing,
    /// If its volume is sealed before the label arrives, the log writes the payload again.
    Payload(WrittenPayload),
    /// It is unlinked unless the version is stored.
    Extent(Extent),
}

pub(super) struct EditRequest {
    pub(super) edits: Vec<(RowKey, Edit)>,
    pub(super) priority: Priority,
    /// If anything is prepared, there is only one edit.
    pub(super) prepared: Prepared,
    pub(super) reply: Sender<Result<(), StoreError>>,
}

impl EditRequest {
    fn written_payload(&self) -> Option<&WrittenPayload> {
        if let Prepared::Payload(written) = &self.prepared { Some(written) } else { None }
    }

    fn payload_volume(&self) -> Option<u32> {
        self.written_payload().map(|written| written.location.volume)
    }

    fn extent(&self) -> Option<&Extent> {
        if let Prepared::Extent(extent) = &self.prepared { Some(extent) } else { None }
    }

    /// About what the log has to write for it.
    fn bytes(&self, log: &Log) -> u64 {
        let labels = self.edits.len() as u64 * RECORD_BYTES;
        if self.payload_volume().is_some_and(|number| log.is_unsealed(number)) {
            return labels;
        }
        labels + self.edits.iter().map(|(_, edit)| edit.payload_bytes()).sum::<u64>()
    }
}

type Rows = HashMap<RowKey, Row, foldhash::fast::FixedState>;

struct PlannedChange<'a> {
    label_end: u64,
    change: Change,
    removed: Vec<Entry>,
    /// That of a new version, and not of one that compaction moves.
    new_payload: Option<&'a Payload>,
}

/// A batch that is worked out, and has changed nothing yet.
struct Plan<'a> {
    changes: Vec<PlannedChange<'a>>,
    /// What the rows of all of its keys are going to be.
    rows: Rows,
    /// For each request.
    outcomes: Vec<Result<(), NoFragment>>,
}

/// A label goes in the volume that has its payload, so a batch has labels for only one volume.
fn take_batch(requests: &mut Vec<EditRequest>, log: &Log) -> Vec<EditRequest> {
    let first_volume = requests.iter().filter_map(EditRequest::payload_volume).min();
    let mut bytes = 0;
    let joins = |request: &mut EditRequest| {
        let joins = request.payload_volume() <= first_volume && bytes < MAX_BATCH_BYTES;
        if joins {
            bytes += request.bytes(log);
        }
        joins
    };
    requests.extract_if(.., joins).collect()
}

impl VolumeStore {
    pub(super) fn commit_requests(self: &Arc<Self>, mut requests: Vec<EditRequest>) {
        while !requests.is_empty() {
            let batch = take_batch(&mut requests, &self.log.lock());
            self.commit_batch(batch);
        }
    }

    fn commit_batch(self: &Arc<Self>, mut requests: Vec<EditRequest>) {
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
        let new_payloads = plan
            .changes
            .iter()
            .filter_map(|planned| Some((planned.change.added?.location, planned.new_payload?)));
        self.recent_writes.insert(new_payloads);
        let changed = plan.changes.iter().map(|planned| planned.change.key);
        self.index.publish(changed.map(|key| (key, &plan.rows[&key])));
        self.count_changes(log, requests, &plan.changes);
        Ok(plan.outcomes)
    }

    fn append<'a>(
        &self,
        log: &mut Log,
        requests: &'a [EditRequest],
        priority: Priority,
    ) -> Result<Plan<'a>, StoreError> {
        let payload_volume = requests.iter().find_map(EditRequest::payload_volume);
        let mut bytes = requests.iter().map(|request| request.bytes(log)).sum();
        loop {
            let active =
                log.make_room(self.partitioning().base, bytes, priority, payload_volume)?;
            let mut records = active.begin_batch();
            let plan = self.plan(requests, active, &mut records)?;
            // The size of a label is known only once it is made.
            if let Err(needed) = active.check_fit(&records) {
                bytes = needed + RECORD_BYTES;
                continue;
            }
            if plan.changes.is_empty() {
                return Ok(plan);
            }
            let appended = active.append(&self.device_io, records);
            // After a failed sync the records may still be on the disk, so their extents must stay.
            if let Err(StoreError::SyncFailed(_)) = appended {
                requests.iter().filter_map(EditRequest::extent).for_each(Extent::keep);
            }
            appended?;
            plan.changes.iter().for_each(|it| active.list(it.label_end, &it.change));
            log.tail.position = active.position();
            return Ok(plan);
        }
    }

    /// Decides each edit, and adds its record to `records`.
    fn plan<'a>(
        &self,
        requests: &'a [EditRequest],
        active: &ActiveVolume,
        records: &mut RecordBuffer,
    ) -> Result<Plan<'a>, StoreError> {
        let keys = requests.iter().flat_map(|request| &request.edits).map(|(key, _)| *key);
        let rows = self.index.rows(keys)?.collect();
        let mut plan = Plan { changes: Vec::new(), rows, outcomes: Vec::new() };
        let rules = self.rules();
        let base = records.base();
        for request in requests {
            let written = request.written_payload().map(|written| written.location);
            let apart = written.filter(|location| location.volume == active.header.number);
            let mut outcome = Ok(());
            for (key, edit) in &request.edits {
                let row = plan.rows.entry(*key).or_default();
                match edit.decide(*key, row, rules) {
                    Ok(change) if change.is_none() => {}
                    Ok(mut change) => {
                        if let (Some(entry), Some(location)) = (&mut change.added, apart) {
                            entry.location = location;
                        }
                        let read_back = match (request.written_payload(), apart, edit.payload()) {
                            (Some(written), None, None) => {
                                Some(written.read_back(edit.payload_bytes())?)
                            }
                            _ => None,
                        };
                        let payload =
                            edit.payload().filter(|_| apart.is_none()).or(read_back.as_ref());
                        let label_end =
                            active.header.append(&mut records.bytes, base, &mut change, payload);
                        let removed = change.apply(row);
                        let new_payload = edit.payload().filter(|_| matches!(edit, Edit::Add(..)));
                        plan.changes.push(PlannedChange {
                            label_end,
                            change,
                            removed,
                            new_payload,
                        });
                    }
                    Err(refusal) => outcome = Err(refusal),
                }
            }
            plan.outcomes.push(outcome);
        }
        Ok(plan)
    }

    /// Counts a synced batch's changes, and frees the extents of the versions that they removed.
    fn count_changes(&self, log: &mut Log, requests: &[EditRequest], changes: &[PlannedChange]) {
        let now = clock::now();
        log.tail.changes += changes.len();
        for PlannedChange { change, removed, .. } in changes {
            log.tail.usage.count(log.tail.position.volume, change, removed, now);
            let kept = change.added.and_then(|entry| entry.extent);
            let removed = removed.iter().filter_map(|entry| entry.extent);
            removed.filter(|id| Some(*id) != kept).for_each(|id| drop(self.extent(change.key, id)));
        }
        for extent in requests.iter().filter_map(EditRequest::extent) {
            let mut added = changes.iter().filter_map(|planned| planned.change.added?.extent);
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
