//! Bringing an index of version 1 to version 2 while it serves.
//!
//! A checksum would vouch for whatever damage a row has already. So each listing is first compared
//! with its hashes, and only then are checksums added. Both steps store their place, and go on
//! from there after a restart. A listing's own times and metadata are in no hash, so old damage to
//! them goes unnoticed.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use spinetail_runtime::{Thread, clock};

use crate::db::{Table, View};
use crate::edit::batch::Batch;
use crate::error::{Fault, Result};
use crate::record::address::InstanceKey;
use crate::writer::queue;
use crate::writer::shared::Shared;

/// In `Meta`: the key in `Addresses` from which listings have yet to be compared.
const NEXT_LISTING_KEY: &[u8] = b"migration checks from";
const LISTINGS_PER_STEP: usize = 64;
/// Requests wait for no more than this many values.
const VALUES_PER_STEP: usize = 256;
/// Between tries, while the device is full or the writer overloaded.
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const MAX_REMEMBERED_LISTINGS: usize = 4096;

/// Close the index's queue before dropping this, which waits for the step under way.
pub(crate) struct Migration {
    /// The listings that were compared with their hashes because a peer was to get their rows.
    checked: Mutex<BTreeSet<InstanceKey>>,
    _thread: Thread,
}

impl Migration {
    pub(crate) fn start(shared: Arc<Shared>) -> Result<Self> {
        let thread = Thread::spawn("index-migration", move || run(&shared))?;
        Ok(Self { checked: Mutex::default(), _thread: thread })
    }

    pub(crate) fn has_checked(&self, instance_key: InstanceKey) -> bool {
        self.checked.lock().contains(&instance_key)
    }

    pub(crate) fn note_checked(&self, instance_key: InstanceKey) {
        let mut checked = self.checked.lock();
        if checked.len() == MAX_REMEMBERED_LISTINGS {
            checked.clear();
        }
        checked.insert(instance_key);
    }
}

enum Progress {
    Compare(Vec<Vec<u8>>),
    AddedChecksums,
    /// For space on the device, or for a checkpoint.
    Waiting,
    Done,
}

fn run(shared: &Arc<Shared>) {
    tracing::info!("{:?} is of version 1, and is being given checksums", shared.path);
    let has_stopped = || shared.is_closed.load(Ordering::Acquire) || shared.failure.get().is_some();
    while shared.is_migrating.load(Ordering::Acquire) && !has_stopped() {
        let opening = shared.opening.load(Ordering::Acquire);
        let started = clock::instant();
        let progress = write(shared, advance).and_then(|progress| match &progress {
            Progress::Compare(keys) => compare(shared, keys).map(|()| progress),
            _ => Ok(progress),
        });
        match progress {
            // Half of the time is left to requests.
            Ok(Progress::Compare(_) | Progress::AddedChecksums) => {
                thread::sleep((clock::instant() - started).min(RETRY_PAUSE))
            }
            Ok(Progress::Waiting) | Err(Fault::Busy | Fault::Full) => thread::sleep(RETRY_PAUSE),
            Ok(Progress::Done) => {
                shared.is_migrating.store(false, Ordering::Release);
                tracing::info!("{:?} has all of its checksums", shared.path);
            }
            Err(Fault::Damaged) => {
                let same = shared.clone();
                let _ = write(shared, move |_| same.fail_unless_replaced(opening));
                thread::sleep(RETRY_PAUSE);
            }
            Err(_) if has_stopped() => {}
            Err(fault) => {
                tracing::warn!("the migration of {:?} will try again: {fault}", shared.path);
                thread::sleep(RETRY_PAUSE);
            }
        }
    }
}

/// Runs on the writer.
fn advance(batch: &mut Batch) -> Result<Progress> {
    if batch.view().has_all_checksums() {
        // A checkpoint that fails would undo the last steps.
        return Ok(if batch.txn.has_uncommitted_checksums() {
            Progress::Waiting
        } else {
            Progress::Done
        });
    }
    let keys = next_listings(batch.view())?;
    if !keys.is_empty() {
        return Ok(Progress::Compare(keys));
    }
    let has_added = batch.txn.add_checksums(VALUES_PER_STEP)?;
    Ok(if has_added { Progress::AddedChecksums } else { Progress::Waiting })
}

/// Retired instances come last, so a listing can't miss its turn by becoming one.
fn next_listings(view: View) -> Result<Vec<Vec<u8>>> {
    let start = view.get(Table::Meta, NEXT_LISTING_KEY)?.unwrap_or(&[0]).to_vec();
    view.keys(Table::Addresses, &(start..vec![u8::MAX]), LISTINGS_PER_STEP)
}

/// Wrong totals are left to the audit, which mends them.
fn compare(shared: &Shared, keys: &[Vec<u8>]) -> Result<()> {
    for key in keys {
        shared.check_listing(key)?;
    }
    let next = match keys.last() {
        Some(last) if keys.len() == LISTINGS_PER_STEP => [last, &[0][..]].concat(),
        // Listings that are made from now on have no old damage.
        _ => vec![u8::MAX],
    };
    write(shared, move |batch| batch.txn.put(Table::Meta, NEXT_LISTING_KEY, &next))
}

/// Has the writer run `change`, and waits until that is durable.
fn write<T: Send + 'static>(
    shared: &Shared,
    change: impl FnOnce(&mut Batch) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = mpsc::channel();
    let write = queue::write(change, move |outcome| drop(sender.send(outcome)));
    shared.queue.push(1, |work| work.writes.push(write))?;
    receiver.recv().unwrap_or_else(|_| Err(Fault::Failed("it has been closed".into())))
}
