//! REPLICATE of a container or an account: the receiving end of replication.

use bytes::Bytes;
use spinetail_index::{Address, Cutoffs, NewListing};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::path::BackendPath;
use spinetail_protocol::{NameHash, Refusal, Status};
use spinetail_repair::{ReplicateCall, sync_reply};
use spinetail_runtime::clock;

use super::NO_SHARDS;
use super::target::index_with_room;
use crate::config::ServerConfig;
use crate::core::Core;
use crate::http::{Outcome, Response};

const JSON: &str = "application/json";
const NO_DATABASES: &str = "This server keeps no SQLite databases, and can't adopt one by rsync";

pub(crate) async fn replicate(
    core: &Core,
    server: &ServerConfig,
    path: &str,
    body: Bytes,
) -> Outcome {
    let (path, tier) = (BackendPath::parse(path)?, server.tier);
    let hash = NameHash::from_hex(path.rest).ok_or(Status::BAD_REQUEST.because("Invalid path"))?;
    let (address, drive) =
        (Address { tier, partition: path.partition, hash }, core.drive(server, path.device)?);
    let index = index_with_room(&drive, server).await?;
    // Megabytes of JSON would hold the core up.
    let call = drive.workers.run(move || ReplicateCall::parse(tier, &body)).await;
    let call =
        call.map_err(|error| Status::BAD_REQUEST.because(format!("Invalid call: {error}")))?;
    let now = clock::now();
    match call {
        ReplicateCall::Sync { id, state, new } => {
            new.iter().try_for_each(|new| check_names(core, address, new))?;
            let cutoffs = Cutoffs { now, reclaim_age: server.reclaim_age };
            let (replica, point) = index.answer_sync(address, new, (id, *state), cutoffs).await?;
            return Ok(Response::new(Status::OK)
                .with_body(JSON, sync_reply(&replica, point, index.opening(), now)));
        }
        ReplicateCall::MergeItems { source, page } => {
            index.merge_feed(address, source, page, now).await?
        }
        ReplicateCall::MergeSyncs { source, points } => {
            index.merge_sync_points(address, source, points, now).await?
        }
        ReplicateCall::GetShardRanges => return Ok(Response::new(Status::OK).with_body(JSON, "[]")),
        ReplicateCall::MergeShardRanges { count: 0 } => {}
        ReplicateCall::MergeShardRanges { .. } => {
            return Err(Status::NOT_IMPLEMENTED.because(NO_SHARDS).into());
        }
        ReplicateCall::AdoptDatabase => {
            return Err(Status::NOT_IMPLEMENTED.because(NO_DATABASES).into());
        }
    }
    Ok(Response::new(Status::ACCEPTED))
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
