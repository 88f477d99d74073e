//! One pass over this node's share of the queue.
//!
//! The primaries of each of the queue's containers split its entries by the hash of the object's
//! name. One that is down or lacks the container gets no share.

use std::time::Duration;

use futures::{StreamExt, stream};
use spinetail_client::{Answer, Change, Container, Entry, Error, ListOptions, ObjectEntry, Reply};
use spinetail_index::PolicyClaim;
use spinetail_protocol::{ObjectName, PolicyIndex, Status, Timestamp, header};
use spinetail_ring::{RingDevice, RingId};
use spinetail_runtime::{Tally, clock};

use super::error::ReconcileError;
use super::mover::move_to;
use super::queue::{Misplaced, MisplacedQueue};

const PAGE_ENTRIES: usize = 1000;

pub struct Reconciler<'a> {
    pub queue: &'a MisplacedQueue,
    /// Whether a device in the container ring is this node's.
    pub is_own: &'a dyn Fn(&RingDevice) -> bool,
    pub concurrency: usize,
    pub reclaim_age: Duration,
}

/// A container's policy, as its replicas will come to agree.
#[derive(Clone, Copy)]
struct AgreedPolicy {
    policy: PolicyIndex,
    is_unanimous: bool,
}

/// `None` from a server that does not have the container, deleted or not.
fn claim(Reply { headers, .. }: &Reply) -> Option<PolicyClaim> {
    Some(PolicyClaim {
        policy: headers.parsed(header::POLICY_INDEX)?,
        put_at: headers.parsed("X-Backend-Put-Timestamp").filter(|at: &Timestamp| !at.is_zero())?,
        deleted_at: headers.parsed("X-Backend-Delete-Timestamp")?,
        status_changed_at: headers.parsed("X-Backend-Status-Changed-At")?,
        rows: headers.parsed("X-Container-Object-Count").unwrap_or(0),
    })
}

/// What each primary says to a HEAD, in their order.
async fn ask_primaries(container: &Container) -> Result<Vec<Option<Reply>>, Error> {
    let outcome = container.head().await;
    let replies = match &outcome {
        Ok((_, replies)) | Err(Error::NotFound { replies, .. }) => replies,
        Err(_) => return outcome.map(|_| Vec::new()),
    };
    let mut answers: Vec<&Answer> =
        replies.answers().iter().filter(|it| it.primary.is_some()).collect();
    answers.sort_by_key(|answer| answer.primary);
    Ok(answers.into_iter().map(|answer| answer.outcome.as_ref().ok().cloned()).collect())
}

fn shares_container(a: &Misplaced, b: &Misplaced) -> bool {
    (a.name.account(), a.name.container()) == (b.name.account(), b.name.container())
}

impl Reconciler<'_> {
    /// Counts entries.
    pub async fn run(&self) -> Tally {
        let mut tally = Tally::default();
        match self.run_hours(&mut tally).await {
            Ok(()) | Err(Error::NotFound { .. }) => {}
            Err(why) => {
                tally += Tally::failure(format_args!("can't list {}: {why}", self.queue.account()))
            }
        }
        tally
    }

    async fn run_hours(&self, tally: &mut Tally) -> Result<(), Error> {
        let mut hours =
            self.queue.client.account(&self.queue.account())?.list(ListOptions::default())?;
        while let Some(page) = hours.next_page().await? {
            for hour in page.iter().map(Entry::name) {
                if let Err(why) = self.run_hour(hour, tally).await {
                    *tally +=
                        Tally::failure(format_args!("the queue's container {hour:?} waits: {why}"));
                }
            }
        }
        Ok(())
    }

    fn container(&self, account: &str, container: &str) -> Result<Container, Error> {
        self.queue.client.clone().awaiting_every_primary().container(account, container)
    }

    fn reclaim_cutoff(&self) -> Timestamp {
        clock::now().minus(self.reclaim_age)
    }

    async fn run_hour(&self, hour: &str, tally: &mut Tally) -> Result<(), ReconcileError> {
        let rings = self.queue.client.rings();
        let account = self.queue.account();
        let ring = rings.ring(RingId::Container)?;
        let salt = &rings.conf().salt;
        let primaries = ring.primaries(ring.partition(&salt.hash(&[&account, hour])));
        if !primaries.iter().any(|device| (self.is_own)(device)) {
            return Ok(());
        }
        let container = self.container(&account, hour)?;
        let mut holders = Vec::new();
        for (position, (reply, device)) in
            ask_primaries(&container).await?.into_iter().zip(primaries).enumerate()
        {
            holders.extend(
                reply
                    .filter(|it| it.status.is_success())
                    .map(|_| (position, (self.is_own)(device))),
            );
        }
        for (share, &(position, _)) in holders.iter().enumerate().filter(|(_, (_, is_own))| *is_own)
        {
            let is_ours = |name: &ObjectName| {
                usize::from(name.hash(salt).suffix().value()) % holders.len() == share
            };
            let options = ListOptions {
                primary: Some(position),
                page_size: Some(PAGE_ENTRIES),
                ..ListOptions::default()
            };
            let mut pages = container.list(options)?;
            let mut is_empty = true;
            while let Some(page) = pages.next_page().await? {
                let entries: Vec<_> =
                    page.iter().filter_map(parse).filter(|it| is_ours(&it.name)).collect();
                self.queue.remove(hour, self.reconcile_all(&entries, tally).await).await?;
                is_empty = false;
            }
            if is_empty
                && share == 0
                && hour.parse().is_ok_and(|start: Timestamp| start < self.reclaim_cutoff())
            {
                return match container.delete(Change::default()).await {
                    Ok(_) | Err(Error::Conflict(_) | Error::NotFound { .. }) => Ok(()),
                    Err(error) => Err(error.into()),
                };
            }
        }
        Ok(())
    }

    /// Returns the entries that can leave the queue.
    async fn reconcile_all(&self, entries: &[Misplaced], tally: &mut Tally) -> Vec<Misplaced> {
        let mut finished = Vec::new();
        for group in entries.chunk_by(shares_container) {
            let agreed_policy = match self.agreed_policy(&group[0].name).await {
                Ok(agreed_policy) => agreed_policy,
                Err(why) => {
                    *tally += entry_failure(&group[0], &why);
                    continue;
                }
            };
            let moves = stream::iter(group)
                .map(async |entry| (entry, Box::pin(self.reconcile(entry, agreed_policy)).await));
            for (entry, outcome) in
                moves.buffer_unordered(self.concurrency).collect::<Vec<_>>().await
            {
                *tally +=
                    outcome.as_ref().map_or_else(|why| entry_failure(entry, why), |()| Tally::DONE);
                finished.extend(outcome.ok().map(|()| entry.clone()));
            }
        }
        finished
    }

    /// `None` if every primary says that it does not have the container.
    async fn agreed_policy(
        &self,
        name: &ObjectName,
    ) -> Result<Option<AgreedPolicy>, ReconcileError> {
        let replies = ask_primaries(&self.container(name.account(), name.container())?).await?;
        let claims: Vec<_> = replies.iter().flatten().filter_map(claim).collect();
        let is_absent =
            |reply: &Option<Reply>| reply.as_ref().is_some_and(|it| it.status == Status::NOT_FOUND);
        match claims.iter().min_by(|a, b| a.rank(b)) {
            Some(&PolicyClaim { policy, .. }) if 2 * claims.len() > replies.len() => {
                let is_unanimous =
                    claims.iter().filter(|it| it.policy == policy).count() == replies.len();
                Ok(Some(AgreedPolicy { policy, is_unanimous }))
            }
            None if replies.iter().all(is_absent) => Ok(None),
            _ => Err(ReconcileError::Waiting(
                "too few of its container's replicas tell their policy",
            )),
        }
    }

    async fn reconcile(
        &self,
        entry: &Misplaced,
        agreed_policy: Option<AgreedPolicy>,
    ) -> Result<(), ReconcileError> {
        match agreed_policy {
            Some(AgreedPolicy { policy, .. }) if policy != entry.policy => {
                move_to(&self.queue.client, entry, policy, self.reclaim_cutoff()).await
            }
            // Once removed, the entry could not be queued again if the policy changed after all.
            Some(AgreedPolicy { is_unanimous: false, .. }) => {
                Err(ReconcileError::Waiting("its container's replicas do not all agree yet"))
            }
            None if entry.data_at >= self.reclaim_cutoff() => {
                Err(ReconcileError::Waiting("its container has no replica"))
            }
            _ => Ok(()),
        }
    }
}

fn parse(listed: &Entry<ObjectEntry>) -> Option<Misplaced> {
    let Entry::Item { name, details } = listed else { return None };
    let entry = Misplaced::parse(name, details);
    if entry.is_none() {
        tracing::warn!("{name:?} is no entry of the queue of misplaced objects; delete that row");
    }
    entry
}

fn entry_failure(entry: &Misplaced, why: &ReconcileError) -> Tally {
    Tally::failure(format_args!(
        "{:?} waits under policy {}: {why}",
        entry.name.as_str(),
        entry.policy
    ))
}
