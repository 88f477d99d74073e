//! What each request of a phase is to do. No I/O.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::catalog::{FIRST_MEASURED, GROUP, scatter};
use super::mix::{Mix, Operation};

/// So many of the latest uploads are remembered, for deleting and for reading back.
const MAX_REMEMBERED: usize = 1 << 20;
const SAMPLE: usize = 8;
/// So many failures in a row end the cleaning. An overload causes fewer, and a dead server more.
const MAX_CLEANING_FAILURES: u64 = 1000;

/// One request. Objects are named by their numbers in the catalog.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    Get(u64),
    Head(u64),
    Put(u64),
    Delete(u64),
    /// A DELETE of what may not be there.
    Clear(u64),
    /// A page of the listing, from that name on.
    List(u64),
    Row(u64),
    /// Many rows in one request.
    Rows {
        numbers: Range<u64>,
        are_deleted: bool,
    },
}

impl Task {
    pub(super) fn operation(&self) -> Operation {
        match self {
            Self::Get(_) => Operation::Get,
            Self::Head(_) => Operation::Head,
            Self::Put(_) => Operation::Put,
            Self::Delete(_) | Self::Clear(_) => Operation::Delete,
            Self::List(_) => Operation::List,
            Self::Row(_) | Self::Rows { .. } => Operation::Row,
        }
    }
}

/// All cores share one.
pub(super) trait Script: Sync {
    /// `None` ends the phase.
    fn task(&self, request: u64) -> Option<Task>;

    fn record(&self, task: &Task, has_succeeded: bool);

    /// A server is given only a few batches of rows at a time.
    fn max_connections(&self) -> u16 {
        u16::MAX
    }
}

/// A fixed list of tasks.
pub(super) struct TaskList {
    tasks: Mutex<Box<dyn Iterator<Item = Task> + Send>>,
    is_rows_only: bool,
    /// So many failures in a row end it.
    max_failures: u64,
    failures: AtomicU64,
}

impl TaskList {
    fn new(tasks: impl Iterator<Item = Task> + Send + 'static, is_rows_only: bool) -> Self {
        Self {
            tasks: Mutex::new(Box::new(tasks)),
            is_rows_only,
            max_failures: 1,
            failures: 0.into(),
        }
    }
}

fn batches(range: Range<u64>, are_deleted: bool) -> impl Iterator<Item = Task> {
    let starts = range.clone().step_by(GROUP as usize);
    starts
        .map(move |start| Task::Rows { numbers: start..range.end.min(start + GROUP), are_deleted })
}

impl Script for TaskList {
    fn task(&self, _: u64) -> Option<Task> {
        (self.failures.load(Relaxed) < self.max_failures)
            .then(|| self.tasks.lock().next())
            .flatten()
    }

    fn record(&self, _: &Task, has_succeeded: bool) {
        if !has_succeeded {
            self.failures.fetch_add(1, Relaxed);
        } else if self.failures.load(Relaxed) < self.max_failures {
            self.failures.store(0, Relaxed);
        }
    }

    fn max_connections(&self) -> u16 {
        if self.is_rows_only { 2 } else { u16::MAX }
    }
}

/// The load that is measured. Writes are of new names, and nothing that is read is ever deleted.
pub(super) struct Workload {
    mix: Mix,
    is_rows_only: bool,
    /// Objects below this number are for reading.
    readable: u64,
    /// Those from `readable` up to here are for deleting.
    stored: u64,
    stride: u64,
    reads: AtomicU64,
    deletes: AtomicU64,
    first_written: u64,
    writes: AtomicU64,
    uploaded: Mutex<VecDeque<u64>>,
}

/// A step that visits each of `count` objects before any comes again, and never two neighbours in a row.
fn stride(count: u64) -> u64 {
    fn gcd(a: u64, b: u64) -> u64 {
        if b == 0 { a } else { gcd(b, a % b) }
    }
    let golden = (count as f64 * 0.618_034) as u64;
    (golden..count).find(|&step| gcd(count, step) == 1).unwrap_or(1)
}

impl Workload {
    pub(super) fn new(mix: Mix, objects: u64, is_rows_only: bool) -> Self {
        use Operation::*;
        let count_for = |operations: &[_]| if mix.has_any(operations) { objects } else { 0 };
        let readable = count_for(&[Get, Head, List, Row]);
        Self {
            stored: readable + count_for(&[Delete]),
            mix,
            is_rows_only,
            readable,
            stride: stride(readable),
            reads: 0.into(),
            deletes: 0.into(),
            first_written: fastrand::u64(FIRST_MEASURED..1 << 62),
            writes: 0.into(),
            uploaded: Mutex::default(),
        }
    }

    pub(super) fn fill(&self) -> TaskList {
        if self.is_rows_only {
            TaskList::new(batches(0..self.stored, false), true)
        } else {
            TaskList::new((0..self.stored).map(Task::Put), false)
        }
    }

    /// Reads some of the uploads that are left.
    pub(super) fn sample(&self) -> TaskList {
        let uploaded = self.uploaded.lock();
        let some = uploaded.iter().step_by(uploaded.len().div_ceil(SAMPLE).max(1));
        TaskList::new(some.copied().map(Task::Get).collect::<Vec<_>>().into_iter(), false)
    }

    /// `fill_requests` is how far the fill got. Without one, an earlier run has stored everything.
    pub(super) fn clean(&self, fill_requests: Option<u64>) -> TaskList {
        let per_request = if self.is_rows_only { GROUP } else { 1 };
        let stored = 0..fill_requests.map_or(self.stored, |it| self.stored.min(it * per_request));
        let written = self.first_written..self.first_written + self.writes.load(Relaxed);
        let list = if self.is_rows_only {
            TaskList::new(batches(stored, true).chain(batches(written, true)), true)
        } else {
            TaskList::new(stored.chain(written).map(Task::Clear), false)
        };
        TaskList { max_failures: MAX_CLEANING_FAILURES, ..list }
    }

    fn to_read(&self) -> u64 {
        self.reads.fetch_add(1, Relaxed) % self.readable * self.stride % self.readable
    }

    fn to_write(&self) -> u64 {
        self.first_written + self.writes.fetch_add(1, Relaxed)
    }

    /// First those that were stored for it, and then the oldest uploads.
    fn to_delete(&self) -> Option<u64> {
        let number = self.readable + self.deletes.fetch_add(1, Relaxed);
        if number < self.stored { Some(number) } else { self.uploaded.lock().pop_front() }
    }
}

impl Script for Workload {
    fn task(&self, request: u64) -> Option<Task> {
        Some(match self.mix.pick(request) {
            Operation::Get => Task::Get(self.to_read()),
            Operation::Head => Task::Head(self.to_read()),
            Operation::Put => Task::Put(self.to_write()),
            Operation::Delete => Task::Delete(self.to_delete()?),
            Operation::List => Task::List(scatter(!request) % self.readable),
            Operation::Row => Task::Row(self.to_write()),
        })
    }

    fn record(&self, task: &Task, has_succeeded: bool) {
        if let (&Task::Put(number), true) = (task, has_succeeded) {
            let mut uploaded = self.uploaded.lock();
            if uploaded.len() == MAX_REMEMBERED {
                uploaded.pop_front();
            }
            uploaded.push_back(number);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn tasks(script: &impl Script) -> impl Iterator<Item = Task> {
        (0..).map_while(|request| script.task(request)).inspect(|task| script.record(task, true))
    }

    #[test]
    fn every_object_is_read_once_before_any_is_read_again() {
        for objects in [1, 2, 10, 1000] {
            let workload = Workload::new("get".parse().unwrap(), objects, false);
            let read: BTreeSet<_> = (0..objects).map(|_| workload.to_read()).collect();
            assert_eq!(read, (0..objects).collect());
        }
    }

    #[test]
    fn only_what_is_there_is_read_or_deleted_and_nothing_is_left() {
        let workload = Workload::new("get,put,delete=2".parse().unwrap(), 100, false);
        let mut stored = BTreeSet::new();
        let mut apply = |task| match task {
            Task::Put(number) => assert!(stored.insert(number)),
            Task::Get(number) => assert!(stored.contains(&number)),
            Task::Delete(number) => assert!(stored.remove(&number)),
            Task::Clear(number) => drop(stored.remove(&number)),
            other => panic!("{other:?} is not in the mix"),
        };
        tasks(&workload.fill()).chain(tasks(&workload)).for_each(&mut apply);
        assert!(workload.deletes.load(Relaxed) > 150);
        tasks(&workload.sample()).chain(tasks(&workload.clean(None))).for_each(&mut apply);
        assert_eq!(stored, BTreeSet::new());
    }

    #[test]
    fn a_failure_ends_the_fill_but_not_the_cleaning_of_what_that_stored() {
        let workload = Workload::new("get".parse().unwrap(), 1_000_000, false);
        let failing = |list: TaskList| {
            (0..)
                .map_while(|request| list.task(request))
                .inspect(|it| list.record(it, false))
                .count()
        };
        assert_eq!(failing(workload.fill()), 1);
        assert_eq!(failing(workload.clean(Some(7))), 7);
        assert_eq!(failing(workload.clean(None)), MAX_CLEANING_FAILURES as usize);
    }
}
