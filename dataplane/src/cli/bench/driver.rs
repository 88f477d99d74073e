//! Runs one phase: keeps every connection busy, or to its schedule, and times each request.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use indicatif::ProgressBar;
use rustix::time::{ClockId, clock_gettime};
use spinetail::telemetry::text::pluralize;
use spinetail_runtime::{clock, try_block_on, yield_now};

use super::outcome::{End, Outcome};
use super::pace::Pace;
use super::script::Script;
use super::tally::Tally;
use super::target::{Session, Target};
use crate::cli::common::terminal::table;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);
/// A connection that waits for its next request looks this often whether the phase is over.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

pub(super) struct Driver<'a> {
    pub target: &'a dyn Target,
    pub connections: u16,
    pub cores: u16,
}

/// One core's part of a phase.
struct CoreOutcome {
    tally: Tally,
    /// Until its last reply.
    elapsed: Duration,
    cpu: Duration,
}

/// What the cores share.
struct Phase<'a> {
    script: &'a dyn Script,
    pace: Pace,
    started: Instant,
    interrupted: &'a AtomicBool,
    has_run_out: AtomicBool,
    next_request: AtomicU64,
    answered: AtomicU64,
    errors: AtomicU64,
}

impl Driver<'_> {
    pub(super) fn run(
        &self,
        title: &str,
        script: &dyn Script,
        pace: Pace,
        interrupted: &AtomicBool,
    ) -> anyhow::Result<Outcome> {
        let connections = self.connections.min(script.max_connections());
        let cores = self.cores.min(connections);
        let has_run_out = Default::default();
        let next_request = Default::default();
        let answered = Default::default();
        let errors = Default::default();
        let started = Instant::now();
        let phase = &Phase {
            script,
            pace,
            started,
            interrupted,
            has_run_out,
            next_request,
            answered,
            errors,
        };
        let (results, finished) = mpsc::channel();
        thread::scope(|scope| {
            for core in 0..cores {
                let results = results.clone();
                let share = (core..connections).step_by(cores.into()).len();
                let work = move || results.send(try_block_on(phase.work(self.target, share)));
                thread::Builder::new().spawn_scoped(scope, work)?;
            }
            drop(results);
            let mut outcome = Outcome::default();
            let mut progress = Progress::new(title);
            let mut most_cpu = Duration::ZERO;
            let mut interrupted_at = None;
            loop {
                let result = finished.recv_timeout(PROGRESS_INTERVAL);
                interrupted_at =
                    interrupted_at.or(interrupted.load(Relaxed).then(|| started.elapsed()));
                match result {
                    Err(RecvTimeoutError::Timeout) => progress.show(phase),
                    Err(RecvTimeoutError::Disconnected) => break,
                    Ok(result) => {
                        let CoreOutcome { tally, elapsed, cpu } = result?;
                        outcome.tally.add(tally);
                        outcome.elapsed = outcome.elapsed.max(elapsed);
                        most_cpu = most_cpu.max(cpu);
                    }
                }
            }
            let end = interrupted_at.map_or(pace.span, |at| at.min(outcome.elapsed).min(pace.span));
            outcome.ended_by = match interrupted_at {
                _ if phase.has_run_out.load(Relaxed) => End::Objects,
                _ if outcome.tally.requests() >= pace.requests => End::Requests,
                Some(_) => End::Signal,
                None => End::Seconds,
            };
            outcome.cut_off_at =
                matches!(outcome.ended_by, End::Seconds | End::Signal).then_some(end);
            outcome.busiest_core = most_cpu.div_duration_f64(outcome.elapsed);
            Ok(outcome)
        })
    }
}

fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

impl Phase<'_> {
    /// Runs the phase on the calling core.
    async fn work(&self, target: &dyn Target, connections: usize) -> CoreOutcome {
        let tally = RefCell::default();
        let cpu_before = thread_cpu_time();
        let sessions = target.sessions(connections).into_iter();
        let busy: FuturesUnordered<_> = sessions.map(|it| self.keep_busy(it, &tally)).collect();
        busy.collect::<()>().await;
        CoreOutcome {
            tally: tally.take(),
            elapsed: self.started.elapsed(),
            cpu: thread_cpu_time() - cpu_before,
        }
    }

    fn is_stopped(&self) -> bool {
        self.interrupted.load(Relaxed) || self.has_run_out.load(Relaxed)
    }

    /// Returns when the request should have begun, or `None` if the phase is over by then.
    async fn await_turn(&self, request: u64) -> Option<Duration> {
        let mut now = self.started.elapsed();
        let due = self.pace.due(request).unwrap_or(now);
        if now >= self.pace.span {
            return None;
        }
        while now < due.min(self.pace.span) && !self.is_stopped() {
            clock::sleep((due.min(self.pace.span) - now).min(LONGEST_SLEEP)).await;
            now = self.started.elapsed();
        }
        (due < self.pace.span && !self.is_stopped()).then_some(due)
    }

    async fn keep_busy(&self, mut session: Box<dyn Session + '_>, tally: &RefCell<Tally>) {
        loop {
            let request = self.next_request.fetch_add(1, Relaxed);
            if request >= self.pace.requests {
                return;
            }
            let Some(due) = self.await_turn(request).await else { return };
            let Some(task) = self.script.task(request) else {
                return self.has_run_out.store(true, Relaxed);
            };
            let outcome = session.perform(&task).await;
            let has_succeeded = outcome.is_ok();
            self.script.record(&task, has_succeeded);
            self.answered.fetch_add(1, Relaxed);
            tally.borrow_mut().count(task.operation(), self.started.elapsed() - due, outcome);
            if !has_succeeded {
                self.errors.fetch_add(1, Relaxed);
                // A failure may have come without any wait, which would starve the others.
                yield_now().await;
            }
        }
    }
}

/// One line on standard error, if that is a terminal.
struct Progress<'a> {
    title: &'a str,
    line: ProgressBar,
    last_elapsed: Duration,
    last_answered: u64,
}

impl<'a> Progress<'a> {
    fn new(title: &'a str) -> Self {
        Self {
            title,
            line: ProgressBar::new_spinner(),
            last_elapsed: Duration::ZERO,
            last_answered: 0,
        }
    }

    fn show(&mut self, phase: &Phase) {
        let elapsed = phase.started.elapsed();
        let answered = phase.answered.load(Relaxed);
        let then = std::mem::replace(&mut self.last_elapsed, elapsed);
        let answered_then = std::mem::replace(&mut self.last_answered, answered);
        self.line.tick();
        self.line.set_message(format!(
            "{} for {}: {}, {:.0} a second, {}",
            self.title,
            table::span(elapsed.as_secs_f64()),
            pluralize(answered, "request"),
            (answered - answered_then) as f64 / (elapsed - then).as_secs_f64(),
            pluralize(phase.errors.load(Relaxed), "error"),
        ));
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        self.line.finish_and_clear();
    }
}
