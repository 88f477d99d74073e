//! What is loaded: a cluster through its rings, one of its servers, or a proxy.

mod cluster;
mod container_server;
mod fragments;
mod http;
mod link;
mod object_server;
mod proxy;

use std::fmt::Display;

use anyhow::{anyhow, bail, ensure};
use async_trait::async_trait;
use spinetail_client::Client;
use spinetail_protocol::PolicyIndex;

use self::container_server::ContainerServer;
use self::object_server::ObjectServer;
use super::args::Args;
use super::catalog::Catalog;
use super::mix::Operation;
use super::script::Task;
use crate::cli::put::find_policy;

const PAGE_ROWS: usize = 1000;
const CONTENT_TYPE: &str = "application/octet-stream";

pub(super) trait Target: Display + Sync {
    /// For use on the calling core. Each makes one request at a time.
    fn sessions(&self, count: usize) -> Vec<Box<dyn Session + '_>>;

    fn holds_only_rows(&self) -> bool {
        false
    }
}

#[async_trait(?Send)]
pub(super) trait Session {
    /// Returns how many bytes of body went either way.
    async fn perform(&mut self, task: &Task) -> anyhow::Result<u64>;
}

/// Checks that the target can take the mix, and creates the container if it needs one.
pub(super) async fn open<'a>(
    args: &Args,
    catalog: &'a Catalog,
) -> anyhow::Result<Box<dyn Target + 'a>> {
    use Operation::*;
    let Some(server) = &args.server else {
        ensure!(
            !args.mix.has_any(&[Row]),
            "only a container server takes rows; name one with --server"
        );
        return Ok(match &args.url {
            Some(url) => Box::new(proxy::Proxy::open(args, url, catalog).await?),
            None => Box::new(cluster::Cluster::open(args, catalog).await?),
        });
    };
    let client = args.cluster.client()?;
    let policies = &client.rings().conf().policies;
    let policy = chosen_policy(args, &client)?.unwrap_or(policies.default_policy().index);
    match (args.mix.has_any(&[Get, Head, Put, Delete]), args.mix.has_any(&[List, Row])) {
        (true, true) => bail!("no one server takes both objects and listings; leave out --server"),
        (true, false) => {
            Ok(Box::new(ObjectServer::open(args, server, (&client, policy), catalog).await?))
        }
        (false, _) => {
            Ok(Box::new(ContainerServer::open(args, server, (&client, policy), catalog).await?))
        }
    }
}

fn chosen_policy(args: &Args, client: &Client) -> anyhow::Result<Option<PolicyIndex>> {
    let policies = &client.rings().conf().policies;
    args.policy.as_deref().map(|name| find_policy(policies, name)).transpose()
}

/// Returns the container's policy, which is `wanted` if that is given.
async fn create_container(
    args: &Args,
    client: &Client,
    wanted: Option<PolicyIndex>,
) -> anyhow::Result<PolicyIndex> {
    let name = args.container();
    let policy = client.container(&args.account, &name)?.create_if_missing(wanted).await;
    let policy = policy.map_err(|error| anyhow!("can't create the container {name:?}: {error}"))?;
    ensure!(
        wanted.is_none_or(|wanted| wanted == policy),
        "the container {name:?} has another policy; name a new one with --container"
    );
    Ok(policy)
}

fn unfit(task: &Task) -> anyhow::Error {
    anyhow!("this target takes no {}", task.operation().name())
}
