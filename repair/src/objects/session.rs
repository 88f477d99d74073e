//! The sending end of one SSYNC request.

use std::collections::HashMap;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use spinetail_client::backend_target;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::ssync::{self, Want};
use spinetail_protocol::{Headers, NameHash, Status};
use spinetail_runtime::clock;
use spinetail_runtime::net::{Connection, NetError};

use super::pass::Pass;
use super::peer::PeerError;
use super::slots::Permit;
use super::sync_set::SyncItem;
use super::task::SyncTask;

/// Small objects are gathered into chunks of this size, and large ones are cut into them, which
/// keeps the pauses of a rate limit short.
const CHUNK_BYTES: usize = 128 << 10;
/// The longest that a small object waits in the queue for a chunk to fill. Otherwise the receiver
/// could time out.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(1);
const FIRST_BUSY_PAUSE: Duration = Duration::from_millis(20);
const MAX_BUSY_PAUSE: Duration = Duration::from_secs(1);

/// What a peer lacks. An offer that is not among the keys is one that it has in full.
pub(super) type Wants = HashMap<NameHash, Want>;

/// A session whose offers have been answered. Dropping it cuts the connection, and the peer then
/// discards an object that is not whole.
pub(super) struct Session<'a> {
    pass: &'a Pass<'a>,
    connection: Connection,
    permit: Permit,
    queued: Vec<u8>,
    flushed_at: std::time::Instant,
}

impl<'a> Session<'a> {
    /// Offers `items`. A peer that is busy is tried again for as long as `http_timeout`.
    pub(super) async fn open(
        pass: &'a Pass<'a>,
        task: &SyncTask,
        items: &[SyncItem],
        mut permit: Permit,
    ) -> Result<(Self, Wants), PeerError> {
        let started = clock::instant();
        let mut pause = FIRST_BUSY_PAUSE;
        loop {
            match Self::try_open(pass, task, items, permit).await {
                Err(PeerError::Busy) if clock::instant() - started < pass.options.http_timeout => {}
                outcome => return outcome,
            }
            clock::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
            pause = MAX_BUSY_PAUSE.min(pause * 2);
            permit = pass.permit().await;
        }
    }

    async fn try_open(
        pass: &'a Pass<'a>,
        task: &SyncTask,
        items: &[SyncItem],
        permit: Permit,
    ) -> Result<(Self, Wants), PeerError> {
        let (connection, reply) = permit.awaiting(connect(pass, task)).await?;
        let mut session =
            Self { pass, connection, permit, queued: Vec::new(), flushed_at: clock::instant() };
        let takes_all = reply.is_true(ssync::ACCEPT_NO_COMMIT);
        let (offered, withheld): (Vec<_>, _) =
            items.iter().partition(|item| item.offer.durable || takes_all);
        let mut wants = session.offer(&offered).await?;
        wants.extend(withheld.iter().map(|item| (item.offer.hash, Want::default())));
        session.queue_line(ssync::UPDATES_START);
        Ok((session, wants))
    }

    async fn offer(&mut self, items: &[&SyncItem]) -> Result<Wants, PeerError> {
        self.queue_line(ssync::CHECK_START);
        items.iter().for_each(|item| item.offer.encode(&mut self.queued));
        self.queue_line(ssync::CHECK_END);
        let lines = self.exchange(ssync::CHECK_START, ssync::CHECK_END, items.len()).await?;
        let mut asked = Wants::new();
        for line in lines {
            let (hash, want) = Want::parse(&line).ok_or(PeerError::Unexpected(line))?;
            asked.insert(hash, want);
        }
        let want = |item: &&SyncItem| {
            Some((item.offer.hash, asked.get(&item.offer.hash)?.within(item.offer.stamps)?))
        };
        Ok(items.iter().filter_map(want).collect())
    }

    /// Returns once the peer has said that it stored everything.
    pub(super) async fn finish(mut self) -> Result<(), PeerError> {
        self.queue_line(ssync::UPDATES_END);
        self.exchange(ssync::UPDATES_START, ssync::UPDATES_END, 0).await?;
        // It has answered, and may have hung up.
        let _ = self.connection.send_last_chunk().await;
        Ok(())
    }

    /// Sends what is queued, and reads up to `max_lines` of reply between two markers.
    async fn exchange(
        &mut self,
        start: &str,
        end: &str,
        max_lines: usize,
    ) -> Result<Vec<Vec<u8>>, PeerError> {
        let options = self.pass.options;
        let queued = std::mem::take(&mut self.queued);
        self.pass.throttle.admit(queued.len() as u64).await;
        let connection = &mut self.connection;
        connection.set_timeout(options.http_timeout);
        let exchange = clock::timeout(options.http_timeout, async {
            match connection.send_chunk(&[queued.into()]).await {
                // A peer that hangs up says why first.
                Err(NetError::Closed) => {
                    read_section(connection, start, end, 0).await.and(Err(NetError::Closed.into()))
                }
                Err(error) => Err(error.into()),
                Ok(()) => read_section(connection, start, end, max_lines).await,
            }
        });
        let lines = self.permit.awaiting(exchange).await.ok_or(NetError::TimedOut)?;
        self.connection.set_timeout(options.node_timeout);
        lines
    }

    /// Waits for something other than the peer. Meanwhile it sends the queue when that is due. If
    /// the wait is long, it releases its permit for other sessions.
    pub(super) async fn awaiting<F: Future>(&mut self, step: F) -> Result<F::Output, PeerError> {
        let mut step = pin!(step);
        if !self.queued.is_empty() {
            if let Some(left) = MAX_QUEUE_TIME.checked_sub(self.silence())
                && let Some(output) = clock::timeout(left, &mut step).await
            {
                return Ok(output);
            }
            self.send(Bytes::new()).await?;
        }
        Ok(self.permit.awaiting(step).await)
    }

    /// How long the peer has heard nothing.
    pub(super) fn silence(&self) -> Duration {
        clock::instant() - self.flushed_at
    }

    fn queue_line(&mut self, line: &str) {
        self.queued.extend([line, "\r\n"].concat().as_bytes());
    }

    /// Sends `bytes` with whatever follows, once they fill a chunk.
    pub(super) async fn queue(&mut self, bytes: &[u8]) -> Result<(), PeerError> {
        self.queued.extend_from_slice(bytes);
        if self.queued.len() >= CHUNK_BYTES { self.send(Bytes::new()).await } else { Ok(()) }
    }

    /// Sends what is queued, and then `bytes` without copying them.
    pub(super) async fn send(&mut self, mut bytes: Bytes) -> Result<(), PeerError> {
        while !(bytes.is_empty() && self.queued.is_empty()) {
            let queued = Bytes::from(std::mem::take(&mut self.queued));
            let chunk = [queued, bytes.split_to(bytes.len().min(CHUNK_BYTES))];
            self.pass.throttle.admit((chunk[0].len() + chunk[1].len()) as u64).await;
            self.permit.awaiting(self.connection.send_chunk(&chunk)).await?;
        }
        self.flushed_at = clock::instant();
        Ok(())
    }
}

async fn connect(pass: &Pass<'_>, task: &SyncTask) -> Result<(Connection, Headers), PeerError> {
    let device = &task.peer.device;
    let mut headers = pass.headers();
    headers.set("Transfer-Encoding", "chunked");
    headers.extend(task.index.map(|index| (ssync::FRAG_INDEX, index.to_string())));
    let target = backend_target(&device.name, task.partition, &[]);
    let head = RequestHead::new(Method::Ssync, target, headers);
    let (connection, reply) =
        pass.pool.start(&device.replication_address, head, Bytes::new(), pass.timeouts()).await?;
    let receiver = reply.headers.text(ssync::RECEIVER);
    // A device that doesn't find itself in the ring could take its own copy for a peer's.
    let may_share_our_devices = match receiver {
        Some(identity) => identity == pass.admission.identity(),
        None => {
            pass.own_ids.is_empty() && connection.peer().is_none_or(|it| (pass.is_on_host)(it.ip()))
        }
    };
    if reply.status != Status::OK {
        return Err(PeerError::Status(reply.status));
    } else if may_share_our_devices && device.name == pass.device.as_str() {
        return Err(PeerError::SameDevice);
    } else if receiver.is_some() {
        task.peer.allow_parallel_sessions();
    }
    Ok((connection, reply.headers))
}

pub(crate) async fn read_section(
    connection: &mut Connection,
    start: &str,
    end: &str,
    max_lines: usize,
) -> Result<Vec<Vec<u8>>, PeerError> {
    /// Room for a hash, its parts, and whatever a later Swift may add.
    const MAX_WANT_BYTES: usize = 256;
    let mut lines = Vec::new();
    let mut has_started = false;
    loop {
        let line = connection.read_body_line(ssync::MAX_LINE_BYTES).await?;
        match line.ok_or(NetError::Closed)?.trim_ascii() {
            [] => {}
            line if !has_started && line == start.as_bytes() => has_started = true,
            line if has_started && line == end.as_bytes() => return Ok(lines),
            line if has_started && lines.len() < max_lines && line.len() <= MAX_WANT_BYTES => {
                lines.push(line.into());
            }
            line if ssync::means_busy(line) => return Err(PeerError::Busy),
            line => return Err(PeerError::Unexpected(line.into())),
        }
    }
}
