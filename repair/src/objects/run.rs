//! Runs a pass: plans it, works off one queue of tasks for each peer, and then sweeps.

use std::collections::HashMap;
use std::future::ready;

use futures::channel::mpsc::unbounded;
use futures::future::{join, join_all};
use futures::{Stream, StreamExt, stream};
use spinetail_protocol::Partition;
use spinetail_ring::RingId;
use spinetail_runtime::Tally;
use spinetail_store::GuardedJob;

use super::pass::Pass;
use super::peer::TASKS_PER_PEER;
use super::plan::Plan;
use super::replicator::{ObjectReplicator, PrimaryWork};
use super::revert::Handoff;
use super::task::SyncTask;
use crate::report::PassReport;

/// A pass starts over when its ring changes, up to this many times in all.
const MAX_RINGS_PER_PASS: usize = 3;

impl ObjectReplicator<'_> {
    /// One pass. It counts the objects that were sent, the handoffs that were removed and the
    /// orphans that were quarantined.
    pub async fn run(&self) -> PassReport {
        let mut report = PassReport::default();
        for _ in 0..MAX_RINGS_PER_PASS {
            let partitions = match self.engine.partitions().await {
                Ok(partitions) if partitions.is_empty() => return report,
                Ok(partitions) => partitions,
                Err(error) => return report + Tally::failure(error),
            };
            let ring = match self.rings.ring(RingId::Object(self.policy.index)) {
                Ok(ring) => ring,
                Err(error) => return report + self.skip(format_args!("without its ring: {error}")),
            };
            if ring.next_part_power().is_some() {
                let why = "while its partition power is being increased; finish or cancel that";
                return report + self.skip(why);
            }
            let pass = Pass::new(self, &ring);
            // A pass that starts over meets the same orphans again.
            report.orphans = 0;
            report += pass.run(partitions).await;
            if pass.ring_is_current() {
                return report;
            }
        }
        report + self.skip("in full, since its ring kept changing during the pass")
    }
}

impl Pass<'_> {
    async fn run(&self, partitions: Vec<Partition>) -> PassReport {
        if let Err(stopped) = self.engine.damage_guard().check(GuardedJob::Replication) {
            return Tally::failure(stopped).into();
        }
        let (Plan { handoffs, syncs }, planned) = self.plan(partitions).await;
        let mut report = PassReport::from(planned);
        let skip_syncs =
            |why| if syncs.is_empty() { PassReport::default() } else { self.skip(why) };
        match self.options.primary_work {
            PrimaryWork::Always => report += self.run_queues(&handoffs, &syncs).await,
            PrimaryWork::Never => {
                report += self.run_queues(&handoffs, &[]).await;
                report += skip_syncs("beyond its handoffs, since handoffs_only is set");
            }
            PrimaryWork::AfterHandoffs => {
                let reverted = self.run_queues(&handoffs, &[]).await;
                report += reverted;
                if reverted.failed == 0 {
                    report += self.run_queues(&[], &syncs).await;
                } else {
                    report +=
                        skip_syncs("until its handoffs are home, since handoffs_first is set");
                }
            }
        }
        report += self.sweep().await;
        report += self.rebuild_report.take();
        report.orphans += self.orphans.borrow().count;
        report
    }

    async fn run_queues(&self, handoffs: &[Handoff], syncs: &[SyncTask]) -> Tally {
        let pushes = handoffs.iter().flat_map(|it| it.targets.iter().map(move |to| (to, Some(it))));
        let mut queues = HashMap::<_, Vec<_>>::new();
        for (task, handoff) in pushes.chain(syncs.iter().map(|task| (task, None))) {
            queues.entry(task.peer.device.id).or_default().push((task, handoff));
        }
        let (pushed, to_remove) = unbounded();
        let run_task = async |task: &SyncTask, handoff: Option<_>| match handoff {
            _ if !self.ring_is_current() => Tally::default(),
            _ if self.engine.damage_guard().check(GuardedJob::Replication).is_err() => {
                Tally { done: 0, failed: 1 }
            }
            None => self.sync(task).await,
            Some(handoff) => {
                let tally = self.revert_to(handoff, task).await;
                if handoff.is_pushed() {
                    pushed.unbounded_send(handoff).expect("it closes after the last task");
                }
                tally
            }
        };
        let run_tasks = async {
            let queues = queues.into_values().map(|queue| {
                run_queue(stream::iter(queue).map(|(task, handoff)| run_task(task, handoff)))
            });
            let tallies = join_all(queues).await;
            pushed.close_channel();
            tallies.into_iter().sum::<Tally>()
        };
        // Not limited here: each removal waits for its own primaries and only then for a slot, so
        // none blocks another.
        let removals = to_remove.map(|it| self.confirm_and_remove(it)).buffer_unordered(usize::MAX);
        let (sent, removed) = join(run_tasks, sum(removals)).await;
        sent + removed
    }
}

/// Runs one peer's `tasks`, several at a time.
async fn run_queue(tasks: impl Stream<Item: Future<Output = Tally>>) -> Tally {
    sum(tasks.buffer_unordered(TASKS_PER_PEER)).await
}

async fn sum(tallies: impl Stream<Item = Tally>) -> Tally {
    tallies.fold(Tally::default(), |sum, one| ready(sum + one)).await
}
