//! Each server's own reply to an operation, and what they add up to.

use std::fmt;

use spinetail_protocol::{Endpoint, Status};
use spinetail_runtime::net::NetError;

use crate::Reply;

/// How many of `replicas` a write needs: half, rounded up, as in Swift.
pub(crate) fn quorum(replicas: usize) -> usize {
    replicas.div_ceil(2)
}

/// The smallest number of `replicas` that overlaps every write quorum.
pub(crate) fn majority(replicas: usize) -> usize {
    replicas / 2 + 1
}

/// The error for a reply that is malformed, or that contradicts the request.
pub(crate) fn bad_reply(reason: &'static str) -> NetError {
    Status::INTERNAL_ERROR.because(reason).into()
}

/// What one device said, or why it said nothing.
#[derive(Debug)]
pub struct Answer {
    /// The address that was asked.
    pub server: Endpoint,
    /// The device's name.
    pub device: String,
    /// Its position among the primaries. `None` for a handoff.
    pub primary: Option<usize>,
    /// The reply. If the operation finished without waiting for this server, it is a timeout.
    pub outcome: Result<Reply, NetError>,
}

impl Answer {
    /// `None` if the device did not answer.
    pub fn status(&self) -> Option<Status> {
        self.outcome.as_ref().ok().map(|reply| reply.status)
    }
}

/// The answers of all devices that were asked. Displays those that did not succeed.
#[derive(Debug)]
pub struct Replies {
    pub(crate) primaries: usize,
    answers: Vec<Answer>,
}

impl Replies {
    pub(crate) fn new(primaries: usize) -> Self {
        Self { primaries, answers: Vec::new() }
    }

    pub(crate) fn push(&mut self, answer: Answer) {
        self.answers.push(answer);
    }

    /// In the order of their arrival.
    pub fn answers(&self) -> &[Answer] {
        &self.answers
    }

    /// Whether every primary gave a reply that `confirms` accepts. One that was out of reach, or
    /// was not asked, confirms nothing.
    pub fn every_primary(&self, confirms: impl Fn(&Reply) -> bool) -> bool {
        self.count_primaries(confirms) == self.primaries
    }

    pub(crate) fn count_primaries(&self, counts: impl Fn(&Reply) -> bool) -> usize {
        let primaries = self.answers.iter().filter(|answer| answer.primary.is_some());
        primaries.filter(|answer| answer.outcome.as_ref().is_ok_and(&counts)).count()
    }

    pub(crate) fn received(&self) -> impl Iterator<Item = &Reply> {
        self.answers.iter().filter_map(|answer| answer.outcome.as_ref().ok())
    }

    pub(crate) fn count(&self, counts: impl Fn(Status) -> bool) -> usize {
        self.received().filter(|reply| counts(reply.status)).count()
    }

    pub(crate) fn count_of(&self, status: Status) -> usize {
        self.count(|found| found == status)
    }

    pub(crate) fn successes(&self) -> usize {
        self.count(Status::is_success)
    }

    /// Whether a quorum has succeeded, or a quorum has refused.
    pub(crate) fn is_decided(&self) -> bool {
        self.successes().max(self.count(is_refusal)) >= quorum(self.primaries)
    }
}

pub(crate) fn is_refusal(status: Status) -> bool {
    (300..500).contains(&status.0)
}

pub(crate) fn tells_of_deleted_account(reply: &Reply) -> bool {
    reply.headers.get("X-Account-Status").is_some_and(|text| text.eq_ignore_ascii_case(b"deleted"))
}

impl fmt::Display for Replies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for Answer { server, device, outcome, .. } in &self.answers {
            match outcome {
                Ok(reply) if reply.status.0 < 300 => continue,
                Ok(reply) => write!(f, "{separator}{server}/{device}: {}", reply.status)?,
                Err(error) => write!(f, "{separator}{server}/{device}: {error}")?,
            }
            separator = "; ";
        }
        if separator.is_empty() { f.write_str("none of them failed") } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Headers;

    use super::*;
    use crate::Error;

    const DOWN: u16 = 0;
    const SILENT: u16 = 1;

    fn replies(primaries: &[u16], handoffs: &[u16]) -> Replies {
        let answer = |(at, &status): (usize, &u16)| Answer {
            server: "127.0.0.1:1".parse().unwrap(),
            device: format!("d{at}"),
            primary: (at < primaries.len()).then_some(at),
            outcome: match status {
                DOWN => Err(NetError::Closed),
                SILENT => Err(NetError::TimedOut),
                _ => Ok(Reply { status: Status(status), headers: Headers::new(), body: "".into() }),
            },
        };
        let answers = primaries.iter().chain(handoffs).enumerate().map(answer).collect();
        Replies { primaries: primaries.len(), answers }
    }

    fn kind(verdict: Result<Replies, Error>) -> String {
        format!("{:?}", verdict.map(drop)).split(['(', ' ']).take(2).collect()
    }

    #[test]
    fn a_write_needs_half_of_the_replicas() {
        for (primaries, handoffs, expected) in [
            (&[201, 202, DOWN][..], &[][..], "Ok"),
            (&[201, DOWN, 507], &[201], "Ok"),
            (&[202, 202, 202, DOWN, DOWN, DOWN], &[], "Ok"),
            (&[201, DOWN, 507], &[], "ErrNoQuorum"),
            (&[201, DOWN, SILENT], &[], "ErrTimedOut"),
            (&[204, 404, 409], &[], "ErrConflict"),
            (&[400, 400, 404], &[], "ErrRefused"),
            (&[404, 404, DOWN], &[404], "ErrNotFound"),
            (&[404, DOWN, DOWN], &[404, 404], "ErrNoQuorum"),
            (&[202, 404, 404], &[404], "ErrNoQuorum"),
        ] {
            assert_eq!(kind(replies(primaries, handoffs).verdict()), expected, "{primaries:?}");
        }
    }

    #[test]
    fn a_delete_counts_tombstones_wherever_they_are() {
        for (primaries, handoffs, expected) in [
            (&[204, 404, DOWN][..], &[][..], "Ok"),
            (&[204, 204, 409], &[], "Ok"),
            (&[404, DOWN, DOWN], &[404, 404], "Ok"),
            (&[404, 404, DOWN], &[404], "ErrNotFound"),
            (&[404, 404, 409], &[], "ErrConflict"),
            (&[404, 412, 412], &[], "ErrRefused"),
            (&[204, DOWN, DOWN], &[], "ErrNoQuorum"),
        ] {
            let verdict = replies(primaries, handoffs).deletion_verdict();
            assert_eq!(kind(verdict), expected, "{primaries:?}");
        }
    }

    #[test]
    fn a_handoff_confirms_nothing_for_a_primary() {
        let confirms = |reply: &Reply| reply.status.is_success();
        assert!(replies(&[204, 204, 204], &[]).every_primary(confirms));
        assert!(!replies(&[204, 204, DOWN], &[204]).every_primary(confirms));
    }
}
