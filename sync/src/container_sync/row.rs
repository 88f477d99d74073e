//! Bringing the destination up to date with one row. Every step is safe to repeat.

use spinetail_client::{Client, Download, Error, Extent, Freshness, ObjectInfo};
use spinetail_index::{Expiry, ObjectRow};
use spinetail_protocol::content_type::split_swift_bytes;
use spinetail_protocol::{Headers, ObjectName, PolicyIndex, Timestamp, header};
use spinetail_runtime::clock;

use super::error::SyncError;
use super::remote::Remote;

const VERSIONS_SYMLINK: &str = "X-Object-Sysmeta-Versions-Symlink";
const ENCRYPTION: [&str; 2] = ["X-Object-Sysmeta-Crypto-", "X-Object-Transient-Sysmeta-Crypto-"];
/// These headers mean something only in the cluster that stores them.
const PRIVATE: [&str; 2] = ["X-Object-Sysmeta-", "X-Object-Transient-Sysmeta-"];
const STORED_SYMLINK: &str = "X-Object-Sysmeta-Symlink-";

enum Local {
    Live(Box<Download>),
    /// Deleted or expired, with all its versions up to this time.
    Gone(Timestamp),
}

/// Returns whether anything had to be sent.
pub(super) async fn sync_row(
    client: &Client,
    remote: &Remote<'_>,
    name: &ObjectName,
    policy: PolicyIndex,
    row: &ObjectRow,
) -> Result<bool, SyncError> {
    if row.is_deleted {
        return remote.delete(name.object(), row.data_at).await;
    } else if remote.has(name.object(), row.meta_at).await? {
        return Ok(false);
    }
    match read(client, name, policy, row).await? {
        // An expiry leaves no row of its own, and the destination may hold an older version.
        Local::Gone(time) => remote.delete(name.object(), time).await,
        Local::Live(download) => match upload_headers(download.info())? {
            Some(headers) => remote.put(name.object(), headers, *download).await,
            None => Ok(false),
        },
    }
}

/// The listed version or a later one. Every server is asked only if a majority does not have it.
async fn read(
    client: &Client,
    name: &ObjectName,
    policy: PolicyIndex,
    row: &ObjectRow,
) -> Result<Local, SyncError> {
    let get = async |freshness| {
        let object = client.clone().with_freshness(freshness).object(name.clone(), policy);
        Box::pin(object.get(Extent::Whole)).await
    };
    let mut found = get(Freshness::Majority).await;
    if !found.as_ref().is_ok_and(|download| is_current(download.info(), row)) {
        drop(found);
        found = get(Freshness::Newest).await;
    }
    match found {
        Ok(download) if is_current(download.info(), row) => Ok(Local::Live(download.into())),
        Ok(_) => Err(SyncError::Stale),
        Err(Error::NotFound { deleted, .. }) => {
            gone_at(row, deleted, clock::now()).map(Local::Gone).ok_or(SyncError::Stale)
        }
        Err(error) => Err(error.into()),
    }
}

fn is_current(info: &ObjectInfo, row: &ObjectRow) -> bool {
    info.data_timestamp >= row.data_at.normal() && info.meta_timestamp >= row.meta_at.normal()
}

/// The timestamp for the tombstone of a listed object that no server has. `None` unless a later
/// deletion or a passed deadline explains its absence. The deadline itself is not used, since that
/// tombstone would also beat a POST which lifted the deadline and has not arrived yet.
fn gone_at(row: &ObjectRow, deleted: Option<Timestamp>, now: Timestamp) -> Option<Timestamp> {
    let has_expired = matches!(row.expiry, Expiry::At(deadline) if deadline.has_passed(now));
    deleted.filter(|&time| time >= row.meta_at).or(has_expired.then_some(row.meta_at))
}

/// What a proxy needs to store the object as it is here: a manifest as a manifest, and a symlink
/// as a symlink. `None` for a link to a version, which means nothing elsewhere.
fn upload_headers(info: &ObjectInfo) -> Result<Option<Headers>, SyncError> {
    let is_under = |name: &[u8], prefixes: [&str; 2]| {
        prefixes.into_iter().any(|prefix| header::is_under(name, prefix))
    };
    if info.metadata.contains(VERSIONS_SYMLINK) {
        return Ok(None);
    }
    let mut headers = Headers::new();
    for (name, value) in info.metadata.iter() {
        if is_under(name, ENCRYPTION) {
            return Err(SyncError::Encrypted);
        } else if let Some(rest) = header::strip_prefix(name, STORED_SYMLINK) {
            headers.set([b"X-Symlink-", rest].concat(), value);
        } else if !is_under(name, PRIVATE) {
            headers.set(name, value);
        }
    }
    // A proxy refuses the parameter with which a manifest is listed.
    let content_type = header::python_text(headers.get(header::CONTENT_TYPE).unwrap_or_default());
    if let (plain, Some(_)) = split_swift_bytes(&content_type) {
        headers.set(header::CONTENT_TYPE, header::wire_bytes(&plain));
    }
    Ok(Some(headers.with_display(header::ETAG, info.etag)))
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Deadline;

    use super::*;

    #[test]
    fn only_a_later_tombstone_or_a_deadline_explains_an_absence() {
        let at = Timestamp::from_secs;
        let gone_at = |expiry, deleted: Option<u64>| {
            let row = ObjectRow { meta_at: at(5), expiry, ..ObjectRow::new(at(3), 0, "", "") };
            gone_at(&row, deleted.map(at), at(20)).map(Timestamp::secs)
        };
        let deadline = |secs| Expiry::At(Deadline::from_secs(secs));
        assert_eq!(gone_at(Expiry::Never, None), None);
        assert_eq!(gone_at(Expiry::Never, Some(3)), None, "that replica missed the POST");
        assert_eq!(gone_at(Expiry::Unknown, Some(5)), Some(5));
        assert_eq!(gone_at(Expiry::Never, Some(8)), Some(8));
        assert_eq!(gone_at(deadline(10), None), Some(5));
        assert_eq!(gone_at(deadline(30), None), None);
    }
}
