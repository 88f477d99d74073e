//! REPLICATE: a partition's suffix hashes, or word that some suffixes have changed.

use spinetail_protocol::path::BackendPath;
use spinetail_protocol::pickle::{self, Value};
use spinetail_protocol::{Status, Suffix};
use spinetail_ring::Policy;

use super::target;
use crate::config::ServerConfig;
use crate::core::Core;
use crate::http::{Outcome, Response};

pub(super) async fn replicate(
    core: &Core,
    server: &ServerConfig,
    policy: &Policy,
    path: BackendPath<'_>,
) -> Outcome {
    let engine = target::engine(core, server, path.device, policy).await?;
    let answer = if path.rest.is_empty() {
        engine.suffix_hashes(path.partition).await?.to_pickle(engine.scheme())
    } else {
        let suffixes: Vec<_> = path.rest.split('-').filter_map(Suffix::parse).collect();
        if !suffixes.is_empty() {
            engine.invalidate(path.partition, suffixes).await?;
        }
        Value::None
    };
    Ok(Response { body: pickle::encode(&answer).into(), ..Response::new(Status::OK) })
}
