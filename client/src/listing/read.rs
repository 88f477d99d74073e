//! Reading an account or a container from the best of its replicas.

use spinetail_protocol::http::Method;
use spinetail_protocol::{Headers, Status, Timestamp, header};
use spinetail_runtime::net::NetError;

use crate::placement::Placement;
use crate::quorum_read::{QuorumRead, ReplicaQuery};
use crate::replies::tells_of_deleted_account;
use crate::{Error, Freshness, Replies, Reply};

pub(super) const OBJECT_COUNT: &str = "X-Container-Object-Count";

pub(super) fn put_timestamp(headers: &Headers) -> Option<Timestamp> {
    headers.parsed("X-Backend-Put-Timestamp").or_else(|| headers.parsed("X-Put-Timestamp"))
}

pub(super) struct ListingRead<'a, T> {
    pub placement: &'a Placement,
    pub method: Method,
    pub query: &'a str,
    pub headers: &'a Headers,
    /// Parses a successful reply.
    pub parse: fn(&Reply) -> Result<T, NetError>,
}

pub(super) enum ListingState<T> {
    /// With the time of its deletion, if it ever existed.
    Absent(Option<Timestamp>),
    /// It was purged at that time, whatever it held.
    Retired(Timestamp),
    Live {
        put: Timestamp,
        objects: u64,
        content: T,
    },
}

impl<T> ListingRead<'_, T> {
    pub(super) async fn best(&self, freshness: Freshness) -> Result<(T, Replies), Error> {
        let order = (0..self.placement.replicas()).collect();
        let mut quorum_read = QuorumRead::take(self.placement, freshness, order, 1, self).await;
        if quorum_read.replies.received().any(tells_of_deleted_account) {
            return Err(Error::AccountDeleted(quorum_read.replies));
        }
        let deleted = newest_deletion(&quorum_read.findings);
        let best = live_replica(&quorum_read.findings).filter(|_| quorum_read.is_fresh_enough());
        match best.map(|at| quorum_read.findings.swap_remove(at)) {
            Some((_, ListingState::Live { content, .. })) => Ok((content, quorum_read.replies)),
            _ => Err(quorum_read.into_error(deleted)),
        }
    }

    /// One primary's own view.
    pub(super) async fn of_primary(&self, primary: usize) -> Result<T, Error> {
        if primary >= self.placement.replicas() {
            return Err(Error::Invalid(format!("the ring has no replica {primary}")));
        }
        let (outcome, state) = match self.ask(primary, 0).await {
            Ok((reply, state)) => (Ok(reply), state),
            Err(error) => (Err(error), None),
        };
        let mut replies = Replies::new(self.placement.replicas());
        replies.push(self.placement.answer(primary, outcome));
        match state {
            Some(ListingState::Live { content, .. }) => Ok(content),
            Some(ListingState::Absent(deleted)) => Err(Error::NotFound { deleted, replies }),
            Some(ListingState::Retired(at)) => Err(Error::NotFound { deleted: Some(at), replies }),
            None => Err(replies.into_no_quorum()),
        }
    }
}

impl<T> ReplicaQuery for ListingRead<'_, T> {
    type Finding = ListingState<T>;

    async fn ask(
        &self,
        position: usize,
        _: usize,
    ) -> Result<(Reply, Option<ListingState<T>>), NetError> {
        let reply = self.placement.request(position, self.method, self.query, self.headers).await?;
        let headers = &reply.headers;
        let state = if reply.status.is_success() {
            Some(ListingState::Live {
                put: put_timestamp(headers).unwrap_or_default(),
                objects: headers.parsed(OBJECT_COUNT).unwrap_or(0),
                content: (self.parse)(&reply)?,
            })
        } else {
            let deleted = headers.parsed::<Timestamp>("X-Backend-Delete-Timestamp");
            let deleted = deleted.filter(|deleted| !deleted.is_zero());
            let retired = headers.parsed(header::RETIRED_AT).filter(|at| Some(*at) >= deleted);
            (reply.status == Status::NOT_FOUND)
                .then_some(retired.map_or(ListingState::Absent(deleted), ListingState::Retired))
        };
        Ok((reply, state))
    }

    fn is_answered(&self, findings: &[(usize, ListingState<T>)]) -> bool {
        live_replica(findings).is_some()
    }

    fn deletion(&self, findings: &[(usize, ListingState<T>)]) -> Option<Timestamp> {
        newest_deletion(findings)
    }
}

fn newest_deletion<T>(findings: &[(usize, ListingState<T>)]) -> Option<Timestamp> {
    let deletion = |(_, state): &(usize, ListingState<T>)| match state {
        ListingState::Absent(deleted) => *deleted,
        ListingState::Retired(at) => Some(*at),
        ListingState::Live { .. } => None,
    };
    findings.iter().filter_map(deletion).max()
}

/// The index of the newest replica that would still be live after a merge with the others. A
/// deletion beats a container only if that is older and empty. A retirement beats any older one.
fn live_replica<T>(findings: &[(usize, ListingState<T>)]) -> Option<usize> {
    let deleted = newest_deletion(findings).unwrap_or_default();
    let is_retired =
        |put| findings.iter().any(|(_, it)| matches!(*it, ListingState::Retired(at) if at >= put));
    let live = findings.iter().enumerate().filter_map(|(at, (_, state))| match *state {
        ListingState::Live { put, objects, .. }
            if (put >= deleted || objects > 0) && !is_retired(put) =>
        {
            Some((put, objects, at))
        }
        _ => None,
    });
    live.max().map(|(_, _, at)| at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deletion_holds_only_against_an_older_empty_replica() {
        let against = |put, objects| {
            let live = ListingState::Live { put: Timestamp::from_secs(put), objects, content: () };
            live_replica(&[(0, ListingState::Absent(Some(Timestamp::from_secs(2)))), (1, live)])
        };
        assert_eq!([against(1, 0), against(1, 7), against(3, 0)], [None, Some(1), Some(1)]);
    }
}
