//! What clients have written, and from that alone, what the cluster may show.
//!
//! The newest timestamp wins. A write that was not acknowledged may take effect at any time, or never.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use spinetail_protocol::{Deadline, Timestamp};

use crate::data_loss::DataLossFaults;
use crate::layout::{Policy, REPLICAS};

/// More than a sound clock is ever off.
const CLOCK_MARGIN: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
pub(crate) enum Operation {
    Put(Bytes),
    Post,
    Delete,
}

#[derive(Clone, Debug)]
pub(crate) struct Ack {
    pub at: Timestamp,
    /// The hosts that took the write.
    pub primaries: Vec<usize>,
    pub handoffs: Vec<usize>,
}

impl Ack {
    pub(crate) fn servers(&self) -> usize {
        self.primaries.len() + self.handoffs.len()
    }
}

#[derive(Clone)]
pub(crate) struct Write {
    pub at: Timestamp,
    pub operation: Operation,
    pub deadline: Option<Deadline>,
    pub ack: Option<Ack>,
}

impl Write {
    pub(crate) fn is_put(&self) -> bool {
        matches!(self.operation, Operation::Put(_))
    }
}

impl fmt::Debug for Write {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.operation {
            Operation::Put(body) => write!(f, "PUT of {} bytes", body.len()),
            Operation::Post => f.write_str("POST"),
            Operation::Delete => f.write_str("DELETE"),
        }?;
        write!(f, " at {}", self.at)?;
        self.deadline.iter().try_for_each(|deadline| write!(f, " until {deadline}"))?;
        self.ack.iter().try_for_each(|Ack { at, primaries, handoffs }| {
            write!(f, ", acknowledged at {at} by primaries {primaries:?} and handoffs {handoffs:?}")
        })
    }
}

/// A purge or a creation of a container.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Event {
    pub at: Timestamp,
    pub acked_at: Option<Timestamp>,
}

pub(crate) struct Container {
    pub name: String,
    pub policy: Policy,
    pub creations: Vec<Event>,
    /// The deletion of its account counts as one.
    pub purges: Vec<Event>,
}

impl Container {
    /// `None` if either answer is allowed.
    pub(crate) fn exists(&self) -> Option<bool> {
        let outlasts = |events: &[Event], others: &[Event]| {
            let mut acked = events.iter().filter(|event| event.acked_at.is_some());
            acked.any(|event| others.iter().all(|other| other.at < event.at))
        };
        let exists = outlasts(&self.creations, &self.purges);
        (exists || outlasts(&self.purges, &self.creations)).then_some(exists)
    }

    /// A purge also takes what is written after it, until there is a successor.
    fn may_purge(&self, written: Timestamp) -> bool {
        let has_successor = |purge: &Event| {
            let mut later = self.creations.iter().filter(|creation| creation.at > purge.at);
            later.any(|creation| creation.acked_at.is_some_and(|acked| acked < written))
        };
        !self.purges.iter().all(has_successor)
    }

    fn has_purged(&self, written: Timestamp) -> bool {
        self.purges.iter().any(|purge| purge.acked_at.is_some() && purge.at >= written)
    }
}

pub(crate) struct Object {
    pub container: usize,
    pub name: String,
    /// In the order of their timestamps.
    pub writes: Vec<Write>,
}

/// The timestamps of an object's data and of its metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version {
    pub written: Timestamp,
    pub updated: Timestamp,
}

/// Where and when an object is seen, which decides the writes that must show.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum View {
    /// A read amid faults, which began at this time and heard from a majority of the primaries.
    Majority(Timestamp),
    Healed,
    HealedListing,
}

#[derive(Default)]
pub(crate) struct Model {
    pub containers: Vec<Container>,
    pub objects: Vec<Object>,
    pub data_loss: DataLossFaults,
    pub is_account_deleted: bool,
}

impl Model {
    pub(crate) fn history(&self, object: usize) -> History<'_> {
        let object = &self.objects[object];
        History { model: self, container: &self.containers[object.container], object }
    }

    /// Whether a device may have told the account of a creation or a purge that failed, and then
    /// have lost the only record of it.
    pub(crate) fn may_have_misreported(&self, container: &Container) -> bool {
        let events = || container.creations.iter().chain(&container.purges);
        let last_acked = events().filter(|it| it.acked_at.is_some()).map(|it| it.at).max();
        events().any(|it| Some(it.at) > last_acked && self.data_loss.damaged_host(it.at).is_some())
    }

    /// No request is under way, and `latest` is the container's last retirement on any device. So
    /// that purge must take effect, even if it failed, and a later one that failed never will.
    pub(crate) fn settle_purges(&mut self, container: usize, latest: Timestamp, now: Timestamp) {
        self.containers[container].purges.retain_mut(|purge| {
            if purge.at == latest {
                purge.acked_at.get_or_insert(now);
            }
            // A device may have collected some objects before it lost the retirement.
            purge.acked_at.is_some()
                || purge.at < latest
                || self.data_loss.damaged_host(purge.at).is_some()
        });
    }
}

#[derive(Clone, Copy)]
pub(crate) struct History<'a> {
    model: &'a Model,
    pub container: &'a Container,
    pub object: &'a Object,
}

impl<'a> History<'a> {
    fn writes(self) -> impl DoubleEndedIterator<Item = &'a Write> {
        self.object.writes.iter()
    }

    pub(crate) fn write_at(self, at: Timestamp) -> Option<&'a Write> {
        self.writes().find(|write| write.at == at)
    }

    pub(crate) fn body(self, written: Timestamp) -> Option<&'a Bytes> {
        let Operation::Put(body) = &self.write_at(written)?.operation else { return None };
        Some(body)
    }

    /// The primaries that took `write`, and that have since kept their data and their ring position.
    pub(crate) fn intact_primaries(self, write: &Write) -> impl Iterator<Item = usize> {
        let primaries = write.ack.iter().flat_map(|ack| ack.primaries.iter().copied());
        primaries.filter(move |&host| self.model.data_loss.is_intact(host, write.at))
    }

    /// How many copies of `write` there must be, wherever repair has moved them.
    pub(crate) fn required_copies(self, write: &Write) -> usize {
        let lost = usize::from(self.model.data_loss.damaged_host(write.at).is_some());
        let servers = write.ack.as_ref().map_or(0, Ack::servers);
        servers.saturating_sub(lost).max(self.intact_primaries(write).count())
    }

    /// Whether every majority of the primaries has had `write` since before `time`. One that
    /// handoffs took, or that a lost device or a new ring has thinned out, may be out of their sight.
    fn is_known_by(self, write: &Write, time: Timestamp) -> bool {
        let quorum = self.container.policy.replicas().div_ceil(2);
        self.intact_primaries(write).count() >= quorum
            && write.ack.as_ref().is_some_and(|ack| ack.at < time)
    }

    /// Each of a container's replicas is told by one object server. Where only two are told, one
    /// device can hold both its own pending update and the row from the other server.
    fn is_row_safe(self, write: &Write) -> bool {
        let Some(ack) = &write.ack else { return false };
        let Some(damaged_host) = self.model.data_loss.damaged_host(write.at) else { return true };
        let told = ack.servers().saturating_sub(self.container.policy.replicas() - REPLICAS);
        let has_taken =
            ack.primaries.contains(&damaged_host) || ack.handoffs.contains(&damaged_host);
        told > 1 + usize::from(has_taken)
    }

    fn must_show(self, write: &Write, view: View) -> bool {
        match view {
            View::Majority(began) => self.is_known_by(write, began),
            View::Healed => write.ack.is_some(),
            View::HealedListing => self.is_row_safe(write),
        }
    }

    /// The newest PUT or DELETE that must show.
    pub(crate) fn newest_required(self, view: View) -> Option<&'a Write> {
        self.writes()
            .rfind(|write| write.operation != Operation::Post && self.must_show(write, view))
    }

    /// The newest POST that was acknowledged, unless a PUT or DELETE has replaced it.
    pub(crate) fn last_post(self) -> Option<&'a Write> {
        self.writes()
            .rfind(|write| write.ack.is_some())
            .filter(|write| write.operation == Operation::Post)
    }

    /// Whether the container must have heard of every write that still matters.
    pub(crate) fn must_be_listed_correctly(self) -> bool {
        let newest_required =
            self.newest_required(View::HealedListing).map_or(Timestamp::ZERO, |write| write.at);
        self.writes()
            .filter(|write| write.at > newest_required)
            .all(|write| self.is_row_safe(write))
    }

    /// Whether some deadline may have taken the data that was written at `written`.
    fn may_have_expired(self, written: Timestamp, view: View, now: Timestamp) -> bool {
        self.writes().any(|write| {
            let Some(deadline) = write.deadline.map(Deadline::timestamp) else { return false };
            let earliest = deadline.minus(CLOCK_MARGIN);
            let mut later =
                self.writes().filter(|it| it.at > write.at && it.operation != Operation::Delete);
            // Until it has healed, a replica that missed the rescue hides all but a newer PUT.
            let may_hide = matches!(view, View::Majority(_)) && write.at >= written;
            let is_rescued = !may_hide && later.any(|it| self.is_known_by(it, earliest));
            earliest <= now && deadline >= written && !is_rescued
        })
    }

    /// The promise that is broken if `view` shows `seen` at `now`.
    pub(crate) fn violation(
        self,
        seen: Option<Version>,
        view: View,
        now: Timestamp,
    ) -> Option<&'static str> {
        match seen {
            Some(version) => self.violation_if_present(version, view, now),
            None => self.violation_if_absent(view, now),
        }
    }

    fn violation_if_absent(self, view: View, now: Timestamp) -> Option<&'static str> {
        let written = self.newest_required(view).filter(|write| write.is_put())?.at;
        let may_be_gone =
            self.writes().any(|write| write.operation == Operation::Delete && write.at > written)
                || self.container.may_purge(written)
                || self.may_have_expired(written, view, now);
        (!may_be_gone).then_some("an acknowledged PUT is lost, or was reaped unexpired")
    }

    fn violation_if_present(
        self,
        seen: Version,
        view: View,
        now: Timestamp,
    ) -> Option<&'static str> {
        let update = self.write_at(seen.updated).filter(|update| {
            let is_later_post = update.operation == Operation::Post && seen.updated > seen.written;
            self.body(seen.written).is_some() && (is_later_post || seen.updated == seen.written)
        });
        let Some(update) = update else { return Some("it shows what was never written") };
        // A primary that missed the PUT keeps a POST with older data, until replication joins the two.
        let has_landed_on_data = |post: &Write, put: &Write| {
            put.ack.as_ref().is_some_and(|ack| ack.at < post.at)
                && self
                    .intact_primaries(post)
                    .all(|host| self.intact_primaries(put).any(|it| it == host))
        };
        let may_lack = |write: &Write| {
            write.operation == Operation::Post
                && matches!(view, View::Majority(_))
                && !self.write_at(seen.written).is_some_and(|put| has_landed_on_data(write, put))
        };
        let mut newer =
            self.writes().filter(|write| self.must_show(write, view) && !may_lack(write));
        let missed = newer.rfind(|it| {
            it.at > if it.operation == Operation::Post { seen.updated } else { seen.written }
        });
        let (began, is_collected) = match view {
            View::Majority(began) => (began, false),
            View::Healed => (now, self.must_be_listed_correctly()),
            View::HealedListing => (now, true),
        };
        match missed.map(|write| &write.operation) {
            Some(Operation::Put(_)) => Some("an acknowledged PUT is lost to an older one"),
            Some(Operation::Post) => Some("an acknowledged POST is lost"),
            Some(Operation::Delete) => Some("a deleted object has returned"),
            None if update.deadline.is_some_and(|deadline| deadline.has_passed(began)) => {
                Some("an expired object is still there")
            }
            None if is_collected && self.container.has_purged(seen.written) => {
                Some("a purged object is still there")
            }
            None => None,
        }
    }

    /// `what` is wrong with the object, and all that bears on that.
    pub(crate) fn explain(self, what: impl fmt::Display) -> String {
        let Container { name, policy, purges, creations } = self.container;
        let mut text = format!("{name}/{}: {what}", self.object.name);
        text += &format!("\n    {policy:?}; {:?}", self.model.data_loss);
        text.extend(self.writes().map(|write| format!("\n    {write:?}")));
        text.extend(purges.iter().map(|purge| format!("\n    purge: {purge:?}")));
        text.extend(creations.iter().map(|creation| format!("\n    creation: {creation:?}")));
        text
    }
}

mod tests {
    use spinetail_protocol::PolicyIndex;

    use super::*;

    const LOST: Option<&str> = Some("an acknowledged PUT is lost, or was reaped unexpired");

    /// The writes of `script` come at 10, 20 and so on: `p`ut, put that `e`xpires at 50, p`o`st,
    /// `d`elete or purge (`x`). Capitals are acknowledged, by hosts 1 and 2.
    fn model(script: &str) -> Model {
        let at = Timestamp::from_secs;
        let mut writes = Vec::new();
        let mut purges = Vec::new();
        for (letter, at) in script.chars().zip((1..).map(|step| at(step * 10))) {
            let acked_at = letter.is_uppercase().then_some(at);
            let ack = acked_at.map(|at| Ack { at, primaries: vec![1, 2], handoffs: Vec::new() });
            let write = |operation, deadline| Write { at, operation, deadline, ack };
            match letter.to_ascii_lowercase() {
                'p' => writes.push(write(Operation::Put(Bytes::new()), None)),
                'e' => {
                    writes.push(write(Operation::Put(Bytes::new()), Some(Deadline::from_secs(50))))
                }
                'o' => writes.push(write(Operation::Post, None)),
                'd' => writes.push(write(Operation::Delete, None)),
                _ => purges.push(Event { at, acked_at }),
            }
        }
        let policy = Policy { index: PolicyIndex(0), is_coded: false, is_packed: false };
        Model {
            containers: vec![Container { name: "c".into(), policy, creations: Vec::new(), purges }],
            objects: vec![Object { container: 0, name: "o".into(), writes }],
            ..Model::default()
        }
    }

    /// The fault, at 100, of a healed object that shows the writes at `seen`.
    fn violation_in(model: &Model, seen: Option<(u64, u64)>) -> Option<&'static str> {
        let at = Timestamp::from_secs;
        let version = |(written, updated)| Version { written: at(written), updated: at(updated) };
        model.history(0).violation(seen.map(version), View::Healed, at(100))
    }

    fn violation(script: &str, seen: Option<(u64, u64)>) -> Option<&'static str> {
        violation_in(&model(script), seen)
    }

    #[test]
    fn acknowledged_writes_must_show_and_others_may() {
        assert_eq!(violation("P", None), LOST);
        assert_eq!(
            violation("PP", Some((10, 10))),
            Some("an acknowledged PUT is lost to an older one")
        );
        assert_eq!(violation("PO", Some((10, 10))), Some("an acknowledged POST is lost"));
        assert_eq!(violation("P", Some((20, 20))), Some("it shows what was never written"));
        assert_eq!(
            [(10, 10), (20, 20), (10, 30)].map(|seen| violation("Ppo", Some(seen))),
            [None; 3]
        );
        assert_eq!(["p", "Pd", "Px", "E"].map(|script| violation(script, None)), [None; 4]);
    }

    #[test]
    fn what_is_gone_must_stay_gone() {
        assert_eq!(violation("PD", Some((10, 10))), Some("a deleted object has returned"));
        assert_eq!(violation("E", Some((10, 10))), Some("an expired object is still there"));
        assert_eq!(violation("PX", Some((10, 10))), Some("a purged object is still there"));
    }

    #[test]
    fn a_deadline_that_was_replaced_in_time_takes_nothing() {
        assert_eq!(["EO", "EP", "Eo"].map(|script| violation(script, None)), [LOST, LOST, None]);
    }

    #[test]
    fn a_wiped_disk_excuses_only_a_rescue_that_it_held() {
        let violation = |(host, secs)| {
            let mut model = model("EO");
            model.data_loss.wipe(host, Timestamp::from_secs(secs));
            violation_in(&model, None)
        };
        assert_eq!([(1, 30), (1, 15), (3, 30)].map(violation), [None, LOST, LOST]);
    }

    #[test]
    fn a_failed_purge_takes_all_or_nothing() {
        let violation = |latest, seen| {
            let mut model = model("Px");
            model.settle_purges(0, Timestamp::from_secs(latest), Timestamp::from_secs(90));
            violation_in(&model, seen)
        };
        assert_eq!(violation(0, None), LOST);
        assert_eq!(violation(20, Some((10, 10))), Some("a purged object is still there"));
    }
}
