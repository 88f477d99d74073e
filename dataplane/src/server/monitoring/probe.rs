//! Runs a check that may never return. Only one runs at a time, however many callers there are,
//! so a hung device costs one thread and delays its callers once.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use spinetail_runtime::{Workers, clock};

/// Well within the five seconds that `swift-recon` waits.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Probe<T> {
    state: Mutex<State<T>>,
    finished: Condvar,
    /// How long to cache an answer, given how long the check took.
    cache_time: fn(Duration) -> Duration,
}

struct State<T> {
    last: Option<T>,
    running_since: Option<Instant>,
    cached_until: Instant,
}

impl<T: Clone + Send + 'static> Probe<T> {
    pub(super) fn new(cache_time: fn(Duration) -> Duration) -> Arc<Self> {
        let state = State { last: None, running_since: None, cached_until: clock::instant() };
        Arc::new(Self { state: Mutex::new(state), finished: Condvar::new(), cache_time })
    }

    /// Has `workers` run `check`, unless one is under way or the last answer is still cached.
    pub(super) fn start(
        self: &Arc<Self>,
        workers: &Workers,
        check: impl FnOnce() -> Option<T> + Send + 'static,
    ) {
        let mut state = self.state.lock();
        let started = clock::instant();
        let probe = self.clone();
        if state.running_since.is_some() || started < state.cached_until {
            return;
        }
        state.running_since = Some(started);
        workers.start(move || {
            let last = catch_unwind(AssertUnwindSafe(check)).unwrap_or_default();
            let now = clock::instant();
            let cached_until = now + (probe.cache_time)(now - started);
            *probe.state.lock() = State { last, running_since: None, cached_until };
            probe.finished.notify_all();
        });
    }

    /// The latest answer, and whether a check is overdue. Waits for a running check, up to
    /// [`TIMEOUT`].
    pub(super) fn wait(&self) -> (Option<T>, bool) {
        let mut state = self.state.lock();
        let Some(started) = state.running_since else { return (state.last.clone(), false) };
        let is_running = |state: &mut State<T>| state.running_since == Some(started);
        self.finished.wait_while_until(&mut state, is_running, started + TIMEOUT);
        (state.last.clone(), is_running(&mut state))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settled(probe: &Probe<u8>) -> Option<u8> {
        std::iter::repeat_with(|| probe.wait()).find(|(_, is_overdue)| !is_overdue)?.0
    }

    #[test]
    fn a_hung_check_is_overdue_and_is_not_repeated() {
        let probe = Probe::new(|_| Duration::ZERO);
        let workers = Workers::new("test");
        probe.start(&workers, || Some(1));
        assert_eq!(settled(&probe), Some(1));
        let (release, hang) = std::sync::mpsc::channel();
        probe.start(&workers, move || hang.recv().ok());
        probe.start(&workers, || Some(9));
        assert_eq!(probe.wait(), (Some(1), true));
        release.send(2).unwrap();
        assert_eq!(settled(&probe), Some(2));
    }

    #[test]
    fn an_answer_is_cached_for_its_time() {
        let probe = Probe::new(|_| Duration::from_secs(3600));
        let workers = Workers::new("test");
        for answer in [1, 2] {
            probe.start(&workers, move || Some(answer));
            assert_eq!(settled(&probe), Some(1));
        }
    }
}
