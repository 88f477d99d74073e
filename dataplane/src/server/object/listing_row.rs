//! Container updates: the row that each write puts in its container's listing.
//!
//! The write is acknowledged only once the row is durable, in the container or in an async pending.

use futures::future::join_all;
use spinetail_client::Timeouts;
use spinetail_protocol::content_type::split_swift_bytes;
use spinetail_protocol::header::{
    self, CONTENT_LENGTH, CONTENT_TYPE, DELETE_AT, ETAG, ROW_CONTENT_TYPE, ROW_ETAG, ROW_SIZE,
    TIMESTAMP,
};
use spinetail_protocol::http::Method;
use spinetail_protocol::path::unquote;
use spinetail_protocol::{Deadline, Endpoint, Headers, Timestamp};
use spinetail_repair::send_update;
use spinetail_runtime::clock;
use spinetail_store::{Object, PendingUpdate};

use super::target::Target;
use crate::server::http::Response;

/// The later prefix wins.
const OVERRIDES: [&str; 2] =
    ["X-Backend-Container-Update-Override-", "X-Object-Sysmeta-Container-Update-Override-"];
/// The request headers that name the container servers: hosts, devices and partition.
type Route = [&'static str; 3];
const CONTAINER_ROUTE: Route = ["X-Container-Host", "X-Container-Device", "X-Container-Partition"];

/// Middleware and erasure coding use these to list an object as the client knows it.
fn apply_overrides(row: &mut Headers, sources: &[&Headers]) {
    for prefix in OVERRIDES {
        for (name, value) in sources.iter().flat_map(|source| source.iter()) {
            header::strip_prefix(name, prefix)
                .inspect(|field| row.set([b"X-", *field].concat(), value));
        }
    }
}

fn copy_fields(row: &mut Headers, source: &Headers, names: &[(&str, &str)]) {
    row.extend(names.iter().filter_map(|(to, from)| Some((to, source.get(from)?))));
}

fn new_row(metadata: &Headers, deadline: Option<Deadline>) -> Headers {
    let mut row = Headers::with_capacity(512);
    copy_fields(
        &mut row,
        metadata,
        &[
            (TIMESTAMP, TIMESTAMP),
            (ROW_SIZE, CONTENT_LENGTH),
            (ROW_CONTENT_TYPE, CONTENT_TYPE),
            (ROW_ETAG, ETAG),
        ],
    );
    row.with(
        header::ROW_EXPIRE_AT,
        deadline.map_or(header::NO_DEADLINE.into(), |deadline| deadline.to_string()),
    )
}

pub(super) async fn after_put(
    target: &Target<'_>,
    metadata: &Headers,
    footers: &Headers,
) -> Result<(), Response> {
    let row = || {
        let mut row = new_row(metadata, metadata.parsed(DELETE_AT));
        apply_overrides(&mut row, &[target.headers, footers]);
        row
    };
    update_container(target, Method::Put, row).await
}

/// A new content type must keep the size that a large object's manifest gave to the listing.
pub(super) fn listed_content_type(
    object: &Object,
    content_type: &[u8],
    typed_at: Timestamp,
) -> Vec<u8> {
    let original =
        object.put_headers.text(CONTENT_TYPE).filter(|_| typed_at != object.data.timestamp);
    match original
        .and_then(|original| split_swift_bytes(original).1)
        .filter(|bytes| !bytes.is_empty())
    {
        Some(bytes) => [content_type, b";swift_bytes=", bytes.as_bytes()].concat(),
        None => content_type.into(),
    }
}

/// The row repeats what the PUT said, since the PUT's own update may not have arrived.
pub(super) async fn after_post(
    target: &Target<'_>,
    object: &Object,
    (content_type, typed_at): (&[u8], Timestamp),
    (posted_at, deadline): (Timestamp, Option<Deadline>),
) -> Result<(), Response> {
    let row = || {
        let mut row = new_row(&object.put_headers, deadline)
            .with(ROW_CONTENT_TYPE, content_type)
            .with_display(header::ROW_CONTENT_TYPE_TIMESTAMP, typed_at)
            .with_display(header::ROW_META_TIMESTAMP, posted_at);
        copy_fields(
            &mut row,
            &object.put_headers,
            &[(ROW_ETAG, header::EC_ETAG), (ROW_SIZE, header::EC_CONTENT_LENGTH)],
        );
        apply_overrides(&mut row, &[object.headers()]);
        row
    };
    update_container(target, Method::Put, row).await
}

pub(super) async fn after_delete(
    target: &Target<'_>,
    timestamp: Timestamp,
) -> Result<(), Response> {
    update_container(target, Method::Delete, || Headers::new().with_display(TIMESTAMP, timestamp))
        .await
}

/// A write here replaced a deadline that other replicas acted on all the same, and their tombstone
/// has now come. The write renewed the row, and nobody else will take it out.
pub(super) async fn after_lost_rescue(
    target: &Target<'_>,
    timestamp: Timestamp,
) -> Result<(), Response> {
    let row = Headers::new()
        .with_display(TIMESTAMP, timestamp)
        .with_display(header::POLICY_INDEX, target.policy.index);
    deliver_or_save(target, PendingUpdate::new(Method::Delete, target.name.clone(), row), None)
        .await
}

/// `account/container` of the shard that the proxy has chosen, if it has.
fn shard(request: &Headers) -> Option<String> {
    let quoted =
        request.get("X-Backend-Quoted-Container-Path").filter(|path| !path.is_empty()).map(unquote);
    let path =
        str::from_utf8(quoted.as_deref().or(request.get("X-Backend-Container-Path"))?).ok()?;
    let (account, container) = path.trim_end_matches('/').split_once('/')?;
    (!account.is_empty() && !container.contains('/')).then(|| format!("{account}/{container}"))
}

/// The proxy gives each container replica to one object server, so a request may name none.
async fn update_container(
    target: &Target<'_>,
    method: Method,
    row: impl FnOnce() -> Headers,
) -> Result<(), Response> {
    if target.headers.get(CONTAINER_ROUTE[2]).is_none_or(<[u8]>::is_empty) {
        return Ok(());
    }
    let mut update = PendingUpdate::new(
        method,
        target.name.clone(),
        row().with_display(header::POLICY_INDEX, target.policy.index),
    );
    update.container_path = shard(target.headers);
    update.db_state = target.headers.text("X-Container-Root-Db-State").map(str::to_owned);
    Box::pin(deliver_or_save(target, update, Some(CONTAINER_ROUTE))).await
}

/// Sends `update` to the servers that the request names under `route`. Unless all of them take it
/// in time, it is saved for the updater, which goes by the ring. So is one for a server outside it.
pub(super) async fn deliver_or_save(
    target: &Target<'_>,
    mut update: PendingUpdate,
    route: Option<Route>,
) -> Result<(), Response> {
    update.headers.set(header::TRANS_ID, target.headers.get(header::TRANS_ID).unwrap_or(b"-"));
    if let Some(route) = route {
        let attempt =
            clock::timeout(target.server.container_update_timeout, deliver(target, &update, route));
        match attempt.await.unwrap_or_else(|| Err("no answer in time".into())) {
            Ok(()) => return Ok(()),
            Err(why) => tracing::warn!(
                "saving the container update of {:?} for later: {why}",
                update.name.as_str()
            ),
        }
    }
    Ok(target
        .on_device(async |device| device.pendings(target.policy.index).save(&update).await)
        .await??)
}

async fn deliver(
    target: &Target<'_>,
    update: &PendingUpdate,
    [hosts, devices, partition]: Route,
) -> Result<(), String> {
    let request = target.headers;
    let server = target.server;
    let malformed = || format!("{hosts}, {devices} and {partition} don't name a place");
    let texts = |name| {
        request.items(name).map(|item| str::from_utf8(item).unwrap_or_default()).collect::<Vec<_>>()
    };
    let host_list = texts(hosts);
    let device_list = texts(devices);
    let is_paired = !host_list.is_empty() && host_list.len() == device_list.len();
    let partition = request.parsed(partition).filter(|_| is_paired).ok_or_else(malformed)?;
    let timeouts = Timeouts { connect: server.conn_timeout, silence: server.node_timeout };
    let send = async |(host, device): (&str, &str)| {
        let endpoint: Endpoint = host.parse().map_err(|_| malformed())?;
        target.core.container_servers.check(&target.core.node.rings, &endpoint)?;
        match send_update(&target.core.pool, update, (&endpoint, device, partition), timeouts).await
        {
            Ok(reply) if reply.status.is_success() => Ok(()),
            Ok(reply) => Err(format!("{endpoint} answered {}", reply.status)),
            Err(error) => Err(error.to_string()),
        }
    };
    join_all(host_list.into_iter().zip(device_list).map(send)).await.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sysmeta_overrides_beat_backend_ones_and_footers_beat_headers() {
        let field = |prefix: usize, name, value| (format!("{}{name}", OVERRIDES[prefix]), value);
        let headers = Headers::from_iter([field(1, "Etag", "sysmeta"), field(0, "Size", "header")]);
        let footers = Headers::from_iter([field(0, "Etag", "backend"), field(0, "Size", "footer")]);
        let mut row = Headers::new().with(ROW_SIZE, "stored");
        apply_overrides(&mut row, &[&headers, &footers]);
        assert_eq!(row, Headers::from_iter([(ROW_ETAG, "sysmeta"), (ROW_SIZE, "footer")]));
    }
}
