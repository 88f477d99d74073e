//! Works off the queue of Swift's expirer, which usually is the account `.expiring_objects`.
//!
//! Stock object servers put deadlines there, and middleware puts objects that it wants deleted
//! later. Each entry belongs to one node, and to a few others once it is overdue.

mod task;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{StreamExt, stream};
use spinetail_client::{Change, Client, Entry, Error, ListOptions, ObjectEntry};
use spinetail_protocol::expirer_queue::QueueLayout;
use spinetail_protocol::{ObjectName, PolicyIndex, Timestamp, header};
use spinetail_ring::{Ring, RingId};
use spinetail_runtime::{Tally, clock};

use self::task::{Step, Task, step_for_deadline};
use crate::delays::Delays;
use crate::peers::Peers;
use crate::poll::PolledObject;
use crate::rows::{Delivered, row_deletion};

const OVERDUE_AFTER: Duration = Duration::from_secs(900);
/// If a container is still there this long after its last entry was due, its own nodes are stock or
/// dead. Any node then works on it.
const ABANDONED_AFTER: Duration = Duration::from_secs(86_400);
const CONCURRENT_ENTRIES: usize = 32;
const PAGE: usize = 1000;

pub struct ExpirerQueue<'a> {
    pub peers: Peers<'a>,
    pub client: &'a Client,
    pub delays: &'a Delays,
    /// One for each account that may hold entries.
    pub layouts: &'a [QueueLayout],
    pub reclaim_age: Duration,
    /// Whether the cluster is known to have a queue. A pass that finds one sets it.
    pub is_in_use: &'a AtomicBool,
}

/// Treats "not found" and "conflict" as success, for requests whose aim is then met already.
fn ignore_gone<T>(outcome: Result<T, Error>) -> Result<Option<T>, Error> {
    match outcome {
        Err(Error::NotFound { .. } | Error::Conflict(_) | Error::AccountDeleted(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl ExpirerQueue<'_> {
    pub async fn run(&self) -> Tally {
        let mut tally = Tally::default();
        for layout in self.layouts {
            if let Err(error) = ignore_gone(self.run_account(layout, &mut tally).await) {
                let failure =
                    Tally::failure(format_args!("can't list the expirer's queue: {error}"));
                // Most clusters have no queue, and then no work is left undone.
                if self.is_in_use.load(Relaxed) {
                    tally += failure;
                }
            }
        }
        tally
    }

    async fn run_account(&self, layout: &QueueLayout, tally: &mut Tally) -> Result<(), Error> {
        let account = layout.account(&self.peers.rings.conf().constraints);
        let period = Duration::from_secs(layout.divisor_secs());
        let mut containers = self.client.account(&account)?.list(ListOptions::default())?;
        let now = clock::now();
        while let Some(page) = containers.next_page().await? {
            self.is_in_use.store(true, Relaxed);
            let has_begun = |name: &&str| name.parse::<Timestamp>().is_ok_and(|start| start <= now);
            for container in page.iter().map(Entry::name).filter(has_begun) {
                if let Err(error) =
                    ignore_gone(self.run_container(&account, container, period, tally).await)
                {
                    *tally += Tally::failure(format_args!(
                        "can't work off {account}/{container}: {error}"
                    ));
                }
            }
        }
        Ok(())
    }

    async fn run_container(
        &self,
        account: &str,
        name: &str,
        period: Duration,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let ring = self.peers.rings.ring(RingId::Object(PolicyIndex(0)))?;
        let partition = ring.partition(&self.peers.rings.conf().salt.hash(&[account, name]));
        let is_own: Vec<_> =
            ring.primaries(partition).into_iter().map(self.peers.is_local).collect();
        let is_abandoned = name
            .parse()
            .is_ok_and(|start| clock::now().since(start).saturating_sub(period) > ABANDONED_AFTER);
        if is_own.is_empty() || !(is_own.contains(&true) || is_abandoned) {
            return Ok(());
        }
        let container = self.client.container(account, name)?;
        let mut listing = container.list(ListOptions::default())?;
        let mut is_empty = true;
        while let Some(page) = listing.next_page().await? {
            let now = clock::now();
            let mut tasks = Vec::new();
            is_empty &= page.is_empty();
            for entry in page {
                let Entry::Item {
                    name: row,
                    details: ObjectEntry { content_type, last_modified, .. },
                } = entry
                else {
                    continue;
                };
                match ObjectName::new(account, name, &row)
                    .and_then(|row| Task::parse(row, &content_type, last_modified))
                {
                    Some(task) => tasks.push(task),
                    None => tracing::warn!("{row:?} in {account}/{name} is not a task"),
                }
            }
            // Entries are listed in the order of their times.
            let is_last = tasks.last().is_some_and(|task| task.at > now);
            tasks.retain(|task| self.is_ours_now(task, &is_own, now));
            for chunk in tasks.chunks(PAGE) {
                *tally += self.run_tasks(chunk).await;
            }
            if is_last {
                break;
            }
        }
        if is_empty { container.delete(Change::default()).await.map(drop) } else { Ok(()) }
    }

    fn is_ours_now(&self, task: &Task, is_own: &[bool], now: Timestamp) -> bool {
        let due = if task.is_deletion {
            task.at
        } else {
            self.delays.reap_time(&task.target, task.deadline()).timestamp()
        };
        let owner = usize::from(task.row.hash(&self.peers.rings.conf().salt).suffix().value())
            % is_own.len();
        due <= now && (is_own[owner] || now.since(due) > OVERDUE_AFTER)
    }

    async fn run_tasks(&self, tasks: &[Task]) -> Tally {
        let mut by_container = HashMap::<_, Vec<_>>::new();
        for task in tasks {
            let container = (task.target.account(), task.target.container());
            by_container.entry(container).or_default().push(task);
        }
        let mut tally = Tally::default();
        for ((account, container), tasks) in by_container {
            match self.policy_of(account, container).await {
                Ok((policy, ring)) => tally += self.run_in_policy(policy, &ring, &tasks).await,
                Err(error) => {
                    tally += Tally::failure(format_args!(
                        "can't find {account:?}/{container:?}: {error}"
                    ))
                }
            }
        }
        tally
    }

    /// A deleted container's servers still tell its policy.
    async fn policy_of(
        &self,
        account: &str,
        container: &str,
    ) -> Result<(PolicyIndex, Arc<Ring>), Error> {
        let policy = match self.client.container(account, container)?.head().await {
            Ok((info, _)) => info.policy,
            Err(Error::NotFound { replies, .. }) => {
                let replies =
                    replies.answers().iter().filter_map(|answer| answer.outcome.as_ref().ok());
                replies
                    .filter_map(|reply| reply.headers.parsed(header::POLICY_INDEX))
                    .max()
                    .unwrap_or_default()
            }
            Err(error) => return Err(error),
        };
        Ok((policy, self.peers.rings.ring(RingId::Object(policy))?))
    }

    async fn run_in_policy(&self, policy: PolicyIndex, ring: &Ring, tasks: &[&Task]) -> Tally {
        let (deletions, deadlines): (Vec<&Task>, Vec<&Task>) =
            tasks.iter().partition(|task| task.is_deletion);
        let salt = &self.peers.rings.conf().salt;
        let polled_objects: Vec<_> = deadlines
            .iter()
            .map(|task| PolledObject {
                name: &task.target,
                hash: task.target.hash(salt),
                seen: None,
            })
            .collect();
        let now = clock::now();
        let ballots = self.peers.poll(ring, policy, &polled_objects, now).await;
        let decided = deadlines.iter().zip(ballots).map(|(task, ballot)| {
            (*task, step_for_deadline(&ballot, task.queued, task.deadline(), now, self.reclaim_age))
        });
        let steps = decided
            .chain(deletions.into_iter().map(|task| (task, Step::Delete)))
            .filter(|(_, step)| *step != Step::Wait);
        let finish = async |task: &Task, step: Step| match self.finish(task, policy, step).await {
            Ok(()) => Tally::DONE,
            Err(why) => Tally::failure(format_args!(
                "{:?} stays in the expirer's queue: {why}",
                task.target.as_str()
            )),
        };
        stream::iter(steps)
            .map(|(task, step)| finish(task, step))
            .buffer_unordered(CONCURRENT_ENTRIES)
            .collect::<Vec<_>>()
            .await
            .into_iter()
            .sum()
    }

    async fn finish(&self, task: &Task, policy: PolicyIndex, step: Step) -> Result<(), String> {
        let object = self.client.object(task.target.clone(), policy);
        let change = Change::at(task.at);
        let deleted = match step {
            Step::Delete => object.delete(change).await.map(drop),
            Step::Expire => {
                let change = change
                    .with("X-If-Delete-At", task.deadline().to_string())
                    .with("X-Backend-Clean-Expiring-Object-Queue", "no");
                object.without_container_updates().delete(change).await.map(drop)
            }
            _ => Ok(()),
        };
        ignore_gone(deleted).map_err(|error| error.to_string())?;
        let listed = matches!(step, Step::Expire | Step::DeleteRow)
            .then(|| row_deletion(&task.target, policy, task.at));
        let removed_at = clock::now().max(task.at.plus_offset(1));
        let queued = row_deletion(&task.row, PolicyIndex(0), removed_at);
        for deletion in listed.into_iter().chain([queued]) {
            if self.peers.deliver(&deletion).await == Delivered::Few {
                return Err(format!(
                    "too few servers of {:?} are in reach",
                    deletion.name.container()
                ));
            }
        }
        Ok(())
    }
}
