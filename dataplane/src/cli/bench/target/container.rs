//! Chooses the policy of a run, and creates its container.

use anyhow::{anyhow, ensure};
use spinetail_client::Client;
use spinetail_protocol::PolicyIndex;

use crate::cli::bench::args::Args;
use crate::cli::common::args::find_policy;

pub(super) fn chosen_policy(args: &Args, client: &Client) -> anyhow::Result<Option<PolicyIndex>> {
    let policies = &client.rings().conf().policies;
    args.policy.as_deref().map(|name| find_policy(policies, name)).transpose()
}

/// Returns the container's policy, which is `wanted` if that is given.
pub(super) async fn create_container(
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
