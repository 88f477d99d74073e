//! The subrequests of an SSYNC.
//!
//! Small ones are read whole and applied many at a time, so that they share the device's syncs.
//! Those for one object keep their order. A large one is stored as it arrives.

use std::cell::Cell;
use std::collections::HashMap;

use futures::{StreamExt, stream};
use spinetail_protocol::header::{self, ETAG};
use spinetail_protocol::http::{HeadLimits, Method};
use spinetail_protocol::path::BackendPath;
use spinetail_protocol::ssync::{self, Subrequest};
use spinetail_protocol::{Headers, Refusal, Status};
use spinetail_repair::{PartitionKey, Slots};
use spinetail_ring::Policy;
use spinetail_runtime::memory::{self, Kind, Reservation};
use spinetail_runtime::{Buffer, Receiver, Sender, give_way, oneshot};
use spinetail_store::Writer;

use super::ssync::Input;
use super::target::ObjectTarget;
use super::{delete, new_version, post, upload};
use crate::config::ServerConfig;
use crate::server::admission::Ticket;
use crate::server::http::{Outcome, Response};
use crate::state::Core;

/// What one session may have under way.
const MAX_SUBREQUESTS: usize = 256;
const MAX_BYTES: usize = 4 << 20;
/// The handler of a subrequest. Its buffers count against the memory budget by themselves.
const SUBREQUEST_BYTES: usize = 8 << 10;

pub(super) struct Updates<'a> {
    core: &'a Core,
    server: &'a ServerConfig,
    policy: &'a Policy,
    ticket: &'a Ticket,
    partition_key: &'a PartitionKey,
    slots: Slots,
    successes: Cell<usize>,
    failures: Cell<usize>,
}

/// For each object with a subrequest under way, a signal for when the latest has ended.
#[derive(Default)]
struct ObjectOrder(HashMap<String, Receiver<()>>);

/// A subrequest's place in its object's order. Dropping it lets the next one go.
struct Turn {
    previous: Option<Receiver<()>>,
    _end: Sender<()>,
}

impl ObjectOrder {
    fn join(&mut self, path: &str) -> Turn {
        if self.0.len() > 2 * MAX_SUBREQUESTS {
            self.0.retain(|_, ended| ended.try_recv().is_ok());
        }
        let (_end, ended) = oneshot();
        Turn { previous: self.0.insert(path.into(), ended), _end }
    }
}

impl Turn {
    async fn wait(&mut self) {
        if let Some(previous) = self.previous.take() {
            let _ = previous.await;
        }
    }
}

/// What a subrequest holds while it is applied, at most: the buffer of its content, and its headers.
fn memory_for(subrequest: &Subrequest) -> u32 {
    let length = subrequest.length as usize;
    let buffer = if length < Buffer::SMALL { length } else { Buffer::LARGE };
    (buffer + subrequest.headers.wire().len()) as u32
}

/// One buffer for the whole of a small subrequest's content, from the pools if they have one.
fn buffer_for(length: usize) -> Buffer {
    let pooled =
        (length >= Buffer::SMALL).then(|| Buffer::for_stream(length.max(Buffer::SMALL + 1) as u64));
    pooled.filter(|buffer| buffer.room() >= length).unwrap_or_else(|| Buffer::exactly(length))
}

/// If the budget stays short the session ends, and the sender tries again in its next pass.
async fn reserve(
    ticket: &Ticket,
    subrequest: &Subrequest,
    content_bytes: usize,
) -> Result<Reservation, Refusal> {
    let bytes = SUBREQUEST_BYTES + 3 * subrequest.headers.wire().len() + content_bytes;
    Ok(ticket.outside_queue(memory::reserve(Kind::Request, bytes)).await?)
}

impl<'a> Updates<'a> {
    pub(super) fn new(
        core: &'a Core,
        server: &'a ServerConfig,
        policy: &'a Policy,
        ticket: &'a Ticket,
        partition_key: &'a PartitionKey,
    ) -> Self {
        let successes = Default::default();
        let failures = Default::default();
        Self {
            core,
            server,
            policy,
            ticket,
            partition_key,
            slots: Slots::new(MAX_BYTES),
            successes,
            failures,
        }
    }

    /// Succeeds once the sender has ended its updates, and every one is on the device.
    pub(super) async fn apply_all(&self, input: &mut Input<'_>) -> Result<(), Refusal> {
        let small =
            stream::try_unfold((input, ObjectOrder::default()), async |(input, mut order)| {
                let next = self.next_small(input, &mut order).await;
                next.map(|next| next.map(|next| (next, (input, order))))
            });
        // Whatever ends the stream, the subrequests that have begun are seen through.
        let ending = Cell::new(Ok(()));
        let apply = async |next| match next {
            Ok(application) => Box::pin(application).await,
            Err(refusal) => ending.set(Err(refusal)),
        };
        small.for_each_concurrent(MAX_SUBREQUESTS, apply).await;
        ending.into_inner()?;
        if self.failures.get() > 0 { Err(self.failure()) } else { Ok(()) }
    }

    /// Reads the next small subrequest, and returns the work of applying it. Large ones that come
    /// first are stored on the way.
    async fn next_small(
        &'a self,
        input: &mut Input<'_>,
        order: &mut ObjectOrder,
    ) -> Result<Option<impl Future<Output = ()> + use<'a>>, Refusal> {
        while let Some(subrequest) = self.read_head(input).await? {
            give_way().await;
            let mut turn = order.join(&subrequest.path);
            if subrequest.length >= Buffer::LARGE as u64 {
                let _reservation = reserve(self.ticket, &subrequest, 0).await?;
                turn.wait().await;
                let outcome = self.apply_large(&subrequest, input).await?;
                self.count(&subrequest, outcome);
                continue;
            }
            let slots = self.slots.take(memory_for(&subrequest)).await;
            let reservation = reserve(self.ticket, &subrequest, subrequest.length as usize).await?;
            let mut content = buffer_for(subrequest.length as usize);
            let mut left = subrequest.length;
            while left > 0 {
                left -= read_content(input, &mut content, left).await?;
            }
            return Ok(Some(async move {
                turn.wait().await;
                self.count(&subrequest, self.apply_small(&subrequest, content).await);
                drop((turn, slots, reservation));
            }));
        }
        Ok(None)
    }

    async fn read_head(&self, input: &mut Input<'_>) -> Result<Option<Subrequest>, Refusal> {
        let limits = &self.server.replication;
        let failures = self.failures.get();
        if failures >= limits.failure_threshold.max(1)
            && failures as f64 > self.successes.get() as f64 * limits.failure_ratio
        {
            return Err(self.failure());
        }
        let Some(first) = input.line_before(ssync::UPDATES_END).await? else { return Ok(None) };
        let mut lines = Vec::with_capacity(512);
        let mut reservation = Reservation::new(Kind::Request);
        while let Some(line) = input.line_before("").await? {
            lines.extend(line);
            lines.push(b'\n');
            if lines.len() > HeadLimits::REPLY.header_bytes {
                return Err(Status::BAD_REQUEST.because("Headers too large"));
            }
            reservation.resize_or_refuse(first.len() + lines.capacity())?;
        }
        let mut subrequest = Subrequest::parse(&first, &lines)?;
        let max_file_size = self.core.node.swift().constraints.max_file_size;
        if subrequest.length > upload::max_stored_bytes(self.policy, max_file_size) {
            return Err(Status::TOO_LARGE.into());
        }
        self.mark_as_replication(&mut subrequest.headers);
        Ok(Some(subrequest))
    }

    /// Has all of the sender's headers stored, whether or not a client could set them here.
    fn mark_as_replication(&self, headers: &mut Headers) {
        let is_stored = |name: &&[u8]| {
            ![ETAG, ssync::NO_COMMIT].iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
        };
        let names: Vec<_> = headers.iter().map(|(name, _)| name).filter(is_stored).collect();
        headers.set("X-Backend-Replication-Headers", names.join(&b' '));
        headers.set(header::REPLICATION, "True");
        headers
            .extend(self.partition_key.index.map(|index| (ssync::FRAG_INDEX, index.to_string())));
    }

    fn target<'b>(&'b self, subrequest: &'b Subrequest) -> Result<ObjectTarget<'b>, Refusal> {
        let PartitionKey { device, partition, .. } = self.partition_key;
        let path =
            BackendPath { device: device.as_str(), partition: *partition, rest: &subrequest.path };
        ObjectTarget::new(
            self.core,
            self.server,
            self.policy,
            path,
            self.ticket,
            &subrequest.headers,
        )
    }

    async fn apply_small(&self, subrequest: &Subrequest, content: Buffer) -> Outcome {
        let target = self.target(subrequest)?;
        let fill = async |writer: &mut Writer| {
            writer.set_content(content);
            Ok(())
        };
        match subrequest.method {
            Method::Put => store(&target, subrequest.length, fill).await,
            Method::Post => Box::pin(post::post(&target)).await,
            _ => Box::pin(delete::delete(&target)).await,
        }
    }

    /// Fails only if the session can't go on. The content of a PUT that is refused is skipped.
    async fn apply_large(
        &self,
        subrequest: &Subrequest,
        input: &mut Input<'_>,
    ) -> Result<Outcome, Refusal> {
        let mut left = subrequest.length;
        let mut broken = Ok(());
        let receive = async |writer: &mut Writer| {
            while left > 0 {
                let read = read_content(input, writer.buffer().await?, left).await;
                left -= read.inspect_err(|refusal| broken = Err(refusal.clone()))?;
            }
            Ok(())
        };
        let outcome =
            async { store(&self.target(subrequest)?, subrequest.length, receive).await }.await;
        broken?;
        while left > 0 {
            left -= read_content(input, &mut Buffer::for_stream(left), left).await?;
        }
        Ok(outcome)
    }

    /// A 404 or 409 means that something as new has come in since the offer.
    fn count(&self, subrequest: &Subrequest, (Ok(response) | Err(response)): Outcome) {
        let status = response.status;
        if status.is_success() || [Status::NOT_FOUND, Status::CONFLICT].contains(&status) {
            return self.successes.update(|count| count + 1);
        }
        let method = subrequest.method.name();
        let why = response.body.escape_ascii();
        tracing::warn!("ssync {method} of {:?} failed with {}: {why}", subrequest.path, status.0);
        self.failures.update(|count| count + 1);
    }

    fn failure(&self) -> Refusal {
        let failures = self.failures.get();
        let successes = self.successes.get();
        Status::INTERNAL_ERROR
            .because(format!("{failures} updates failed and {successes} succeeded"))
    }
}

/// Appends at least one byte, and at most `limit`.
async fn read_content(
    input: &mut Input<'_>,
    buffer: &mut Buffer,
    limit: u64,
) -> Result<u64, Refusal> {
    let read = input.permit.awaiting(input.connection.read_body(buffer, limit));
    match input.ticket.outside_queue(read).await? {
        0 => Err(Status::CLIENT_DISCONNECT.because("The body ends within an object")),
        count => Ok(count as u64),
    }
}

/// As a PUT, but with no container update, since the original PUT made that.
async fn store(
    target: &ObjectTarget<'_>,
    length: u64,
    fill: impl AsyncFnOnce(&mut Writer) -> Result<(), Response>,
) -> Outcome {
    let checked = new_version::check(target).await?;
    let mut writer = checked.writer(Some(length)).await?;
    fill(&mut writer).await?;
    checked.publish(writer.seal().await?, &Headers::new(), false).await?;
    Ok(Status::CREATED.into())
}
