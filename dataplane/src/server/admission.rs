//! Limits the requests that wait for each device. A device that is slow or hangs must not
//! collect the node's connections, nor keep proxies waiting for an answer.
//!
//! A request that waits for its client or for another server is in no queue.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Poll, Waker};

use spinetail_protocol::Status;
use spinetail_runtime::{clock, socket_waits};

use crate::config::ServerConfig;
use crate::device::health;
use crate::server::http::Outcome;
use crate::state::Core;
use crate::state::queues::Queue;

/// A queue takes at most one in so many of the core's connections.
const CONNECTIONS_PER_PLACE: usize = 8;

/// One request's place, which it has only while it waits.
struct Place<'a> {
    queue: &'a Queue,
    /// Its key, and the dismissals before it came.
    taken: Option<(usize, u64)>,
}

impl Place<'_> {
    /// Returns whether the request may go on waiting.
    fn hold(&mut self, waker: &Waker) -> bool {
        let Queue { waiting, dismissals } = self.queue;
        let take = || (waiting.borrow_mut().insert(waker.clone()), dismissals.get());
        self.taken.get_or_insert_with(take).1 == dismissals.get()
    }

    fn leave(&mut self) {
        if let Some((key, _)) = self.taken.take() {
            self.queue.waiting.borrow_mut().remove(key);
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.leave();
    }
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

/// Runs the handler of a request for `path`, unless the device's queue is full or it stalls.
pub(crate) async fn in_turn(
    core: &Core,
    server: &ServerConfig,
    path: &str,
    mut handler: Pin<&mut impl Future<Output = Outcome>>,
) -> Outcome {
    // The handler knows how to refuse a path that names no device.
    let Some(queue) = queue_of(core, server, path) else { return handler.await };
    let places = core.node.config.device_queue;
    if queue.waiting.borrow().len() >= places.min(core.queues.max_places.get().unwrap_or(places)) {
        return Err(Status::UNAVAILABLE.because("Too many requests wait for the device").into());
    }
    let mut place = Place { queue: &queue, taken: None };
    poll_fn(|context| {
        let waits_before = socket_waits();
        let polled = handler.as_mut().poll(context);
        if polled.is_ready() || socket_waits() != waits_before {
            place.leave();
        } else if !place.hold(context.waker()) {
            return Poll::Ready(Err(health::stalled().into()));
        }
        polled
    })
    .await
}

/// Sends away the requests that wait for a stalled device, for as long as the core runs.
pub(crate) async fn watch(core: Rc<Core>, max_connections: usize) {
    core.queues.max_places.set(Some(max_connections.div_ceil(CONNECTIONS_PER_PLACE)));
    loop {
        clock::sleep(health::TICK).await;
        for device in core.node.devices.known().iter().filter(|device| device.health.is_stalled()) {
            for server in core.node.config.servers.iter().filter(|it| device.is_of(it)) {
                let queues = core.queues.by_device[server.tier as usize].borrow();
                let Some(queue) = queues.get(device.name.as_str()) else { continue };
                queue.dismissals.set(queue.dismissals.get() + 1);
                queue.waiting.borrow().iter().for_each(|(_, waker)| waker.wake_by_ref());
            }
        }
    }
}
