//! One write to all of a name's replicas.
//!
//! Each replica has a *writer*: a task that tries its primary, and then handoffs. The caller waits
//! for a quorum and a little longer. Slower writers finish in the background.

use std::cell::Cell;
use std::rc::Rc;

use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::{FutureExt, StreamExt};
use spinetail_protocol::Headers;
use spinetail_protocol::http::Method;
use spinetail_runtime::net::NetError;
use spinetail_runtime::{clock, spawn};

use crate::placement::Placement;
use crate::suspects::WritePermit;
use crate::{Answer, Replies, Reply};

/// How far a writer has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Asking,
    /// Its server wants the body.
    Ready,
    /// Its server has stored a fragment, and awaits the commit.
    Written,
    Done,
}

/// A writer sends a few of these for each device that it tries.
enum Event {
    Trying { writer: usize, position: usize },
    Reached { writer: usize, stage: Stage },
    Answered { writer: usize, answer: Answer },
}

pub(crate) struct ReplicaWriter {
    number: usize,
    pub placement: Rc<Placement>,
    /// The device that is being tried.
    pub position: usize,
    untried_primary: Option<usize>,
    handoffs_taken: Rc<Cell<usize>>,
    permit: Option<WritePermit>,
    events: UnboundedSender<Event>,
}

impl ReplicaWriter {
    /// Moves on to the primary, or else to a handoff that no other writer has. False if none is
    /// left.
    pub(crate) fn advance(&mut self) -> bool {
        while let Some(position) = self.untried_primary.take().or_else(|| self.take_handoff()) {
            let client = &self.placement.client;
            self.position = position;
            self.permit = client.pool.suspects.admit(self.placement.device(position));
            if self.permit.is_some() || client.every_primary {
                self.report(Event::Trying { writer: self.number, position });
                return true;
            }
            self.record(Err(NetError::TimedOut));
        }
        false
    }

    fn take_handoff(&self) -> Option<usize> {
        let taken = self.handoffs_taken.replace(self.handoffs_taken.get() + 1);
        self.placement.handoff_positions().nth(taken)
    }

    pub(crate) fn reach(&self, stage: Stage) {
        self.report(Event::Reached { writer: self.number, stage });
    }

    /// Reports the device's answer. Returns true if the answer is final, so that no handoff is
    /// needed.
    pub(crate) fn record(&self, outcome: Result<Reply, NetError>) -> bool {
        let is_final = outcome.as_ref().is_ok_and(|reply| reply.status.0 < 500);
        if is_final {
            self.placement.client.pool.suspects.clear(self.placement.device(self.position));
        }
        let answer = self.placement.answer(self.position, outcome);
        self.report(Event::Answered { writer: self.number, answer });
        is_final
    }

    fn report(&self, event: Event) {
        // The write may have finished without this writer.
        let _ = self.events.unbounded_send(event);
    }

    async fn request(mut self, method: Method, headers: Headers) {
        while self.advance() {
            if self.record(self.placement.request(self.position, method, "", &headers).await) {
                break;
            }
        }
    }
}

impl Drop for ReplicaWriter {
    fn drop(&mut self) {
        self.reach(Stage::Done);
    }
}

struct WriterProgress {
    stage: Stage,
    /// The device whose answer is due.
    awaited: Option<usize>,
    succeeded: bool,
}

pub(crate) struct QuorumWrite {
    pub replies: Replies,
    placement: Rc<Placement>,
    writers: Vec<WriterProgress>,
    handoffs_taken: Rc<Cell<usize>>,
    sender: UnboundedSender<Event>,
    events: UnboundedReceiver<Event>,
}

impl QuorumWrite {
    pub(crate) fn new(placement: Rc<Placement>) -> Self {
        let (sender, events) = unbounded();
        let idle = |_| WriterProgress { stage: Stage::Done, awaited: None, succeeded: false };
        Self {
            replies: Replies::new(placement.replicas()),
            writers: (0..placement.replicas()).map(idle).collect(),
            placement,
            handoffs_taken: Rc::default(),
            sender,
            events,
        }
    }

    /// Starts a write that has no body, with each writer's own `headers`.
    pub(crate) fn request(placement: Rc<Placement>, method: Method, headers: &[Headers]) -> Self {
        let mut write = Self::new(placement);
        for (number, headers) in headers.iter().enumerate() {
            spawn(write.writer(number).request(method, headers.clone()));
        }
        write
    }

    /// Repeats a request on handoffs, for each writer that has ended without success.
    pub(crate) fn request_of_handoffs(&mut self, method: Method, headers: &[Headers]) {
        for (number, headers) in headers.iter().enumerate() {
            if self.writers[number].stage == Stage::Done && !self.writers[number].succeeded {
                let mut writer = self.writer(number);
                writer.untried_primary = None;
                spawn(writer.request(method, headers.clone()));
            }
        }
    }

    pub(crate) fn writer(&mut self, number: usize) -> ReplicaWriter {
        self.writers[number].stage = Stage::Asking;
        ReplicaWriter {
            number,
            placement: self.placement.clone(),
            position: number,
            untried_primary: Some(number),
            handoffs_taken: self.handoffs_taken.clone(),
            permit: None,
            events: self.sender.clone(),
        }
    }

    pub(crate) fn count_at(&self, stage: Stage) -> usize {
        self.writers.iter().filter(|writer| writer.stage == stage).count()
    }

    pub(crate) fn unfinished(&self) -> usize {
        self.writers.len() - self.count_at(Stage::Done)
    }

    /// Returns once `is_enough`, or once every writer is done.
    pub(crate) async fn wait(&mut self, is_enough: impl Fn(&Self) -> bool) {
        while self.unfinished() > 0 && !is_enough(self) {
            let event = self.events.next().await.expect("the write holds a sender");
            self.note(event);
        }
    }

    /// Takes in what the writers have reported, without waiting.
    pub(crate) fn catch_up(&mut self) {
        while let Some(Some(event)) = self.events.next().now_or_never() {
            self.note(event);
        }
    }

    fn note(&mut self, event: Event) {
        match event {
            Event::Trying { writer, position } => self.writers[writer].awaited = Some(position),
            Event::Reached { writer, stage } => self.writers[writer].stage = stage,
            Event::Answered { writer, answer } => {
                self.writers[writer].awaited = None;
                self.writers[writer].succeeded = answer.status().is_some_and(|s| s.is_success());
                self.replies.push(answer);
            }
        }
    }

    /// Waits until `is_decided`, and then as long as the client's patience lasts.
    pub(crate) async fn wait_for_decision(&mut self, is_decided: impl Fn(&Replies) -> bool) {
        let client = &self.placement.client;
        let patience = client.patience;
        let every_primary = client.every_primary;
        self.wait(|write| !every_primary && is_decided(&write.replies)).await;
        clock::timeout(patience, self.wait(Self::awaits_only_suspects)).await;
    }

    fn awaits_only_suspects(&self) -> bool {
        let mut unfinished = self.writers.iter().filter(|writer| writer.stage != Stage::Done);
        unfinished.all(|writer| writer.awaited.is_some_and(|at| self.placement.is_suspect(at)))
    }

    pub(crate) fn into_replies(mut self) -> Replies {
        for position in self.writers.iter().filter_map(|writer| writer.awaited) {
            self.replies.push(self.placement.answer(position, Err(NetError::TimedOut)));
        }
        self.replies
    }

    pub(crate) async fn finish(mut self, is_decided: impl Fn(&Replies) -> bool) -> Replies {
        self.wait_for_decision(is_decided).await;
        self.into_replies()
    }
}
