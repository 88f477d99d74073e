//! Tells the account of a container's PUT or DELETE before the client is answered.

use futures::future::join_all;
use spinetail_client::{Timeouts, backend_target};
use spinetail_index::ContainerRow;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Endpoint, Headers, Refusal, Status, header};

use crate::server::account;
use crate::server::listing::{ListingTarget, overrides_deleted, send_row};

const HOSTS: &str = "X-Account-Host";
const DEVICES: &str = "X-Account-Device";
const PARTITION: &str = "X-Account-Partition";

/// Sends `row` to the account servers that the request names. A failure is left for the `update`
/// job to retry, unless all of them say that there is no such account.
pub(super) async fn update_account(
    target: &ListingTarget<'_>,
    row: ContainerRow,
) -> Result<(), Refusal> {
    let request = target.headers;
    if request.items(HOSTS).count().max(1) != request.items(DEVICES).count().max(1) {
        return Err(Status::BAD_REQUEST.because(format!("{HOSTS} and {DEVICES} differ in length")));
    } else if request.get(PARTITION).is_none_or(<[u8]>::is_empty) {
        return Ok(());
    }
    let mut headers =
        row.headers().with(header::TRANS_ID, request.get(header::TRANS_ID).unwrap_or(b"-"));
    if overrides_deleted(request) {
        headers.set(header::OVERRIDE_DELETED, "yes");
    }
    let is_missing = async |(host, device)| {
        let why = match send(target, host, device, headers.clone()).await {
            Ok(status) if status.is_success() || status == Status::NOT_FOUND => {
                return status == Status::NOT_FOUND;
            }
            Ok(status) => format!("{} answered {status}", host.escape_ascii()),
            Err(error) => error.to_string(),
        };
        tracing::warn!("the account update of {:?} is left for later: {why}", target.container);
        false
    };
    let updates = join_all(request.items(HOSTS).zip(request.items(DEVICES)).map(is_missing));
    let missing = target.ticket.outside_queue(updates).await;
    if missing.is_empty() || missing.contains(&false) {
        Ok(())
    } else {
        Err(Status::NOT_FOUND.into())
    }
}

async fn send(
    target: &ListingTarget<'_>,
    host: &[u8],
    device: &[u8],
    headers: Headers,
) -> anyhow::Result<Status> {
    let server: Endpoint = str::from_utf8(host)?.parse()?;
    target
        .core
        .account_servers
        .check(&target.core.node.rings, &server)
        .map_err(anyhow::Error::msg)?;
    let partition = target.headers.text(PARTITION).unwrap_or_default().parse()?;
    let path =
        backend_target(str::from_utf8(device)?, partition, &[target.account, target.container]);
    let timeouts =
        Timeouts { connect: target.server.conn_timeout, silence: target.server.node_timeout };
    let head = RequestHead::new(Method::Put, path, headers);
    let own_server =
        async |listing: &ListingTarget<'_>| account::handle(listing, Method::Put).await;
    Ok(send_row(target.core, Tier::Account, &server, head, timeouts, own_server).await?)
}
