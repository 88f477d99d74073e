//! SSYNC: a peer offers a partition's objects, hears which we want, and sends those.

use bytes::Bytes;
use futures::{StreamExt, stream};
use spinetail_protocol::path::BackendPath;
use spinetail_protocol::ssync::{self, Offer, Want};
use spinetail_protocol::{Headers, Refusal, Status};
use spinetail_repair::{PartitionKey, Permit, wanted};
use spinetail_ring::Policy;
use spinetail_runtime::memory::{Kind, Reservation};
use spinetail_runtime::net::Connection;
use spinetail_runtime::{clock, give_way};
use spinetail_store::{Engine, Scheme};

use super::new_version::fragment_index;
use super::ssync_updates::Updates;
use super::target;
use crate::config::ServerConfig;
use crate::server::admission::Ticket;
use crate::server::http::{Outcome, Request, Response, reserved_bytes};
use crate::state::Core;

const INPUT_BYTES: usize = 128 << 10;
const OFFERS_AT_ONCE: usize = 64;
/// Room for four million objects, all of which a stock sender offers in one session.
const MAX_WANTS_BYTES: usize = 144 << 20;
/// More than the line that asks for one object.
const WANT_LINE_BYTES: usize = 64;

/// The connection from the sender.
pub(super) struct Input<'a> {
    pub connection: &'a mut Connection,
    pub permit: &'a Permit,
    pub ticket: &'a Ticket,
}

impl Input<'_> {
    pub(super) async fn line(&mut self) -> Result<Vec<u8>, Refusal> {
        let read = self.permit.awaiting(self.connection.read_body_line(ssync::MAX_LINE_BYTES));
        let line = self.ticket.outside_queue(read).await;
        line?.ok_or(Status::CLIENT_DISCONNECT.because("The body ends early"))
    }

    /// The next line, or `None` if it is the marker `end`.
    pub(super) async fn line_before(&mut self, end: &str) -> Result<Option<Vec<u8>>, Refusal> {
        Ok(Some(self.line().await?).filter(|line| line.trim_ascii() != end.as_bytes()))
    }

    async fn expect(&mut self, marker: &str) -> Result<(), Refusal> {
        let unexpected = |_| Err(Status::BAD_REQUEST.because(format!("Expected {marker}")));
        self.line_before(marker).await?.map_or(Ok(()), unexpected)
    }

    async fn reply(&mut self, start: &str, lines: Bytes, end: &str) -> Result<(), Refusal> {
        let pieces = [format!("{start}\r\n").into(), lines, format!("{end}\r\n").into()];
        let send = self.permit.awaiting(self.connection.send_chunk(&pieces));
        Ok(self.ticket.outside_queue(send).await?)
    }
}

pub(super) async fn receive(
    core: &Core,
    server: &ServerConfig,
    policy: &Policy,
    path: BackendPath<'_>,
    ticket: &Ticket,
    request: &mut Request<'_>,
) -> Outcome {
    if !path.rest.is_empty() {
        return Err(Status::BAD_REQUEST.because("SSYNC takes a device and a partition").into());
    }
    let scheme = Scheme::of(policy);
    let admission = &core.node.object_repair.admission;
    let index = request.head.headers.text(ssync::FRAG_INDEX);
    let index = index.filter(|text| !text.is_empty() && scheme != Scheme::Replicated);
    let index = index.map(|text| fragment_index(scheme, Some(text))).transpose()?;
    let engine = target::engine(core, server, path.device, policy).await?;
    let device = core.device(server, path.device)?.name.clone();
    let partition_key =
        PartitionKey { device, policy: policy.index, partition: path.partition, index };

    let headers = Headers::new().with(ssync::ACCEPT_NO_COMMIT, "True");
    let headers = headers.with(ssync::RECEIVER, admission.identity());
    let connection = ticket.outside_queue(request.duplex(headers)).await?;
    let session = async {
        let admitted =
            clock::timeout(server.replication.lock_timeout, admission.admit(&partition_key)).await;
        let admitted = admitted.ok_or(Status::UNAVAILABLE.because("Too many sessions"))?;
        connection.widen_input(INPUT_BYTES);
        let mut input = Input { connection: &mut *connection, permit: &admitted.permit, ticket };
        input.expect(ssync::CHECK_START).await?;
        let wants = answer_offers(&mut input, &**engine, &partition_key).await?;
        input.reply(ssync::CHECK_START, wants, ssync::CHECK_END).await?;
        input.expect(ssync::UPDATES_START).await?;
        Updates::new(core, server, policy, ticket, &partition_key).apply_all(&mut input).await?;
        input.reply(ssync::UPDATES_START, Bytes::new(), ssync::UPDATES_END).await
    };
    let outcome = session.await;
    if let Err(refusal) = &outcome {
        tracing::warn!(
            "ssync to {}/{} ends: {refusal}",
            partition_key.device,
            partition_key.partition
        );
        let line = [Bytes::from(ssync::error_line(refusal))];
        ticket.outside_queue(connection.send_chunk(&line)).await?;
    }
    ticket.outside_queue(connection.send_last_chunk()).await?;
    Ok(outcome.map(|()| Response::new(Status::OK))?)
}

/// Reads the offers, and returns the lines that answer them.
async fn answer_offers(
    input: &mut Input<'_>,
    engine: &dyn Engine,
    partition_key: &PartitionKey,
) -> Result<Bytes, Refusal> {
    let offers = stream::try_unfold(input, async |input| {
        let Some(line) = input.line_before(ssync::CHECK_END).await? else { return Ok(None) };
        give_way().await;
        let offer = Offer::parse(&line).ok_or(Status::BAD_REQUEST.because("Malformed offer"))?;
        Ok::<_, Refusal>(Some((offer, input)))
    });
    let answer = async |offer: Result<Offer, Refusal>| {
        let offer = offer?;
        // What can't be read is asked for, so that the sender keeps its copy.
        let want = wanted(engine, partition_key.partition, partition_key.index, offer)
            .await
            .unwrap_or_else(|error| {
                tracing::error!("{error}");
                Want::of(offer.stamps, None)
            });
        Ok::<_, Refusal>((offer.hash, want))
    };
    let mut answers = std::pin::pin!(offers.map(answer).buffered(OFFERS_AT_ONCE));
    let mut lines = Vec::new();
    let mut reservation = Reservation::new(Kind::Request);
    while let Some((hash, want)) = answers.next().await.transpose()? {
        if lines.capacity() - lines.len() < WANT_LINE_BYTES {
            let capacity = 2 * lines.capacity().max(WANT_LINE_BYTES);
            reservation.resize_or_refuse(capacity)?;
            lines.reserve_exact(capacity - lines.len());
        }
        want.inspect(|want| want.encode(hash, &mut lines));
        if lines.len() > MAX_WANTS_BYTES {
            return Err(Status::TOO_LARGE.because("Too many offers"));
        }
    }
    Ok(reserved_bytes(lines.into(), reservation))
}
