//! Runs each task on its core: after every interval, and whenever an operator asks.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::rc::Rc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::future::{Either, pending, select};
use futures::{FutureExt, StreamExt, stream};
use spinetail_repair::PassReport;
use spinetail_runtime::{Tally, clock, spawn_background};
use tracing::Instrument;

use super::tasks::{TASKS, Task};
use crate::config::{Config, Job, ServerConfig};
use crate::state::Core;
use crate::telemetry::{tasks, test_panic};

const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// The successes of more frequent tasks would flood the log.
const LOGGED_INTERVAL: Duration = Duration::from_secs(10);

/// A wish for a pass, and where its report goes. Each admin thread has one at most.
type Call = SyncSender<PassReport>;

/// Lets threads that are not cores ask for passes.
pub(crate) struct Dispatcher(Vec<(Job, UnboundedSender<Call>)>);

/// A task for one core to take on.
pub(crate) struct Assignment {
    task: &'static Task,
    calls: UnboundedReceiver<Call>,
}

/// Deals the tasks of the configured servers out to `cores`.
pub(crate) fn plan(config: &Config, cores: usize) -> (Dispatcher, Vec<Vec<Assignment>>) {
    let mut dispatcher = Dispatcher(Vec::new());
    let mut per_core = Vec::from_iter((0..cores).map(|_| Vec::new()));
    let tasks = TASKS.iter().filter(|task| config.server(task.tier).is_some());
    for (number, task) in tasks.enumerate() {
        let (caller, calls) = unbounded();
        tasks::enlist(task.name, task.job);
        dispatcher.0.push((task.job, caller));
        per_core[number % cores].push(Assignment { task, calls });
    }
    (dispatcher, per_core)
}

impl Dispatcher {
    /// Waits for a whole pass that starts after this call. `None` if the node stops first.
    pub(crate) fn run(&self, job: Job) -> Option<PassReport> {
        let run_task = |(_, caller): &(Job, UnboundedSender<Call>)| {
            let (call, report) = sync_channel(1);
            caller.unbounded_send(call).ok()?;
            report.recv().ok()
        };
        self.0.iter().filter(|(of, _)| *of == job).map(run_task).sum()
    }
}

impl Assignment {
    pub(crate) fn start(self, core: &Rc<Core>) {
        let span = tracing::error_span!("chore", name = self.task.name);
        spawn_background(self.run(core.clone()).instrument(span));
    }

    async fn run(self, core: Rc<Core>) {
        let Self { task, calls } = self;
        // Without an admin socket no call can come, and the background goes on.
        let mut calls = calls.chain(stream::pending());
        // Nodes that start together should not stay in step.
        let mut share = fastrand::f64();
        loop {
            let rest = pin!(rest(task, &core, std::mem::replace(&mut share, 1.0)));
            let mut call = match select(calls.next(), rest).await {
                Either::Left((call, _)) => call,
                Either::Right(_) => None,
            };
            if call.is_none() {
                let interruption = if task.resumable {
                    calls.next().left_future()
                } else {
                    pending().right_future()
                };
                if let Either::Right((asked, _)) =
                    select(pin!(pass(task, &core)), interruption).await
                {
                    call = asked;
                }
            }
            if let Some(call) = call {
                // The operator may have copied a ring in a moment ago.
                let node = core.node.clone();
                core.node.workers.run(move || node.refresh()).await;
                // And may have stopped waiting.
                let _ = call.try_send(pass(task, &core).await);
            }
        }
    }
}

/// As the latest reload has it.
fn server_of<'a>(task: &Task, core: &'a Core) -> &'a ServerConfig {
    core.node.config.server(task.tier).expect("a reload takes no server away")
}

/// Waits for `share` of the task's interval, which may change meanwhile.
async fn rest(task: &Task, core: &Core, share: f64) {
    let started = clock::instant();
    let wait = async || {
        if !core.node.config.background {
            return pending().await;
        }
        let pause = (task.interval)(server_of(task, core)).max(MIN_INTERVAL).mul_f64(share);
        clock::sleep(pause.saturating_sub(clock::instant() - started)).await;
    };
    core.node.changes.afresh(wait).await;
}

async fn pass(task: &Task, core: &Core) -> PassReport {
    let started = clock::instant();
    tasks::begin_pass(task.name);
    let work = core.node.changes.afresh(async || {
        test_panic::check(task.name);
        (task.pass)(core, server_of(task, core)).await
    });
    let outcome = AssertUnwindSafe(work).catch_unwind().await;
    let server = server_of(task, core);
    let report = outcome.unwrap_or_else(|_| Tally::failure("the pass panicked").into());
    let took = clock::instant() - started;
    let previous = tasks::end_pass(task.name, task.job, &report, took);
    // These can last for weeks, and some tasks run twice a second, so only changes are logged.
    for why in report.skipped.difference(&previous.skipped) {
        tracing::warn!("skipped: {why}");
    }
    if report.orphans != previous.orphans {
        tracing::info!("orphans: {}", report.orphans);
    }
    let tally = report.tally();
    let summary = format_args!("{} done and {} failed in {took:.1?}", tally.done, tally.failed);
    if report.items.failed > 0 || (tally.done > 0 && (task.interval)(server) >= LOGGED_INTERVAL) {
        tracing::info!("{summary}");
    } else if tally.done > 0 {
        tracing::debug!("{summary}");
    }
    report
}

pub fn task_names() -> impl Iterator<Item = &'static str> {
    TASKS.iter().map(|task| task.name)
}

/// For the simulation, in which the seed decides when a task runs.
pub async fn pass_now(name: &str, core: &Core) -> Tally {
    let task = TASKS.iter().find(|task| task.name == name).expect("there is such a chore");
    pass(task, core).instrument(tracing::error_span!("job", name)).await.tally()
}
