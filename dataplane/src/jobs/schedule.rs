//! Starts each task's passes: after every interval, and whenever an operator asks.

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

use super::pass::Pass;
use super::task_cores::{TaskCores, VisitQueue};
use super::tasks::{TASKS, Task};
use crate::config::{Config, Job, ServerConfig};
use crate::device::NumaNode;
use crate::state::Core;
use crate::telemetry::{tasks, test_panic};

const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// The successes of more frequent tasks would flood the log.
const LOGGED_INTERVAL: Duration = Duration::from_secs(10);

/// A request for a pass, as the channel that takes its report. Each admin thread has one at most.
type PassRequest = SyncSender<PassReport>;

/// Lets threads that are not cores ask for passes.
pub(crate) struct Dispatcher(Vec<(Job, UnboundedSender<PassRequest>)>);

/// One core's part in a task.
pub(crate) struct Assignment {
    task: &'static Task,
    visits: VisitQueue,
    /// On the one core that starts the task's passes.
    schedule: Option<Schedule>,
}

struct Schedule {
    task: &'static Task,
    requests: UnboundedReceiver<PassRequest>,
    cores: TaskCores,
}

/// Distributes the tasks of the configured servers over the cores, which are on `cpus`. This blocks.
pub(crate) fn plan(config: &Config, cpus: &[usize]) -> (Dispatcher, Vec<Vec<Assignment>>) {
    let numa_nodes = Vec::from_iter(cpus.iter().map(|&cpu| NumaNode::of_cpu(cpu)));
    let mut dispatcher = Dispatcher(Vec::new());
    let mut per_core = Vec::from_iter(cpus.iter().map(|_| Vec::new()));
    let tasks = TASKS.iter().filter(|task| config.server(task.tier).is_some());
    for (number, task) in tasks.enumerate() {
        let (requester, requests) = unbounded();
        tasks::register(task.name, task.job);
        dispatcher.0.push((task.job, requester));
        let (cores, queues) = TaskCores::new(number, &numa_nodes);
        let mut schedule = Some(Schedule { task, requests, cores });
        for (core, visits) in queues.into_iter().enumerate() {
            let schedule = schedule.take_if(|_| core == number % cpus.len());
            per_core[core].push(Assignment { task, visits, schedule });
        }
    }
    (dispatcher, per_core)
}

impl Dispatcher {
    /// Waits for a whole pass that starts after this call. `None` if the node stops first.
    pub(crate) fn run(&self, job: Job) -> Option<PassReport> {
        let run_task = |(_, requester): &(Job, UnboundedSender<PassRequest>)| {
            let (request, report) = sync_channel(1);
            requester.unbounded_send(request).ok()?;
            report.recv().ok()
        };
        self.0.iter().filter(|(of, _)| *of == job).map(run_task).sum()
    }
}

impl Assignment {
    pub(crate) fn start(self, core: &Rc<Core>) {
        let span = || tracing::error_span!("chore", name = self.task.name);
        spawn_background(self.visits.serve(core.clone()).instrument(span()));
        if let Some(schedule) = self.schedule {
            spawn_background(schedule.run(core.clone()).instrument(span()));
        }
    }
}

impl Schedule {
    async fn run(self, core: Rc<Core>) {
        let Self { task, requests, cores } = self;
        // Without an admin socket no request can come, but background passes go on.
        let mut requests = requests.chain(stream::pending());
        // Nodes that start together should not stay in step.
        let mut fraction = fastrand::f64();
        loop {
            let interval =
                pin!(wait_for_interval(task, &core, std::mem::replace(&mut fraction, 1.0)));
            let mut request = match select(requests.next(), interval).await {
                Either::Left((request, _)) => request,
                Either::Right(_) => None,
            };
            if request.is_none() {
                let interruption = if task.resumable {
                    requests.next().left_future()
                } else {
                    pending().right_future()
                };
                if let Either::Right((asked, _)) =
                    select(pin!(pass(task, &core, Some(&cores))), interruption).await
                {
                    request = asked;
                }
            }
            if let Some(request) = request {
                // The operator may have copied a ring in a moment ago.
                let node = core.node.clone();
                core.node.workers.run(move || node.refresh()).await;
                // The operator may have stopped waiting.
                let _ = request.try_send(pass(task, &core, Some(&cores)).await);
            }
        }
    }
}

fn server_of<'a>(task: &Task, config: &'a Config) -> &'a ServerConfig {
    config.server(task.tier).expect("a reload takes no server away")
}

/// `None` if tasks run only when an operator asks.
fn background_interval(task: &Task, config: &Config) -> Option<Duration> {
    config.background.then(|| (task.interval)(server_of(task, config)).max(MIN_INTERVAL))
}

/// Waits for `fraction` of the task's interval, which may change meanwhile.
async fn wait_for_interval(task: &Task, core: &Core, fraction: f64) {
    let started = clock::instant();
    let wait = async || {
        let Some(interval) = background_interval(task, &core.config()) else {
            return pending().await;
        };
        clock::sleep(interval.mul_f64(fraction).saturating_sub(clock::instant() - started)).await;
    };
    core.node.restart_on_change(wait).await;
}

async fn pass(task: &Task, core: &Core, cores: Option<&TaskCores>) -> PassReport {
    let started = clock::instant();
    tasks::begin_pass(task.name);
    let work = core.node.restart_on_change(async || {
        test_panic::check(task.name);
        let config = core.config();
        let server = server_of(task, &config);
        let interval = background_interval(task, &config);
        (task.pass)(&Pass { core, server, task_name: task.name, cores, interval }).await
    });
    let outcome = AssertUnwindSafe(work).catch_unwind().await;
    let interval = (task.interval)(server_of(task, &core.config()));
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
    if report.items.failed > 0 || (tally.done > 0 && interval >= LOGGED_INTERVAL) {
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
    let task = TASKS.iter().find(|task| task.name == name).expect("there is such a task");
    pass(task, core, None).instrument(tracing::error_span!("job", name)).await.tally()
}
