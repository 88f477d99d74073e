//! Reads everything on a device, bypassing the page cache, so that damage is found and repaired
//! while the other replicas are still good. It also adds the deadlines that it sees to the expiry
//! index.

use std::time::Duration;

use futures::{StreamExt, stream};
use spinetail_ec::{Codec, Header};
use spinetail_protocol::{Partition, Suffix};
use spinetail_ring::{Policy, SwiftConf};
use spinetail_runtime::Tally;
use spinetail_runtime::clock::{self, Throttle};
use spinetail_store::{
    Content, Engine, ExpiryEntry, Found, FragmentSelector, GuardedJob, Kind, Object, ObjectKey,
    ObjectStore, ObjectVersions, Preference, Resolution, ScrubPosition, StoreError, Version,
};

/// A partition is taken in this many slices, which bounds memory and the work that a restart
/// repeats.
const SLICES: u16 = 16;
/// So that the device has work queued while one object is being checked.
const CONCURRENT_OBJECTS: usize = 4;
const SAVE_POSITION_INTERVAL: Duration = Duration::from_secs(5);

pub struct Scrub<'a> {
    pub swift: &'a SwiftConf,
    pub device: &'a ObjectStore,
    pub files: Throttle,
    pub bytes: Throttle,
}

/// A selector for each replica or fragment that can be read, which opens just that one.
fn readable(versions: &[Version]) -> Vec<FragmentSelector> {
    let resolution = Resolution::of(versions, &FragmentSelector::default());
    let only = |fragment: &Version| {
        let others = resolution.fragments.iter().filter_map(|other| other.fragment_index());
        let exclude = others.filter(|&index| Some(index) != fragment.fragment_index()).collect();
        FragmentSelector {
            index: None,
            preferences: Some(vec![Preference { timestamp: fragment.timestamp, exclude }]),
        }
    };
    let replica =
        resolution.data.filter(|data| data.kind == Kind::Data).map(|_| FragmentSelector::default());
    resolution.fragments.iter().map(only).chain(replica).collect()
}

fn or_tally<T: Default>(outcome: Result<T, StoreError>, tally: &mut Tally) -> T {
    outcome.map_err(|error| *tally += Tally::failure(error)).unwrap_or_default()
}

impl Scrub<'_> {
    /// One whole round of the device, from where the last one was interrupted.
    pub async fn run(&self) -> Tally {
        let check_guard = || self.device.damage_guard().check(GuardedJob::Scrub);
        if let Err(stopped) = check_guard() {
            return Tally::failure(stopped);
        }
        let expiry_index = self.device.expiry_index();
        let mut tally = Tally::default();
        let mut saved_at = clock::instant();
        // A device that is full or read-only must still be read, so no failure ends the round.
        or_tally(self.device.clear_temporary_files().await, &mut tally);
        let start = or_tally(expiry_index.begin_round().await, &mut tally);
        let mut partitions = Vec::new();
        for (policy, engine) in self
            .swift
            .policies
            .iter()
            .filter_map(|policy| Some((policy, self.device.engine(policy.index)?)))
        {
            let held = or_tally(engine.partitions().await, &mut tally);
            partitions.extend(held.into_iter().map(|partition| (policy, &**engine, partition)));
        }
        partitions.sort_by_key(|(policy, _, partition)| (policy.index, *partition));
        for is_after_start in [true, false] {
            for &(policy, engine, partition) in &partitions {
                let positions = (0..SLICES).map(|slice| ScrubPosition {
                    policy: policy.index,
                    partition,
                    slice,
                });
                for position in positions.filter(|position| (*position >= start) == is_after_start)
                {
                    if clock::instant() - saved_at > SAVE_POSITION_INTERVAL {
                        // Losing it only repeats some work.
                        let _ = expiry_index.set_scrub_position(position).await;
                        saved_at = clock::instant();
                    }
                    tally +=
                        self.slice(policy, engine, position).await.unwrap_or_else(Tally::failure);
                    if let Err(stopped) = check_guard() {
                        return tally + Tally::failure(stopped);
                    }
                }
            }
        }
        or_tally(expiry_index.end_round(tally.failed == 0).await, &mut tally);
        tally
    }

    async fn slice(
        &self,
        policy: &Policy,
        engine: &dyn Engine,
        position: ScrubPosition,
    ) -> Result<Tally, StoreError> {
        let width = 0x1000 / SLICES;
        let suffixes = (position.slice * width..(position.slice + 1) * width)
            .filter_map(Suffix::new)
            .collect();
        let objects = engine.list_versions(position.partition, suffixes).await?;
        let is_running = || self.device.damage_guard().check(GuardedJob::Scrub).is_ok();
        let checking = stream::iter(objects.iter().take_while(|_| is_running()))
            .map(|stored| self.check_object(policy, engine, position.partition, stored));
        let mut checked = checking.buffer_unordered(CONCURRENT_OBJECTS);
        let mut tally = Tally::default();
        let mut entries = Vec::new();
        while let Some(outcome) = checked.next().await {
            tally += outcome.map_or_else(Tally::failure, |found| {
                entries.extend(found);
                Tally::DONE
            });
        }
        self.device.expiry_index().replace(Vec::new(), entries).await.map(|()| tally)
    }

    /// Checks every version of one object, and returns expiry entries for its deadlines.
    /// Quarantining is this job's purpose, so it does not count as a failure.
    async fn check_object(
        &self,
        policy: &Policy,
        engine: &dyn Engine,
        partition: Partition,
        stored: &ObjectVersions,
    ) -> Result<Vec<ExpiryEntry>, StoreError> {
        let key = ObjectKey::new(partition, stored.hash);
        let mut entries = Vec::new();
        self.files.admit(1).await;
        let mut read = self.device.damage_guard().begin_read(GuardedJob::Scrub, key.hash)?;
        for &tombstone in stored.versions.iter().filter(|version| version.kind == Kind::Tombstone) {
            engine.read_metadata(key, tombstone).await?;
        }
        for selector in readable(&stored.versions) {
            let Found::Object(object, content) = engine.open_cold(key, &selector).await? else {
                continue;
            };
            match self.find_damage(policy, key, &object, content).await {
                Ok(None) => {
                    read.set_verified(true);
                    entries.extend(object.deadline.map(|at| ExpiryEntry {
                        at,
                        policy: policy.index,
                        partition,
                        hash: key.hash,
                    }));
                }
                Ok(Some(damage)) => engine.quarantine(key, object.data, damage).await?,
                Err(StoreError::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(entries)
    }

    /// Reads the content. Returns any damage that the engine's checksums can't show, because it was
    /// there when the object was written.
    async fn find_damage(
        &self,
        policy: &Policy,
        key: ObjectKey,
        object: &Object,
        mut content: Box<dyn Content>,
    ) -> Result<Option<String>, StoreError> {
        if object.name.hash(&self.swift.salt) != key.hash {
            return Ok(Some(format!("its name {:?} has another hash", object.name.as_str())));
        }
        let mut fragments = ArchiveChecker::of(policy, object.data);
        let mut offset = 0;
        while offset < object.length {
            let piece = content.read(offset..object.length).await?;
            offset += piece.len() as u64;
            if let Some(Err(damage)) = fragments.as_mut().map(|checker| checker.feed(&piece)) {
                return Ok(Some(damage));
            }
            self.bytes.admit(piece.len() as u64).await;
        }
        Ok(fragments.and_then(|checker| checker.finish().err()))
    }
}

/// Steps from header to header through a fragment archive.
pub(crate) struct ArchiveChecker {
    index: u8,
    header: Vec<u8>,
    payload_left: usize,
}

impl ArchiveChecker {
    fn new(index: u8) -> Self {
        Self { index, header: Vec::new(), payload_left: 0 }
    }

    /// `None` for a replica, and for a code of another library, which may have another layout.
    pub(crate) fn of(policy: &Policy, version: Version) -> Option<Self> {
        let coding = policy.coding.as_ref()?;
        Codec::new(&coding.ec_type, coding.data_fragments, coding.parity_fragments).ok()?;
        version.fragment_index().map(Self::new)
    }

    pub(crate) fn feed(&mut self, mut bytes: &[u8]) -> Result<(), String> {
        while !bytes.is_empty() {
            let skipped = self.payload_left.min(bytes.len());
            let (of_header, rest) = bytes[skipped..]
                .split_at((Header::SIZE - self.header.len()).min(bytes.len() - skipped));
            self.payload_left -= skipped;
            self.header.extend_from_slice(of_header);
            bytes = rest;
            if self.header.len() == Header::SIZE {
                let header = Header::parse(&std::mem::take(&mut self.header))
                    .map_err(|error| error.to_string())?;
                if header.index() != u32::from(self.index) {
                    return Err(format!("it holds a fragment of index {}", header.index()));
                }
                self.payload_left = header.fragment_size() as usize - Header::SIZE;
            }
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<(), String> {
        if self.is_between_fragments() {
            Ok(())
        } else {
            Err("its last fragment is cut short".into())
        }
    }

    fn is_between_fragments(&self) -> bool {
        self.header.is_empty() && self.payload_left == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(archive: &[u8], index: u8) -> Result<bool, String> {
        let mut checker = ArchiveChecker::new(index);
        archive
            .chunks(37)
            .try_for_each(|piece| checker.feed(piece))
            .map(|()| checker.is_between_fragments())
    }

    #[test]
    fn every_header_of_an_archive_is_checked() {
        let fragment = |bytes| {
            Codec::new("isa_l_rs_cauchy", 2, 1).unwrap().encode(&vec![7; bytes].into()).unwrap()[1]
                .to_vec()
        };
        let mut archive = [fragment(200), fragment(9)].concat();
        assert_eq!(
            (check(&archive, 1), check(&archive[..archive.len() - 1], 1)),
            (Ok(true), Ok(false))
        );
        assert!(check(&archive, 2).is_err());
        archive[185] ^= 1;
        assert!(check(&archive, 1).is_err());
    }
}
