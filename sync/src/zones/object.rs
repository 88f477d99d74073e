//! Bringing one object up to date with a peer's change, under the change's own timestamps.

use spinetail_client::internal::{ListingName, Replicas, RowUpdate};
use spinetail_client::{
    Change as Write, Client, Error, Extent, Freshness, Object, ObjectInfo, Replies,
};
use spinetail_protocol::call::{Change, Row};
use spinetail_protocol::content_type::split_swift_bytes;
use spinetail_protocol::{Deadline, ObjectName, PolicyIndex, Timestamp, header};
use spinetail_runtime::clock;

use super::error::ZoneError;
use super::peer_zone::PeerZone;

pub(super) fn is_newer(row: &Row, known: Option<&Row>) -> bool {
    known.is_none_or(|known| {
        let is_posted_later =
            row.meta_at > known.meta_at || row.content_type_at > known.content_type_at;
        row.data_at > known.data_at || (is_posted_later && !row.is_deleted && !known.is_deleted)
    })
}

fn has_arrived(row: &Row, info: &ObjectInfo) -> bool {
    info.data_timestamp >= row.data_at && info.meta_timestamp >= row.meta_at.normal()
}

fn passed_deadline(deadline: Option<Deadline>) -> Option<Timestamp> {
    deadline.filter(|deadline| deadline.has_passed(clock::now())).map(Deadline::timestamp)
}

/// Treats 404 and 409 as success. A 404 has stored or found a tombstone, and a 409 has found
/// something newer.
fn ignore_superseded<T>(outcome: Result<T, Error>) -> Result<(), ZoneError> {
    match outcome {
        Ok(_) | Err(Error::NotFound { .. } | Error::Conflict(_)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// A server shows a manifest's size only in the content type that it was uploaded with.
fn content_type(row: &Row, info: &ObjectInfo) -> Vec<u8> {
    let mut content_type = info.metadata.get(header::CONTENT_TYPE).unwrap_or_default().to_vec();
    let has_size =
        str::from_utf8(&content_type).is_ok_and(|text| split_swift_bytes(text).1.is_some());
    if let Some(bytes) = row.swift_bytes.filter(|_| !has_size && info.data_timestamp == row.data_at)
    {
        content_type.extend(format!(";swift_bytes={bytes}").bytes());
    }
    content_type
}

/// The POST that gives an object the metadata of `info`, if that has had one.
fn post(row: &Row, info: &ObjectInfo) -> Option<Write> {
    let mut post = Write { timestamp: Some(info.meta_timestamp), headers: info.metadata.clone() };
    if row.content_type_at > info.data_timestamp {
        post.headers.set_display(header::CONTENT_TYPE_TIMESTAMP, row.content_type_at);
    } else {
        post.headers.remove(header::CONTENT_TYPE);
    }
    (info.meta_timestamp > info.data_timestamp).then_some(post)
}

impl PeerZone<'_> {
    /// Applies `change` to this zone. `known` is this zone's row, which is older.
    pub(super) async fn copy(
        &self,
        container: &ListingName,
        policy: PolicyIndex,
        change: &Change,
        known: Option<Row>,
    ) -> Result<(), ZoneError> {
        let name = ObjectName::new(&container.account, &container.container, &change.name);
        let name = name.ok_or_else(|| Error::Corrupt("a feed has an empty name".into()))?;
        // An expired object may yet be rescued, and its deadline must reach an older copy.
        let open = |client: &Client, freshness, policy| {
            let client = client.clone().with_header("X-Backend-Open-Expired", "true");
            client.with_freshness(freshness).object(name.clone(), policy)
        };
        let target = open(self.local, Freshness::Majority, policy);
        let row = &change.row;
        // A tombstone under another policy may be the reconciler's, and must not be copied. The
        // reconciler repeats a client's DELETE under the right policy.
        let is_container_policy =
            self.local_policy(change.policy).is_ok_and(|named| named == policy);
        if row.is_deleted {
            return if is_container_policy {
                ignore_superseded(target.delete(Write::at(row.data_at)).await)
            } else {
                Ok(())
            };
        }
        let is_past_reclaim_age = clock::now().since(row.meta_at) > self.reclaim_age;
        for (freshness, is_last) in [(Freshness::Majority, false), (Freshness::Newest, true)] {
            let source = open(self.remote, freshness, change.policy);
            // Only when every primary has answered is a version known to be lost.
            let is_lost = |replies: &Replies| {
                is_last
                    && is_past_reclaim_age
                    && replies.every_primary(|reply| reply.status.0 < 500)
            };
            match source.head().await {
                Ok((info, replies)) if has_arrived(row, &info) || is_lost(&replies) => {
                    let is_beaten = copy_version(&source, &target, row, info, known).await?;
                    return if is_beaten {
                        self.list_tombstone(container, policy, &target, &change.name).await
                    } else {
                        Ok(())
                    };
                }
                Err(Error::NotFound { deleted, replies })
                    if deleted >= Some(row.data_at) || is_lost(&replies) =>
                {
                    // A client's DELETE has a row of its own. Expiry has none.
                    let is_stale_here = passed_deadline(row.deadline).is_some()
                        && known.is_some_and(|it| !it.is_deleted && it.meta_at <= row.meta_at);
                    let deletion = Write::at(row.data_at.plus_offset(1));
                    return if is_container_policy && is_stale_here {
                        ignore_superseded(target.delete(deletion).await)
                    } else {
                        Ok(())
                    };
                }
                Ok(_) | Err(Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Err(ZoneError::Waiting("no server in reach has a version that its listing names"))
    }

    /// Lists the tombstone that has beaten a copy. A DELETE that arrived just before this zone
    /// learned of a retirement has its row in the retired instance, where no peer sees it. If it
    /// beats the successor's upload here, it must do so in every zone.
    async fn list_tombstone(
        &self,
        container: &ListingName,
        policy: PolicyIndex,
        target: &Object,
        name: &str,
    ) -> Result<(), ZoneError> {
        match target.head().await {
            // Expiry's tombstones fall on a whole second. They need no row, since each zone writes
            // its own.
            Err(Error::NotFound { deleted: Some(at), .. }) if !at.is_on_the_second() => {
                let row = RowUpdate::tombstone(name.into(), policy, at);
                Ok(Replicas::of(self.local, container)?
                    .update(&[row])
                    .await
                    .of_majority()
                    .map(drop)?)
            }
            found => ignore_superseded(found),
        }
    }
}

/// Returns whether something newer was in the way.
async fn copy_version(
    source: &Object,
    target: &Object,
    row: &Row,
    mut info: ObjectInfo,
    known: Option<Row>,
) -> Result<bool, ZoneError> {
    let mut is_beaten = false;
    let reaped_at = reaped_meanwhile(target, &info, known).await?;
    // A version with this row may be on too few servers, if the last try failed halfway.
    if reaped_at.is_some() || !has_data(target, &info, known).await? {
        let download = source.get(Extent::Whole).await?;
        if !has_arrived(
            &Row { data_at: info.data_timestamp, meta_at: info.meta_timestamp, ..*row },
            download.info(),
        ) {
            return Err(ZoneError::Waiting("the peer's servers do not agree yet on an object"));
        }
        info = download.info().clone();
        let at = info.data_timestamp.max(reaped_at.map(|it| it.plus_offset(1)).unwrap_or_default());
        let write = Write::at(at).with(header::CONTENT_TYPE, content_type(row, &info));
        let stored = target.copy_from(download, write).await;
        is_beaten = matches!(stored, Err(Error::Conflict(_)));
        ignore_superseded(stored)?;
    }
    if let Some(post) = post(row, &info) {
        ignore_superseded(target.post(post).await)?;
    }
    Ok(is_beaten)
}

async fn has_data(target: &Object, info: &ObjectInfo, known: Option<Row>) -> Result<bool, Error> {
    let is_listed = known.is_some_and(|known| known.data_at >= info.data_timestamp);
    if !is_listed || info.meta_timestamp == info.data_timestamp {
        return Ok(false);
    }
    match target.head().await {
        Ok((held, _)) => Ok(held.data_timestamp >= info.data_timestamp),
        Err(Error::NotFound { .. }) => Ok(false),
        Err(error) => Err(error),
    }
}

/// The time of this zone's tombstone, if expiry wrote it before this zone learned that the peer had
/// lifted the deadline or uploaded again. Only a later timestamp can then bring the object back.
async fn reaped_meanwhile(
    target: &Object,
    info: &ObjectInfo,
    known: Option<Row>,
) -> Result<Option<Timestamp>, Error> {
    let deadline =
        passed_deadline(known.filter(|known| !known.is_deleted).and_then(|known| known.deadline));
    if deadline < Some(info.data_timestamp) || passed_deadline(info.deadline()).is_some() {
        return Ok(None);
    }
    match target.head().await {
        Err(Error::NotFound { deleted, .. }) => {
            Ok(deleted.filter(|deleted| Some(*deleted) == deadline))
        }
        found => found.map(|_| None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_later_upload_deletion_or_post_is_newer() {
        let row = |data, meta, is_deleted| {
            let [data_at, meta_at] = [data, meta].map(Timestamp::from_secs);
            Row { data_at, content_type_at: data_at, meta_at, is_deleted, ..Row::default() }
        };
        for (change, known, expected) in [
            (row(2, 2, false), row(2, 2, false), false),
            (row(2, 3, false), row(2, 2, false), true),
            (row(3, 3, true), row(2, 4, false), true),
            (row(1, 4, false), row(2, 2, true), false),
            (row(1, 4, true), row(2, 2, false), false),
        ] {
            assert_eq!(is_newer(&change, Some(&known)), expected, "{change:?} {known:?}");
        }
        assert!(is_newer(&row(1, 1, true), None));
    }
}
