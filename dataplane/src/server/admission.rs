//! Limits the requests that wait for each device. A device that is slow or hangs must not
//! collect the node's connections, nor keep proxies waiting for an answer.
//!
//! A request whose handler is waiting counts as waiting for its device. So a handler must wrap each
//! wait for its client, for another server or for memory in [`Ticket::outside_queue`].

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, Waker};

use spinetail_protocol::Status;
use spinetail_runtime::clock;

use crate::config::ServerConfig;
use crate::device::health;
use crate::server::http::Outcome;
use crate::state::Core;
use crate::state::queues::Queue;

/// A device's queue may hold at most one in this many of the core's connections.
const CONNECTIONS_PER_QUEUE_SLOT: usize = 8;

/// Lets a request's handler say when it waits for something other than its device.
#[derive(Default)]
pub(crate) struct Ticket {
    /// An SSYNC can have several at once.
    other_waits: Cell<usize>,
}

impl Ticket {
    /// Awaits the client, another server or the memory budget. Meanwhile the request takes no slot
    /// in its device's queue, and is not refused if the device stalls.
    pub(crate) async fn outside_queue<F: Future>(&self, wait: F) -> F::Output {
        struct OtherWait<'a>(&'a Cell<usize>);
        impl Drop for OtherWait<'_> {
            fn drop(&mut self) {
                self.0.update(|count| count - 1);
            }
        }
        self.other_waits.update(|count| count + 1);
        let _counted = OtherWait(&self.other_waits);
        wait.await
    }
}

/// A request's slot in a queue. It is taken only while the request waits for the device.
struct Slot<'a> {
    queue: &'a Queue,
    key: Option<usize>,
    /// The queue's count of stalls when the slot was taken.
    stalls_seen: u64,
}

impl Slot<'_> {
    /// Takes the slot unless it is taken. Returns false if the device has stalled since then.
    fn hold(&mut self, waker: &Waker) -> bool {
        if self.key.is_none() {
            self.key = Some(self.queue.waiting.borrow_mut().insert(waker.clone()));
            self.stalls_seen = self.queue.stalls.get();
        }
        self.stalls_seen == self.queue.stalls.get()
    }

    fn release(&mut self) {
        if let Some(key) = self.key.take() {
            self.queue.waiting.borrow_mut().remove(key);
        }
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.release();
    }
}

/// Runs the handler of a request for `path`. Answers 503 if the device's queue is full, or if the
/// device stalls while the request waits for it.
pub(crate) async fn run(
    core: &Core,
    server: &ServerConfig,
    path: &str,
    ticket: &Ticket,
    handler: Pin<&mut impl Future<Output = Outcome>>,
) -> Outcome {
    // The handler knows how to refuse a path that names no device.
    let Some(queue) = queue_of(core, server, path) else { return handler.await };
    let configured = core.config().device_queue;
    let max_slots = core.queues.max_slots.get().map_or(configured, |max| max.min(configured));
    if queue.waiting.borrow().len() >= max_slots {
        return Err(Status::UNAVAILABLE.because("Too many requests wait for the device").into());
    }
    run_in_queue(&queue, ticket, handler).await
}

fn run_in_queue(
    queue: &Queue,
    ticket: &Ticket,
    mut handler: Pin<&mut impl Future<Output = Outcome>>,
) -> impl Future<Output = Outcome> {
    let mut slot = Slot { queue, key: None, stalls_seen: 0 };
    poll_fn(move |context| {
        let polled = handler.as_mut().poll(context);
        if polled.is_ready() || ticket.other_waits.get() > 0 {
            slot.release();
        } else if !slot.hold(context.waker()) {
            return Poll::Ready(Err(health::stalled().into()));
        }
        polled
    })
}

fn queue_of(core: &Core, server: &ServerConfig, path: &str) -> Option<Rc<Queue>> {
    let queues = &core.queues.by_device[server.tier as usize];
    let device_name = path.split('/').nth(1)?;
    let known = queues.borrow().get(device_name).cloned();
    known.or_else(|| {
        let name = core.device(server, device_name).ok()?.name.clone();
        Some(queues.borrow_mut().entry(name).or_default().clone())
    })
}

/// Refuses the requests that wait for a stalled device, for as long as the core runs.
pub(crate) async fn refuse_while_stalled(core: Rc<Core>, max_connections: usize) {
    core.queues.max_slots.set(Some(max_connections.div_ceil(CONNECTIONS_PER_QUEUE_SLOT)));
    loop {
        clock::sleep(health::TICK).await;
        for device in core.node.devices.known().iter().filter(|device| device.health.is_stalled()) {
            for server in core.config().servers.iter().filter(|it| device.is_of(it)) {
                let queues = core.queues.by_device[server.tier as usize].borrow();
                let Some(queue) = queues.get(device.name.as_str()) else { continue };
                queue.refuse_all();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::pin::pin;

    use futures::FutureExt;
    use spinetail_runtime::oneshot;

    use super::*;

    #[test]
    fn only_a_wait_for_the_device_takes_a_slot_and_is_ended_by_a_stall() {
        let queue = Queue::default();
        let ticket = Ticket::default();
        let (send_body, body) = oneshot();
        let handler = pin!(async {
            ticket.outside_queue(body).await.unwrap();
            pending().await
        });
        let mut request = Box::pin(run_in_queue(&queue, &ticket, handler));

        assert!(request.as_mut().now_or_never().is_none());
        assert_eq!(queue.waiting.borrow().len(), 0);
        queue.refuse_all();

        send_body.send(()).unwrap();
        assert!(request.as_mut().now_or_never().is_none());
        assert_eq!(queue.waiting.borrow().len(), 1);

        queue.refuse_all();
        let refusal = request.now_or_never().unwrap().err().unwrap();
        assert_eq!(refusal.status, Status::UNAVAILABLE);
        assert_eq!(queue.waiting.borrow().len(), 0);
    }
}
