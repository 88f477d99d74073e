//! Reading an account or a container from the best of its replicas.

use spinetail_protocol::http::Method;
use spinetail_protocol::{Headers, Status, Timestamp, header};
use spinetail_runtime::net::NetError;

use crate::placement::Placement;
use crate::replies::tells_of_deleted_account;
use crate::survey::{Question, Survey};
use crate::{Error, Freshness, Replies, Reply};

pub(super) const OBJECT_COUNT: &str = "X-Container-Object-Count";

pub(super) fn put_timestamp(headers: &Headers) -> Option<Timestamp> {
    headers.parsed("X-Backend-Put-Timestamp").or_else(|| headers.parsed("X-Put-Timestamp"))
}

pub(super) struct Read<'a, T> {
    pub placement: &'a Placement,
    pub method: Method,
    pub query: &'a str,
    pub headers: &'a Headers,
    /// Makes sense of a successful reply.
    pub parse: fn(&Reply) -> Result<T, NetError>,
}

pub(super) enum State<T> {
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

impl<T> Read<'_, T> {
    pub(super) async fn best(&self, freshness: Freshness) -> Result<(T, Replies), Error> {
        let order = (0..self.placement.replicas()).collect();
        let mut survey = Survey::take(self.placement, freshness, order, 1, self).await;
        if survey.replies.received().any(tells_of_deleted_account) {
            return Err(Error::AccountDeleted(survey.replies));
        }
        let deleted = newest_deletion(&survey.findings);
        let best = live_replica(&survey.findings).filter(|_| survey.is_fresh_enough());
        match best.map(|at| survey.findings.swap_remove(at)) {
            Some((_, State::Live { content, .. })) => Ok((content, survey.replies)),
            _ => Err(survey.into_error(deleted)),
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
            Some(State::Live { content, .. }) => Ok(content),
            Some(State::Absent(deleted)) => Err(Error::NotFound { deleted, replies }),
            Some(State::Retired(at)) => Err(Error::NotFound { deleted: Some(at), replies }),
            None => Err(replies.into_shortfall()),
        }
    }
}

impl<T> Question for Read<'_, T> {
    type Finding = State<T>;

    async fn ask(&self, position: usize, _: usize) -> Result<(Reply, Option<State<T>>), NetError> {
        let reply = self.placement.request(position, self.method, self.query, self.headers).await?;
        let headers = &reply.headers;
        let state = if reply.status.is_success() {
            Some(State::Live {
                put: put_timestamp(headers).unwrap_or_default(),
                objects: headers.parsed(OBJECT_COUNT).unwrap_or(0),
                content: (self.parse)(&reply)?,
            })
        } else {
            let deleted = headers.parsed::<Timestamp>("X-Backend-Delete-Timestamp");
            let deleted = deleted.filter(|deleted| !deleted.is_zero());
            let retired = headers.parsed(header::RETIRED_AT).filter(|at| Some(*at) >= deleted);
            (reply.status == Status::NOT_FOUND)
                .then_some(retired.map_or(State::Absent(deleted), State::Retired))
        };
        Ok((reply, state))
    }

    fn is_answered(&self, findings: &[(usize, State<T>)]) -> bool {
        live_replica(findings).is_some()
    }

    fn deletion(&self, findings: &[(usize, State<T>)]) -> Option<Timestamp> {
        newest_deletion(findings)
    }
}

fn newest_deletion<T>(findings: &[(usize, State<T>)]) -> Option<Timestamp> {
    let deletion = |(_, state): &(usize, State<T>)| match state {
        State::Absent(deleted) => *deleted,
        State::Retired(at) => Some(*at),
        State::Live { .. } => None,
    };
    findings.iter().filter_map(deletion).max()
}

/// The index of the latest replica that would outlive a merge with the others: a deletion holds
/// only against a container that is older and empty, and a retirement against any older one.
fn live_replica<T>(findings: &[(usize, State<T>)]) -> Option<usize> {
    let deleted = newest_deletion(findings).unwrap_or_default();
    let is_retired =
        |put| findings.iter().any(|(_, it)| matches!(*it, State::Retired(at) if at >= put));
    let live = findings.iter().enumerate().filter_map(|(at, (_, state))| match *state {
        State::Live { put, objects, .. } if (put >= deleted || objects > 0) && !is_retired(put) => {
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
            let live = State::Live { put: Timestamp::from_secs(put), objects, content: () };
            live_replica(&[(0, State::Absent(Some(Timestamp::from_secs(2)))), (1, live)])
        };
        assert_eq!([against(1, 0), against(1, 7), against(3, 0)], [None, Some(1), Some(1)]);
    }
}
