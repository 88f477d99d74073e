//! Puts quarantined objects back, if they prove intact and nothing has replaced or deleted them.
//!
//! Versions are stored through the policy's engine like any others, and leave the quarantine only
//! once all of them are durable. So an interrupted restore is simply run again.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spinetail_protocol::sighting::Sighting;
use spinetail_protocol::{Digest, ObjectName, Timestamp, header};
use spinetail_ring::{Policy, Ring};
use spinetail_runtime::{Md5, Workers, clock};
use spinetail_store::{
    Engine, ExpiryEntry, Kind, Object, ObjectKey, ObjectStore, QuarantinedObject,
    QuarantinedVersion, StoreError, Version, Writer,
};

use crate::peers::Peers;
use crate::poll::PolledObject;
use crate::scrub::ArchiveChecker;

const READ_BYTES: u64 = 1 << 20;

/// One policy on one device.
pub struct Restore<'a> {
    pub peers: Peers<'a>,
    pub policy: &'a Policy,
    pub ring: &'a Ring,
    pub device: &'a ObjectStore,
    pub engine: &'a dyn Engine,
    pub workers: &'a Workers,
    pub reclaim_age: Duration,
    /// Verify and judge, but change nothing.
    pub dry_run: bool,
    /// Restore what [`NotRestored::MayBeDeleted`] would hold back.
    pub even_if_deleted: bool,
}

/// Why an object stays in quarantine.
#[derive(Debug, PartialEq, Eq)]
pub enum NotRestored {
    /// The device has these versions again.
    Present,
    /// A newer version or a tombstone is known.
    Superseded(&'static str),
    /// Nothing shows a deletion, but its tombstones might have been reclaimed by now.
    MayBeDeleted(&'static str),
    Damaged(String),
    Failed(String),
}

impl From<StoreError> for NotRestored {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Damaged(why) => Self::Damaged(why),
            error => Self::Failed(error.to_string()),
        }
    }
}

/// What decides whether quarantined data may come back.
#[derive(Clone, Copy)]
struct QuarantinedData {
    written: Timestamp,
    /// The time of its newest POST, or else of the data.
    updated: Timestamp,
    in_service_at: Timestamp,
    is_expired: bool,
    is_fragment: bool,
}

/// What the devices that might hold an object say of it.
struct PeerAnswers {
    sightings: Vec<Sighting>,
    /// Whether enough primaries answered to know of any deletion that succeeded.
    has_quorum: bool,
}

fn judge(
    data_info: QuarantinedData,
    answers: &PeerAnswers,
    now: Timestamp,
    reclaim_age: Duration,
) -> Result<(), NotRestored> {
    let mut peers_updated = None;
    for sighting in &answers.sightings {
        match *sighting {
            Sighting::Deleted(deleted) if deleted >= data_info.written => {
                return Err(NotRestored::Superseded("another device has its tombstone"));
            }
            Sighting::Present { updated, .. } => peers_updated = peers_updated.max(Some(updated)),
            _ => {}
        }
    }
    // The device may have missed a DELETE some time before the quarantine. And a tombstone that we
    // could not ask about must last until replication has brought it here.
    let is_long_away = now.since(data_info.in_service_at.max(data_info.written)) > reclaim_age / 2;
    if peers_updated > Some(data_info.updated) {
        // What is newer may be only a POST, and then this may be the only copy of the newest data.
        // If it is not, replication replaces it. Until then a replica can be served, though.
        if is_long_away && !data_info.is_fragment {
            return Err(NotRestored::MayBeDeleted(
                "it has been away for over half of reclaim_age, and another device has a newer \
                 PUT or POST",
            ));
        }
        return Ok(());
    }
    if data_info.is_expired {
        return Err(NotRestored::MayBeDeleted("its X-Delete-At has passed"));
    }
    let is_held_elsewhere = peers_updated >= Some(data_info.written);
    if is_long_away && !is_held_elsewhere {
        return Err(NotRestored::MayBeDeleted(if answers.has_quorum {
            "it has been away for over half of reclaim_age, and no other device has it"
        } else {
            "it has been away for over half of reclaim_age, and too few peers answer"
        }));
    }
    Ok(())
}

impl Restore<'_> {
    pub async fn run(&self, quarantined: Arc<QuarantinedObject>) -> Result<(), NotRestored> {
        let hash = quarantined.hash;
        let partition = self.ring.partition(&hash);
        let key = ObjectKey { partition, hash, next_part_power: self.ring.next_part_power() };
        let missing = self.missing_versions(&quarantined, key).await?;
        let source = quarantined.clone();
        let object = self.workers.run(move || source.object()).await?;
        if let Some(object) = &object
            && let Some(oldest) = missing.iter().find(|version| version.kind.has_content())
        {
            self.check_hash(&object.name, key)?;
            match self.check_not_deleted(&quarantined, object, *oldest).await {
                Err(NotRestored::MayBeDeleted(_)) if self.even_if_deleted => {}
                verdict => verdict?,
            }
        }
        // All or nothing: data without its POST could have a deadline that was lifted.
        let mut copies = Vec::new();
        for &version in &missing {
            copies.push(self.intact_copy(&quarantined, version, key).await?);
        }
        if self.dry_run {
            return Ok(());
        }
        let _not_reaped = self.device.write_guard(hash);
        for copy in copies {
            self.store(copy, key).await?;
        }
        if let Some(at) = object.and_then(|object| object.deadline) {
            let entry = ExpiryEntry { at, policy: self.policy.index, partition, hash };
            self.device.expiry_index().replace(Vec::new(), vec![entry]).await?;
        }
        Ok(self.workers.run(move || quarantined.remove()).await?)
    }

    /// Oldest first, and at least one.
    async fn missing_versions(
        &self,
        quarantined: &QuarantinedObject,
        key: ObjectKey,
    ) -> Result<Vec<Version>, NotRestored> {
        if quarantined.current_versions(&[]).is_empty() {
            return Err(NotRestored::Damaged("it holds no version of an object".into()));
        }
        let objects = self.engine.list_versions(key.partition, vec![key.hash.suffix()]).await?;
        let stored = objects.into_iter().find(|stored| stored.hash == key.hash);
        let present = stored.map(|stored| stored.versions).unwrap_or_default();
        let mut versions = quarantined.current_versions(&present);
        if versions.is_empty() {
            return Err(NotRestored::Superseded("this device has a newer version or a tombstone"));
        }
        versions.retain(|version| !present.contains(version));
        if versions.is_empty() { Err(NotRestored::Present) } else { Ok(versions) }
    }

    fn check_hash(&self, name: &ObjectName, key: ObjectKey) -> Result<(), NotRestored> {
        if name.hash(&self.peers.rings.conf().salt) == key.hash {
            return Ok(());
        }
        Err(NotRestored::Damaged("its name has another hash under the salt in swift.conf".into()))
    }

    async fn check_not_deleted(
        &self,
        quarantined: &QuarantinedObject,
        object: &Object,
        data: Version,
    ) -> Result<(), NotRestored> {
        let now = clock::now();
        let polled = PolledObject { name: &object.name, hash: quarantined.hash, seen: None };
        let ballot = self.peers.poll(self.ring, self.policy.index, &[polled], now).await.remove(0);
        let answers = PeerAnswers {
            sightings: ballot.sightings().collect(),
            has_quorum: ballot.newest().is_some(),
        };
        let data_info = QuarantinedData {
            written: data.timestamp,
            updated: object.meta_timestamp,
            in_service_at: quarantined.in_service_at,
            is_expired: object.is_expired(now),
            is_fragment: data.fragment_index().is_some(),
        };
        judge(data_info, &answers, now, self.reclaim_age)
    }

    async fn intact_copy(
        &self,
        quarantined: &Arc<QuarantinedObject>,
        version: Version,
        key: ObjectKey,
    ) -> Result<Arc<QuarantinedVersion>, NotRestored> {
        let source = quarantined.clone();
        let mut last_error = NotRestored::Damaged(format!("it has no {version}"));
        for copy in self.workers.run(move || source.copies_of(version)).await {
            let verify = async {
                let copy = Arc::new(copy?);
                self.check_hash(&copy.metadata.name, key)?;
                if version.kind.has_content() {
                    self.verify_content(&copy).await?;
                }
                Ok(copy)
            };
            match verify.await {
                Ok(copy) => return Ok(copy),
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }

    /// Makes the checks of the scrub, which would otherwise quarantine it again.
    async fn verify_content(&self, copy: &Arc<QuarantinedVersion>) -> Result<(), NotRestored> {
        let mut reader = ContentReader::open(self.workers, copy).await?;
        let mut fragments = ArchiveChecker::of(self.policy, copy.version);
        let mut md5 = Md5::default();
        while let Some(piece) = reader.next_piece().await? {
            if let Some(fragments) = &mut fragments {
                fragments.feed(&piece).map_err(NotRestored::Damaged)?;
            }
            md5.update(piece).await;
        }
        check_etag(copy, md5.finish().await)?;
        fragments.map_or(Ok(()), ArchiveChecker::finish).map_err(NotRestored::Damaged)
    }

    async fn store(
        &self,
        copy: Arc<QuarantinedVersion>,
        key: ObjectKey,
    ) -> Result<(), NotRestored> {
        let metadata = copy.metadata.clone();
        if matches!(copy.version.kind, Kind::Meta { .. } | Kind::Tombstone) {
            return Ok(self.engine.write_metadata(key, copy.version, metadata).await?);
        }
        let mut reader = ContentReader::open(self.workers, &copy).await?;
        let mut writer = Writer::begin(self.engine, key, Some(copy.length)).await?;
        while let Some(piece) = reader.next_piece().await? {
            writer.write_all(&piece).await?;
        }
        let sealed = writer.seal().await?;
        // A failing disk may give other bytes on the second read.
        check_etag(&copy, sealed.etag)?;
        Ok(sealed.publish(copy.version, metadata).await?)
    }
}

fn check_etag(copy: &QuarantinedVersion, digest: Digest) -> Result<(), NotRestored> {
    if copy.metadata.headers.get(header::ETAG).and_then(Digest::from_hex) == Some(digest) {
        return Ok(());
    }
    Err(NotRestored::Damaged("its content does not match its ETag".into()))
}

/// Reads a quarantined version's content on the device's threads.
struct ContentReader<'a> {
    workers: &'a Workers,
    /// `None` after an error.
    file: Option<Box<dyn Read + Send>>,
    bytes_left: u64,
}

impl<'a> ContentReader<'a> {
    async fn open(
        workers: &'a Workers,
        copy: &Arc<QuarantinedVersion>,
    ) -> Result<Self, NotRestored> {
        let source = copy.clone();
        let file = workers.run(move || source.open()).await?;
        Ok(Self { workers, file: Some(Box::new(file)), bytes_left: copy.length })
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>, NotRestored> {
        let Some(mut file) = self.file.take().filter(|_| self.bytes_left > 0) else {
            return Ok(None);
        };
        let mut piece = vec![0; self.bytes_left.min(READ_BYTES) as usize];
        let read = move || file.read_exact(&mut piece).map(|()| (file, piece));
        let unreadable =
            |error| NotRestored::Damaged(format!("its content can't be read: {error}"));
        let (file, piece) = self.workers.run(read).await.map_err(unreadable)?;
        self.file = Some(file);
        self.bytes_left -= piece.len() as u64;
        Ok(Some(piece.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RECLAIM_AGE: Duration = Duration::from_secs(1000);

    fn at(secs: u64) -> Timestamp {
        Timestamp::from_secs(secs)
    }

    /// Written at 10, posted to at 20, and quarantined at 5000.
    fn replica() -> QuarantinedData {
        QuarantinedData {
            written: at(10),
            updated: at(20),
            in_service_at: at(5000),
            is_expired: false,
            is_fragment: false,
        }
    }

    fn present(secs: u64) -> Sighting {
        Sighting::Present { updated: at(secs), deadline: None }
    }

    fn verdict(data_info: QuarantinedData, sightings: &[Sighting], now: u64) -> &'static str {
        let answers =
            PeerAnswers { sightings: sightings.into(), has_quorum: !sightings.is_empty() };
        match judge(data_info, &answers, at(now), RECLAIM_AGE) {
            Ok(()) => "restore",
            Err(NotRestored::Superseded(_)) => "superseded",
            Err(NotRestored::MayBeDeleted(_)) => "may be deleted",
            Err(other) => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_peers_tombstone_wins_unless_it_is_older() {
        let deleted = |secs| Sighting::Deleted(at(secs));
        assert_eq!(verdict(replica(), &[present(20), deleted(10)], 5001), "superseded");
        assert_eq!(verdict(replica(), &[present(20), deleted(9)], 5001), "restore");
    }

    #[test]
    fn a_peers_newer_update_may_be_a_post_to_older_data() {
        assert_eq!(verdict(replica(), &[present(21)], 5500), "restore");
        assert_eq!(verdict(replica(), &[present(21)], 5501), "may be deleted");
        let fragment = QuarantinedData { is_fragment: true, ..replica() };
        assert_eq!(verdict(fragment, &[present(21)], 9000), "restore");
    }

    #[test]
    fn once_a_tombstone_could_be_gone_another_device_must_have_the_object() {
        assert_eq!(verdict(replica(), &[Sighting::Nothing], 5500), "restore");
        assert_eq!(verdict(replica(), &[Sighting::Nothing], 5501), "may be deleted");
        assert_eq!(verdict(replica(), &[present(9)], 5501), "may be deleted");
        assert_eq!(verdict(replica(), &[present(10)], 6001), "restore");
        assert_eq!(verdict(replica(), &[], 5500), "restore");
        assert_eq!(verdict(replica(), &[], 5501), "may be deleted");
        let expired = QuarantinedData { is_expired: true, ..replica() };
        assert_eq!(verdict(expired, &[present(20)], 5001), "may be deleted");
    }
}
