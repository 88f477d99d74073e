//! What is loaded: a cluster through its rings, one of its servers, or a proxy.

mod cluster;
mod connection;
mod container;
mod container_server;
mod fragments;
mod http;
mod object_server;
mod proxy;
mod traits;

use anyhow::{bail, ensure};

use self::container::chosen_policy;
use self::container_server::ContainerServer;
use self::object_server::ObjectServer;
pub(super) use self::traits::{Session, Target};
use super::args::Args;
use super::catalog::Catalog;
use super::mix::Operation;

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
            Ok(Box::new(ObjectServer::open(args, server, &client, policy, catalog).await?))
        }
        (false, _) => {
            Ok(Box::new(ContainerServer::open(args, server, &client, policy, catalog).await?))
        }
    }
}
