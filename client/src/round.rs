//! One write to all of a name's replicas.
//!
//! Each replica has a *slot*: a task that tries its primary, and then handoffs. The caller waits
//! for a quorum and a little longer. Slots that are slower finish by themselves.

use std::cell::Cell;
use std::rc::Rc;

use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::{FutureExt, StreamExt};
use spinetail_protocol::Headers;
use spinetail_protocol::http::Method;
use spinetail_runtime::net::NetError;
use spinetail_runtime::{clock, spawn};

use crate::placement::Placement;
use crate::suspects::Ticket;
use crate::{Answer, Replies, Reply};

/// How far a slot has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Asking,
    /// Its server wants the body.
    Ready,
    /// Its server has stored a fragment, and awaits the commit.
    Written,
    Done,
}

/// A slot sends a few of these for each device that it tries.
enum Event {
    Trying { slot: usize, position: usize },
    Reached { slot: usize, stage: Stage },
    Answered { slot: usize, answer: Answer },
}

pub(crate) struct Slot {
    number: usize,
    pub placement: Rc<Placement>,
    /// The device that is being tried.
    pub position: usize,
    untried_primary: Option<usize>,
    handoffs_taken: Rc<Cell<usize>>,
    ticket: Option<Ticket>,
    events: UnboundedSender<Event>,
}

impl Slot {
    /// Moves on to the primary, or else to a handoff that no other slot has. False if none is left.
    pub(crate) fn advance(&mut self) -> bool {
        while let Some(position) = self.untried_primary.take().or_else(|| self.take_handoff()) {
            let client = &self.placement.client;
            self.position = position;
            self.ticket = client.pool.suspects.admit(self.placement.device(position));
            if self.ticket.is_some() || client.every_primary {
                self.tell(Event::Trying { slot: self.number, position });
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
        self.tell(Event::Reached { slot: self.number, stage });
    }

    /// Reports the device's answer. True if that settles the slot, so that no handoff is needed.
    pub(crate) fn record(&self, outcome: Result<Reply, NetError>) -> bool {
        let settles = outcome.as_ref().is_ok_and(|reply| reply.status.0 < 500);
        if settles {
            self.placement.client.pool.suspects.clear(self.placement.device(self.position));
        }
        let answer = self.placement.answer(self.position, outcome);
        self.tell(Event::Answered { slot: self.number, answer });
        settles
    }

    fn tell(&self, event: Event) {
        // The round may have ended without this slot.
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

impl Drop for Slot {
    fn drop(&mut self) {
        self.reach(Stage::Done);
    }
}

struct Progress {
    stage: Stage,
    /// The device whose answer is due.
    awaited: Option<usize>,
    succeeded: bool,
}

pub(crate) struct Round {
    pub replies: Replies,
    placement: Rc<Placement>,
    slots: Vec<Progress>,
    handoffs_taken: Rc<Cell<usize>>,
    sender: UnboundedSender<Event>,
    events: UnboundedReceiver<Event>,
}

impl Round {
    pub(crate) fn new(placement: Rc<Placement>) -> Self {
        let (sender, events) = unbounded();
        let idle = |_| Progress { stage: Stage::Done, awaited: None, succeeded: false };
        Self {
            replies: Replies::new(placement.replicas()),
            slots: (0..placement.replicas()).map(idle).collect(),
            placement,
            handoffs_taken: Rc::default(),
            sender,
            events,
        }
    }

    /// Starts a write that has no body, with each slot's own `headers`.
    pub(crate) fn request(placement: Rc<Placement>, method: Method, headers: &[Headers]) -> Self {
        let mut round = Self::new(placement);
        for (number, headers) in headers.iter().enumerate() {
            spawn(round.slot(number).request(method, headers.clone()));
        }
        round
    }

    /// Repeats a request on handoffs, for each slot that has ended without success.
    pub(crate) fn request_of_handoffs(&mut self, method: Method, headers: &[Headers]) {
        for (number, headers) in headers.iter().enumerate() {
            if self.slots[number].stage == Stage::Done && !self.slots[number].succeeded {
                let mut slot = self.slot(number);
                slot.untried_primary = None;
                spawn(slot.request(method, headers.clone()));
            }
        }
    }

    pub(crate) fn slot(&mut self, number: usize) -> Slot {
        self.slots[number].stage = Stage::Asking;
        Slot {
            number,
            placement: self.placement.clone(),
            position: number,
            untried_primary: Some(number),
            handoffs_taken: self.handoffs_taken.clone(),
            ticket: None,
            events: self.sender.clone(),
        }
    }

    pub(crate) fn count_at(&self, stage: Stage) -> usize {
        self.slots.iter().filter(|slot| slot.stage == stage).count()
    }

    pub(crate) fn unfinished(&self) -> usize {
        self.slots.len() - self.count_at(Stage::Done)
    }

    /// Returns once `is_enough`, or once every slot is done.
    pub(crate) async fn wait(&mut self, is_enough: impl Fn(&Self) -> bool) {
        while self.unfinished() > 0 && !is_enough(self) {
            let event = self.events.next().await.expect("the round holds a sender");
            self.note(event);
        }
    }

    /// Takes in what the slots have reported, without waiting.
    pub(crate) fn catch_up(&mut self) {
        while let Some(Some(event)) = self.events.next().now_or_never() {
            self.note(event);
        }
    }

    fn note(&mut self, event: Event) {
        match event {
            Event::Trying { slot, position } => self.slots[slot].awaited = Some(position),
            Event::Reached { slot, stage } => self.slots[slot].stage = stage,
            Event::Answered { slot, answer } => {
                self.slots[slot].awaited = None;
                self.slots[slot].succeeded = answer.status().is_some_and(|s| s.is_success());
                self.replies.push(answer);
            }
        }
    }

    /// Waits until `is_decided`, and then as long as the client's patience lasts.
    pub(crate) async fn settle(&mut self, is_decided: impl Fn(&Replies) -> bool) {
        let client = &self.placement.client;
        let patience = client.patience;
        let every_primary = client.every_primary;
        self.wait(|round| !every_primary && is_decided(&round.replies)).await;
        clock::timeout(patience, self.wait(Self::awaits_only_suspects)).await;
    }

    fn awaits_only_suspects(&self) -> bool {
        let mut unfinished = self.slots.iter().filter(|slot| slot.stage != Stage::Done);
        unfinished.all(|slot| slot.awaited.is_some_and(|at| self.placement.is_suspect(at)))
    }

    pub(crate) fn into_replies(mut self) -> Replies {
        for position in self.slots.iter().filter_map(|slot| slot.awaited) {
            self.replies.push(self.placement.answer(position, Err(NetError::TimedOut)));
        }
        self.replies
    }

    pub(crate) async fn finish(mut self, is_decided: impl Fn(&Replies) -> bool) -> Replies {
        self.settle(is_decided).await;
        self.into_replies()
    }
}
