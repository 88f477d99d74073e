//! Runs each chore on its core: after every interval, and whenever an operator asks.

use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::{FutureExt, StreamExt};
use spinetail_runtime::{Tally, clock, spawn_background};
use tracing::Instrument;

use super::{CHORES, Chore, Job};
use crate::config::{Config, ServerConfig};
use crate::core::Core;

/// A wish for a pass, and where its tally goes. Each admin thread has one at most.
type Call = SyncSender<Tally>;

/// Lets threads that are not cores ask for passes.
pub(crate) struct Dispatcher(Vec<(Job, UnboundedSender<Call>)>);

/// A chore for one core to take on.
pub(crate) struct Assignment {
    chore: &'static Chore,
    server: ServerConfig,
    calls: UnboundedReceiver<Call>,
}

/// Deals the chores of the configured servers out to `cores`.
pub(crate) fn plan(config: &Config, cores: usize) -> (Dispatcher, Vec<Vec<Assignment>>) {
    let (mut dispatcher, mut per_core) =
        (Dispatcher(Vec::new()), Vec::from_iter((0..cores).map(|_| Vec::new())));
    let chores =
        CHORES.iter().filter_map(|chore| Some((chore, config.server(chore.tier)?.clone())));
    for (number, (chore, server)) in chores.enumerate() {
        let (caller, calls) = unbounded();
        dispatcher.0.push((chore.job, caller));
        per_core[number % cores].push(Assignment { chore, server, calls });
    }
    (dispatcher, per_core)
}

impl Dispatcher {
    /// Waits for a whole pass that starts after this call. `None` if the node stops first.
    pub(crate) fn run(&self, job: Job) -> Option<Tally> {
        let run_chore = |(_, caller): &(Job, UnboundedSender<Call>)| {
            let (call, tally) = sync_channel(1);
            caller.unbounded_send(call).ok()?;
            tally.recv().ok()
        };
        self.0.iter().filter(|(of, _)| *of == job).map(run_chore).sum()
    }
}

impl Assignment {
    pub(crate) fn start(mut self, core: &Rc<Core>) {
        let core = core.clone();
        let interval = if core.node.config.background {
            (self.chore.interval)(&self.server)
        } else {
            Duration::MAX
        };
        spawn_background(async move {
            // Nodes that start together should not stay in step.
            let mut pause = if interval == Duration::MAX {
                interval
            } else {
                interval.mul_f64(fastrand::f64())
            };
            loop {
                let call = match clock::timeout(pause, self.calls.next()).await {
                    Some(None) => clock::sleep(pause).map(|()| None).await,
                    call => call.flatten(),
                };
                let span = tracing::error_span!("job", name = self.chore.name);
                let tally = self.pass(&core, call.is_some()).instrument(span).await;
                // The operator may have stopped waiting.
                let _ = call.map(|call| call.try_send(tally));
                pause = interval.max(Duration::from_millis(100));
            }
        });
    }

    async fn pass(&self, core: &Core, is_asked_for: bool) -> Tally {
        if is_asked_for {
            // The operator may have copied a ring in a moment ago.
            let node = core.node.clone();
            core.node.workers.run(move || node.refresh()).await;
        }
        let started = clock::instant();
        let pass = AssertUnwindSafe((self.chore.pass)(core, &self.server)).catch_unwind();
        let tally = pass.await.unwrap_or_else(|_| Tally::failure("the pass panicked"));
        if tally != Tally::default() {
            tracing::info!(
                "{} done and {} failed in {:.1?}",
                tally.done,
                tally.failed,
                clock::instant() - started
            );
        }
        tally
    }
}
