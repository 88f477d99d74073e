//! REPLICATE of a container or an account: the receiving end of replication.

use bytes::Bytes;
use spinetail_index::wire::{ReplicateCall, feed_reply, ranges_reply, sync_reply};
use spinetail_index::{Address, Cutoffs, NewListing, RangeSource, Rejection};
use spinetail_migrate::{DatabaseError, Databases, Import};
use spinetail_protocol::call::MAX_ROWS;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::path::BackendPath;
use spinetail_protocol::{NameHash, Refusal, Status};
use spinetail_repair::{get_undated, list_containers};
use spinetail_runtime::clock;
use spinetail_runtime::memory::{self, Kind};

use super::target::index_with_room;
use super::{PAGE_OF_ROWS_BYTES, range_reply_bytes};
use crate::config::ServerConfig;
use crate::server::admission::Ticket;
use crate::server::http::{Outcome, Response};
use crate::state::Core;

pub(crate) async fn replicate(
    core: &Core,
    server: &ServerConfig,
    path: &str,
    ticket: &Ticket,
    body: Bytes,
) -> Outcome {
    let path = BackendPath::parse(path)?;
    let tier = server.tier;
    let hash = NameHash::from_hex(path.rest).ok_or(Status::BAD_REQUEST.because("Invalid path"))?;
    let address = Address { tier, partition: path.partition, hash };
    let device = core.device(server, path.device)?;
    let index = index_with_room(&device, server).await?;
    // Megabytes of JSON would hold the core up.
    let call = device.workers.run(move || ReplicateCall::parse(tier, &body)).await;
    let call =
        call.map_err(|error| Status::BAD_REQUEST.because(format!("Invalid call: {error}")))?;
    let reply_bytes = match call {
        ReplicateCall::ListContainers { .. }
        | ReplicateCall::GetUndated { .. }
        | ReplicateCall::GetFeed { .. } => PAGE_OF_ROWS_BYTES,
        ReplicateCall::GetShardRanges => {
            index.summary(address, clock::now()).await?.as_ref().map_or(0, range_reply_bytes)
        }
        _ => 0,
    };
    let reservation = ticket.outside_queue(memory::reserve(Kind::Request, reply_bytes)).await?;
    let json = |body: String| {
        Ok(Response::new(Status::OK).with_body("application/json", body).holding(reservation))
    };
    let now = clock::now();
    match call {
        ReplicateCall::Sync { id, state, new } => {
            new.iter().try_for_each(|new| check_names(core, address, new))?;
            let cutoffs = Cutoffs { now, reclaim_age: server.reclaim_age };
            let answer = index.answer_sync(address, new, (id, *state), cutoffs).await;
            if answer.as_ref().is_err_and(|error| error.fault == Rejection::Missing.into()) {
                // Only a stock peer is told so, and it will now send its whole database.
                let databases = Databases::new(&device.path, tier);
                device.workers.run(move || databases.prepare_for_rsync()).await?;
            }
            let (replica, point) = answer?;
            return json(sync_reply(&replica, point, index.opening(), now));
        }
        ReplicateCall::MergeItems { source, page } => {
            index.merge_feed(address, source, page, now).await?
        }
        ReplicateCall::MergeSyncs { source, points } => {
            index.merge_sync_points(address, source, points, now).await?
        }
        ReplicateCall::GetShardRanges => {
            let stored = index.shard_ranges(address, now).await?;
            let (_, ranges) = stored.ok_or(Rejection::Missing)?;
            return json(device.workers.run(move || ranges_reply(&ranges)).await);
        }
        ReplicateCall::MergeShardRanges { ranges, instance } => {
            index.merge_shard_ranges(address, ranges, RangeSource::Peer { instance }, now).await?
        }
        ReplicateCall::ConfirmRows => index.note_rows_received(address, now).await?,
        ReplicateCall::GetFeed { id, after } => {
            return json(feed_reply(index.feed((address, id), after, MAX_ROWS, now).await?));
        }
        ReplicateCall::AdoptDatabase { file_name, epoch } => {
            let databases = &Databases::new(&device.path, tier);
            let salt = &core.node.swift().salt;
            let import = Import { databases, index, workers: &device.workers, salt };
            import.adopt(address, &file_name, epoch).await?;
            return Ok(Response::new(Status::NO_CONTENT));
        }
        ReplicateCall::ListContainers { from_start } => {
            return json(list_containers(index, (!from_start).then_some(address)).await?);
        }
        ReplicateCall::GetUndated { after } => {
            return json(get_undated(index, address, after).await?);
        }
    }
    Ok(Response::new(Status::ACCEPTED))
}

impl From<DatabaseError> for Response {
    fn from(error: DatabaseError) -> Self {
        let refusal = match &error {
            DatabaseError::Index(error) => return error.clone().into(),
            DatabaseError::Io(_, error) if error.kind() == std::io::ErrorKind::NotFound => {
                Status::NOT_FOUND.because("There is no such file in tmp/")
            }
            DatabaseError::Invalid(_, flaw) => {
                Status::BAD_REQUEST.because(format!("Invalid database: {flaw}"))
            }
            _ => Status::INSUFFICIENT_STORAGE.because("The device can't take a database"),
        };
        match &error {
            // The advice in this error's own message applies only to an import.
            DatabaseError::Invalid(path, flaw) => tracing::warn!("can't adopt {path:?}: {flaw}"),
            error => tracing::warn!("can't adopt a peer's database: {error}"),
        }
        refusal.into()
    }
}

fn check_names(core: &Core, address: Address, new: &NewListing) -> Result<(), Refusal> {
    let names: &[&str] = match address.tier {
        Tier::Account => &[&new.account],
        _ => &[&new.account, &new.container],
    };
    if core.node.swift().salt.hash(names) == address.hash {
        Ok(())
    } else {
        Err(Status::BAD_REQUEST
            .because("The name has another hash here; compare the nodes' swift.conf"))
    }
}
