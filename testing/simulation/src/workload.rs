//! The clients' requests. Each write goes in the model, and each read is checked against it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use spinetail_client::internal::{ListingName, Replicas, RetiredInstance, retire};
use spinetail_client::{Answer, Change, Client, Download, Error, Extent, Replies};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Deadline, Status, Timestamp, header};
use spinetail_runtime::{clock, spawn};
use spinetail_simulator::{random, record};

use crate::cluster::wait_until;
use crate::layout::{self, NODES, Policy};
use crate::model::{Ack, Container, Event, Model, Object, Operation, Version, View, Write};
use crate::verdict::violation;

pub(crate) const ACCOUNT: &str = "AUTH_test";
pub(crate) const CONTAINERS: [&str; 2] = ["a", "b"];
/// Each PUT and POST gives this its own timestamp.
pub(crate) const STAMP: &str = "X-Object-Meta-Stamp";
/// A PUT's content type ends in its timestamp, so that a listing tells which it shows.
pub(crate) const TYPE_PREFIX: &str = "written/";
/// Beyond any fault phase and its healing, but not beyond a clock that is wrong.
const DISTANT_DEADLINE_SECS: u64 = 86_400;

pub(crate) struct Workload {
    pub model: RefCell<Model>,
    client: Client,
    /// The model's objects after so many are written only once.
    changing_objects: usize,
    deadline_odds: u64,
    last_stamp: Cell<Timestamp>,
    requests_under_way: Cell<usize>,
}

fn body() -> Bytes {
    // In a packed policy, cores write the two longest classes by themselves. The last is streamed.
    let lengths = [
        (10, (0, 1)),
        (200, (1, 3000)),
        (20, (3000, 70_000)),
        (6, (66_000, 200_000)),
        (1, (520_000, 600_000)),
    ];
    let (shortest, longest) = random::weighted(&lengths);
    let mut body = vec![0; random::within(shortest..longest) as usize];
    random::fill(&mut body);
    body.into()
}

/// The answers that are a success or, if `or_absent`, a 404.
fn answers(replies: &Replies, or_absent: bool) -> impl Iterator<Item = &Answer> {
    let counts =
        move |status: Status| status.is_success() || (or_absent && status == Status::NOT_FOUND);
    replies.answers().iter().filter(move |answer| answer.status().is_some_and(counts))
}

/// The hosts of the primaries among `answers`, and those of the handoffs.
fn hosts<'a>(answers: impl Iterator<Item = &'a Answer>) -> (Vec<usize>, Vec<usize>) {
    let mut primaries = Vec::new();
    let mut handoffs = Vec::new();
    for answer in answers {
        let host =
            (1..=NODES).find(|&it| answer.server == layout::address(it, Tier::Object).into());
        let group = if answer.primary.is_some() { &mut primaries } else { &mut handoffs };
        group.push(host.unwrap());
    }
    (primaries, handoffs)
}

impl Workload {
    /// Makes the account and two containers.
    pub(crate) async fn new(client: &Client, policies: &[Policy]) -> Rc<Self> {
        let container = |(name, &policy): (&str, _)| Container {
            name: name.into(),
            policy,
            creations: Vec::new(),
            purges: Vec::new(),
        };
        let object = |number| Object {
            container: number % 2,
            name: format!("o{number}"),
            writes: Vec::new(),
        };
        let model = Model {
            containers: CONTAINERS
                .into_iter()
                .zip(policies.iter().cycle())
                .map(container)
                .collect(),
            objects: (0..random::within(2..9) as usize).map(object).collect(),
            ..Model::default()
        };
        let workload = Rc::new(Self {
            changing_objects: model.objects.len(),
            model: RefCell::new(model),
            client: client.clone(),
            deadline_odds: *random::pick(&[0, 2, 4]),
            last_stamp: Cell::new(Timestamp::ZERO),
            requests_under_way: Cell::new(0),
        });
        client.account(ACCOUNT).unwrap().put(Change::default()).await.unwrap();
        workload.create(0).await;
        workload.create(1).await;
        workload
    }

    /// Starts a request, and does not wait for it.
    pub(crate) fn begin(self: &Rc<Self>, request: impl AsyncFnOnce(&Self) + 'static) {
        let workload = self.clone();
        self.requests_under_way.update(|count| count + 1);
        spawn(async move {
            request(&workload).await;
            workload.requests_under_way.update(|count| count - 1);
        });
    }

    pub(crate) async fn requests_ended(&self) {
        wait_until("a client's request", || self.requests_under_way.get() == 0).await;
    }

    /// The time, but never the same twice.
    fn stamp(&self) -> Timestamp {
        self.last_stamp.update(|last| clock::now().max(last.plus(Duration::from_micros(10))));
        self.last_stamp.get()
    }

    fn object(&self, number: usize) -> spinetail_client::Object {
        let model = self.model.borrow();
        let object = &model.objects[number];
        let container = model.history(number).container;
        let parent = self.client.container(ACCOUNT, &container.name).unwrap();
        parent.object(&object.name, container.policy.index).unwrap()
    }

    pub(crate) fn any_object(&self) -> usize {
        random::index(self.changing_objects)
    }

    fn choose_write(&self, number: usize) -> Write {
        let is_put = self.model.borrow().objects[number]
            .writes
            .last()
            .is_none_or(|last| last.operation == Operation::Delete);
        let put_weight = if is_put { 20 } else { 3 };
        let at = self.stamp();
        let operations: [(_, fn() -> Operation); 3] = [
            (put_weight, || Operation::Put(body())),
            (3, || Operation::Post),
            (2, || Operation::Delete),
        ];
        let operation = random::weighted(&operations)();
        let deadline =
            (operation != Operation::Delete && random::one_in(self.deadline_odds)).then(|| {
                let lifetimes = [(3, random::within(1..12)), (1, DISTANT_DEADLINE_SECS)];
                Deadline::from_secs(at.secs() + random::weighted(&lifetimes))
            });
        Write { at, operation, deadline, ack: None }
    }

    pub(crate) async fn write(&self, number: usize) {
        self.send(number, self.choose_write(number)).await;
    }

    /// Adds an object to the first container, which nothing but a purge changes.
    pub(crate) async fn put_once(&self, name: &str) {
        let number = self.model.borrow().objects.len();
        let object = Object { container: 0, name: name.into(), writes: Vec::new() };
        self.model.borrow_mut().objects.push(object);
        let operation = Operation::Put(name.to_owned().into());
        self.send(number, Write { at: self.stamp(), operation, deadline: None, ack: None }).await;
    }

    async fn send(&self, number: usize, write: Write) {
        let object = self.object(number);
        let position = self.model.borrow().objects[number].writes.len();
        self.model.borrow_mut().objects[number].writes.push(write.clone());
        tracing::info!("o{number}: {write:?}");
        let mut change = Change::at(write.at).with(STAMP, write.at.to_string());
        change.headers.extend(write.deadline.map(|it| (header::DELETE_AT, it.to_string())));
        let (event, outcome) = match &write.operation {
            Operation::Put(body) => {
                let change =
                    change.with(header::CONTENT_TYPE, format!("{TYPE_PREFIX}{}", write.at));
                (
                    "acknowledged puts",
                    object.put_bytes(change, body.clone()).await.map(|it| it.replies),
                )
            }
            Operation::Post => ("acknowledged posts", object.post(change).await),
            Operation::Delete => match object.delete(Change::at(write.at)).await {
                Err(Error::NotFound { replies, .. }) => ("acknowledged deletes", Ok(replies)),
                outcome => ("acknowledged deletes", outcome),
            },
        };
        match outcome {
            Err(error) => tracing::info!("o{number}: the write at {} failed: {error}", write.at),
            Ok(replies) => {
                let (primaries, handoffs) =
                    hosts(answers(&replies, write.operation == Operation::Delete));
                let ack = Ack { at: clock::now(), primaries, handoffs };
                tracing::info!("o{number}: the write at {} is acknowledged; {replies}", write.at);
                record::count(event);
                self.model.borrow_mut().objects[number].writes[position].ack = Some(ack);
            }
        }
    }

    pub(crate) async fn read(&self, number: usize) {
        let start = random::below(2000);
        let extents = [Extent::Whole, Extent::Range(start..start + 1 + random::below(30_000))];
        let began = clock::now();
        let extent = random::pick(&extents).clone();
        match self.object(number).get(extent).await {
            Ok(download) => {
                let info = download.info();
                let version =
                    Version { written: info.data_timestamp, updated: info.meta_timestamp };
                self.check_read(number, Some(version), download.replies(), began);
                self.verify(number, download).await;
            }
            Err(Error::NotFound { replies, .. }) => self.check_read(number, None, &replies, began),
            Err(error) => self.note_failed_read(number, &error),
        }
    }

    fn fail(&self, number: usize, what: impl std::fmt::Display) -> ! {
        violation(self.model.borrow().history(number).explain(what))
    }

    fn check_read(
        &self,
        number: usize,
        seen: Option<Version>,
        replies: &Replies,
        began: Timestamp,
    ) {
        let model = self.model.borrow();
        let history = model.history(number);
        // A read that heard from no majority may be arbitrarily stale.
        let (primaries, _) = hosts(answers(replies, true));
        let has_majority = primaries.len() > history.container.policy.replicas() / 2;
        let view = View::Majority(if has_majority { began } else { Timestamp::ZERO });
        if let Some(fault) = history.violation(seen, view, clock::now()) {
            self.fail(number, format_args!("{fault}: a read at {began} saw {seen:?}"));
        }
    }

    /// Even a read that breaks off must give only right bytes.
    async fn verify(&self, number: usize, mut download: Download) {
        let info = download.info().clone();
        let range = download.range();
        let body = self.model.borrow().history(number).body(info.data_timestamp).unwrap().clone();
        if info.length != body.len() as u64
            || info.metadata.parsed(STAMP) != Some(info.meta_timestamp)
        {
            self.fail(number, format_args!("a read gave wrong metadata: {info:?}"));
        }
        let mut expected = &body[range.start as usize..range.end as usize];
        while let Some(piece) = download.next().await {
            match piece.map(|piece| expected.strip_prefix(&*piece)) {
                Ok(Some(rest)) => expected = rest,
                Ok(None) => self.fail(number, "a read gave wrong bytes"),
                Err(error) => return self.note_failed_read(number, &error),
            }
        }
        if !expected.is_empty() {
            self.fail(number, "a read ended early, as a success");
        }
        record::count("verified reads");
    }

    /// Servers must catch damage themselves, so it is a violation if the client has to.
    fn note_failed_read(&self, number: usize, error: &Error) {
        if let Error::Corrupt(_) = error {
            self.fail(number, format_args!("a server gave wrong bytes: {error}"));
        }
        tracing::info!("o{number}: a read failed: {error}");
    }

    /// Records one of a container's `events`, and whether `request` brings it about.
    async fn attempt(
        &self,
        number: usize,
        events: fn(&mut Container) -> &mut Vec<Event>,
        request: impl AsyncFnOnce(&str, Policy, Timestamp) -> Result<(), Error>,
    ) -> bool {
        let at = self.stamp();
        let (name, policy) = {
            let container = &mut self.model.borrow_mut().containers[number];
            events(container).push(Event { at, acked_at: None });
            (container.name.clone(), container.policy)
        };
        let outcome = request(&name, policy, at).await;
        tracing::info!("{name}: the request at {at} gave {outcome:?}");
        let container = &mut self.model.borrow_mut().containers[number];
        let event = events(container).iter_mut().find(|event| event.at == at).unwrap();
        event.acked_at = outcome.is_ok().then(clock::now);
        outcome.is_ok()
    }

    pub(crate) async fn create(&self, number: usize) {
        let create = async |name: &str, policy: Policy, at| {
            tracing::info!("{name}: PUT at {at}");
            let container = self.client.container(ACCOUNT, name)?;
            container.put(Some(policy.index), Change::at(at)).await.map(drop)
        };
        self.attempt(number, |container| &mut container.creations, create).await;
    }

    pub(crate) async fn purge(&self, number: usize) {
        let purge = async |name: &str, policy: Policy, at| {
            tracing::info!("{name}: purge at {at}");
            let instance = RetiredInstance { name: ListingName::new(ACCOUNT, name), at };
            retire(&self.client, &instance, policy.index).await
        };
        if self.attempt(number, |container| &mut container.purges, purge).await {
            record::count("acknowledged purges");
        }
    }

    /// Once the faults have ended, finds out what has become of the purges that failed.
    pub(crate) async fn settle_purges(&self) {
        let count = self.model.borrow().containers.len();
        for number in 0..count {
            let name = ListingName::new(ACCOUNT, &self.model.borrow().containers[number].name);
            let replicas = Replicas::of(&self.client, &name).unwrap();
            let primaries = replicas.states().await.all().unwrap_or_else(|what| violation(what));
            let states = primaries.into_iter().flatten().chain(replicas.states_on_handoffs().await);
            let latest = states.map(|it| it.history.instance).fold(Timestamp::ZERO, Timestamp::max);
            self.model.borrow_mut().settle_purges(number, latest, clock::now());
        }
    }

    /// No fault is active, so it must succeed.
    pub(crate) async fn delete_account(&self) {
        let at = self.stamp();
        tracing::info!("the account is deleted");
        if let Err(error) = self.client.account(ACCOUNT).unwrap().delete(Change::at(at)).await {
            violation(format_args!("the account can't be deleted: {error}"));
        }
        record::count("deleted accounts");
        let mut model = self.model.borrow_mut();
        let event = Event { at, acked_at: Some(clock::now()) };
        model.is_account_deleted = true;
        model.containers.iter_mut().for_each(|container| container.purges.push(event));
    }
}
