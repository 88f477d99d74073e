//! Asking a name's replicas what they hold, until enough of them have answered.

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use spinetail_protocol::Timestamp;
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;

use crate::placement::Placement;
use crate::replies::majority;
use crate::{Error, Freshness, Replies, Reply};

/// One kind of read.
pub(crate) trait ReplicaQuery {
    /// What a replica holds, which may be nothing.
    type Finding;

    /// `asked_before` is the number of devices asked before this one. A reply that is neither a
    /// success nor a 404 gives no finding.
    async fn ask(
        &self,
        position: usize,
        asked_before: usize,
    ) -> Result<(Reply, Option<Self::Finding>), NetError>;

    /// Whether these findings show something to read.
    fn is_answered(&self, findings: &[(usize, Self::Finding)]) -> bool;

    /// When the name was last deleted, if these findings tell.
    fn deletion(&self, findings: &[(usize, Self::Finding)]) -> Option<Timestamp>;
}

pub(crate) struct QuorumRead<'a, F> {
    /// Each with its device's position.
    pub findings: Vec<(usize, F)>,
    pub replies: Replies,
    placement: &'a Placement,
    freshness: Freshness,
}

impl<'a, F> QuorumRead<'a, F> {
    /// Asks at least `width` of the `primaries`, in the given order but with suspects last, and
    /// then handoffs if needed. Each time the client's patience runs out, it asks one more device.
    pub(crate) async fn take(
        placement: &'a Placement,
        freshness: Freshness,
        mut primaries: Vec<usize>,
        width: usize,
        query: &impl ReplicaQuery<Finding = F>,
    ) -> Self {
        let replies = Replies::new(placement.replicas());
        let mut quorum_read = Self { findings: Vec::new(), replies, placement, freshness };
        let client = &placement.client;
        primaries.sort_by_key(|&position| placement.is_suspect(position));
        let handoffs = std::iter::once(()).flat_map(|()| placement.handoff_positions());
        let mut unasked = primaries.into_iter().chain(handoffs).enumerate().peekable();
        let at_first = match freshness {
            Freshness::Newest => usize::MAX,
            _ if client.every_primary => placement.replicas(),
            _ => width.min(placement.replicas()),
        };
        let mut running = FuturesUnordered::new();
        let mut awaited = Vec::new();
        let mut asked = 0;
        let mut delays = 0;
        loop {
            let wanted = quorum_read.wanted(query.is_answered(&quorum_read.findings));
            while (asked < at_first
                || (wanted > 0 && running.len() < wanted.saturating_add(delays)))
                && let Some((asked_before, position)) = unasked.next()
            {
                running.push(async move { (position, query.ask(position, asked_before).await) });
                awaited.push(position);
                asked += 1;
            }
            if wanted == 0 && delays > 0 && !client.every_primary {
                break;
            }
            match clock::timeout(client.patience, running.next()).await {
                Some(None) => break,
                Some(Some((position, outcome))) => {
                    awaited.retain(|&other| other != position);
                    quorum_read.note(position, outcome);
                }
                None if client.every_primary => {}
                None if unasked.peek().is_none() && quorum_read.can_do_without(&awaited, query) => {
                    break;
                }
                None => delays += 1,
            }
        }
        awaited
            .into_iter()
            .for_each(|position| quorum_read.note(position, Err(NetError::TimedOut)));
        quorum_read
    }

    /// Whether the read may end without the `awaited` devices. A 404 without a tombstone is not
    /// enough, since the slow device may be the one that has the name.
    fn can_do_without(&self, awaited: &[usize], query: &impl ReplicaQuery<Finding = F>) -> bool {
        self.has_majority()
            && (query.is_answered(&self.findings)
                || query.deletion(&self.findings).is_some()
                || awaited.iter().all(|&position| self.placement.is_suspect(position)))
    }

    /// How many requests should be under way.
    fn wanted(&self, is_answered: bool) -> usize {
        let needed = match self.freshness {
            Freshness::Any => 1,
            _ => majority(self.placement.replicas()),
        };
        match needed.saturating_sub(self.primaries_heard()) {
            0 if !is_answered => usize::MAX,
            _ if is_answered && self.freshness == Freshness::Any => 0,
            missing => missing,
        }
    }

    fn note(&mut self, position: usize, outcome: Result<(Reply, Option<F>), NetError>) {
        let outcome = outcome.map(|(reply, finding)| {
            self.findings.extend(finding.map(|finding| (position, finding)));
            reply
        });
        self.replies.push(self.placement.answer(position, outcome));
    }

    fn primaries_heard(&self) -> usize {
        self.findings.iter().filter(|(position, _)| *position < self.placement.replicas()).count()
    }

    fn has_majority(&self) -> bool {
        self.primaries_heard() >= majority(self.placement.replicas())
    }

    /// Whether enough replicas have answered for what they hold to be returned.
    pub(crate) fn is_fresh_enough(&self) -> bool {
        self.freshness != Freshness::Newest || self.has_majority()
    }

    /// The error for a read that found nothing to return.
    pub(crate) fn into_error(self, deleted: Option<Timestamp>) -> Error {
        if self.has_majority() {
            Error::NotFound { deleted, replies: self.replies }
        } else {
            self.replies.into_error()
        }
    }
}
