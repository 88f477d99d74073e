//! Container updates: the row that each write puts in its container's listing.
//!
//! The write is acknowledged only once the row is durable, in the container or in an async pending.

use bytes::Bytes;
use futures::future::join_all;
use spinetail_client::Timeouts;
use spinetail_client::internal::object_request;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::content_type::split_swift_bytes;
use spinetail_protocol::header::{
    self, CONTENT_LENGTH, CONTENT_TYPE, DELETE_AT, ETAG, ROW_CONTENT_TYPE, ROW_ETAG, ROW_SIZE,
    TIMESTAMP,
};
use spinetail_protocol::http::Method;
use spinetail_protocol::path::unquote;
use spinetail_protocol::{Deadline, Endpoint, Headers, Timestamp};
use spinetail_runtime::clock;
use spinetail_store::{Object, PendingUpdate};

use super::target::ObjectTarget;
use crate::server::container;
use crate::server::http::Response;
use crate::server::listing::{ListingTarget, send_row};

/// The later prefix wins.
const OVERRIDES: [&str; 2] =
    ["X-Backend-Container-Update-Override-", "X-Object-Sysmeta-Container-Update-Override-"];
const CONTAINER_ROUTE: Route = Route {
    hosts: "X-Container-Host",
    devices: "X-Container-Device",
    partition: "X-Container-Partition",
};

/// The names of the request headers that say which container servers get an update.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub hosts: &'static str,
    pub devices: &'static str,
    pub partition: &'static str,
}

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
    target: &ObjectTarget<'_>,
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
    content_type_at: Timestamp,
) -> Vec<u8> {
    let original =
        object.put_headers.text(CONTENT_TYPE).filter(|_| content_type_at != object.data.timestamp);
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
    target: &ObjectTarget<'_>,
    object: &Object,
    content_type: &[u8],
    content_type_at: Timestamp,
    posted_at: Timestamp,
    deadline: Option<Deadline>,
) -> Result<(), Response> {
    let row = || {
        let mut row = new_row(&object.put_headers, deadline)
            .with(ROW_CONTENT_TYPE, content_type)
            .with_display(header::ROW_CONTENT_TYPE_TIMESTAMP, content_type_at)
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
    target: &ObjectTarget<'_>,
    timestamp: Timestamp,
) -> Result<(), Response> {
    update_container(target, Method::Delete, || Headers::new().with_display(TIMESTAMP, timestamp))
        .await
}

/// Removes the row of an object that other replicas reaped although a write here had changed its
/// deadline. That write renewed the row, and reaping sends no update, so the row would stay.
pub(super) async fn after_reaping_by_peers(
    target: &ObjectTarget<'_>,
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
    target: &ObjectTarget<'_>,
    method: Method,
    row: impl FnOnce() -> Headers,
) -> Result<(), Response> {
    if target.headers.get(CONTAINER_ROUTE.partition).is_none_or(<[u8]>::is_empty) {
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
    target: &ObjectTarget<'_>,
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
        .with_store(async |store| store.pendings(target.policy.index).save(&update).await)
        .await??)
}

async fn deliver(
    target: &ObjectTarget<'_>,
    update: &PendingUpdate,
    route: Route,
) -> Result<(), String> {
    let Route { hosts, devices, partition } = route;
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
        let head = object_request(
            update.method,
            device,
            partition,
            &update.target(),
            update.headers.clone(),
        );
        let own_server = async |listing: &ListingTarget<'_>| {
            container::handle(listing, update.method, Bytes::new()).await
        };
        match send_row(target.core, Tier::Container, &endpoint, head, timeouts, own_server).await {
            Ok(status) if status.is_success() => Ok(()),
            Ok(status) => Err(format!("{endpoint} answered {status}")),
            Err(error) => Err(error.to_string()),
        }
    };
    let updates = join_all(host_list.into_iter().zip(device_list).map(send));
    target.ticket.outside_queue(updates).await.into_iter().collect()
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
