//! Replaying the volumes in memory, without the index, which belongs to the node.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::change::{Entry, Row};
use super::format::{VolumeHeader, VolumeScan};
use super::key::{Partitioning, RowKey};
use super::overlay::{self, Rows};
use super::payload::ChecksumSeed;
use super::volume_file::{read_directory, read_header, read_records};
use super::volumes;
use crate::error::{IoContext, StoreError, if_present};
use crate::inspected::{InspectedObject, Inspection};
use crate::object::Metadata;

/// A log with more changes than this is replayed several times, each for a share of the objects.
const CHANGES_PER_REPLAY: usize = if cfg!(test) { 16 } else { 4 << 20 };
const OPENING_ATTEMPTS: usize = 20;
const READING_ATTEMPTS: usize = 8;

struct Volume {
    path: PathBuf,
    file: File,
    header: Option<VolumeHeader>,
}

/// The volumes of one moment. Being open, they stay readable when compaction removes them.
struct Snapshot(BTreeMap<u32, Volume>);

impl Snapshot {
    fn take(dir: &Path) -> Result<Self, StoreError> {
        let mut open = BTreeMap::new();
        for _ in 0..OPENING_ATTEMPTS {
            let numbers = volumes::list(dir)?;
            open.retain(|number, _| numbers.binary_search(number).is_ok());
            if open.len() == numbers.len() {
                return Ok(Self(open));
            }
            for number in numbers {
                let path = volumes::path(dir, number);
                if !open.contains_key(&number)
                    && let Some(file) = if_present(File::open(&path)).doing("open", &path)?
                {
                    let header = read_header(&file, &path, number)?;
                    open.insert(number, Volume { path, file, header });
                }
            }
        }
        Err(StoreError::Busy(dir.into()))
    }

    /// The rows whose keys are wanted. Adds the volumes that are damaged to `damaged`.
    fn replay(
        &self,
        damaged: &mut BTreeSet<u32>,
        mut is_wanted: impl FnMut(RowKey) -> bool,
    ) -> Result<Rows, StoreError> {
        let mut rows = Rows::new();
        for (&number, volume) in &self.0 {
            let scan = volume.scan()?;
            damaged.extend(scan.as_ref().is_none_or(|it| !it.damage.is_empty()).then_some(number));
            let changes = scan.unwrap_or_default().changes.into_iter();
            for (_, change) in changes.filter(|(_, change)| is_wanted(change.key)) {
                let mut row =
                    rows.get(&change.key).map_or(Row::default(), |it| overlay::decode(it));
                change.apply(&mut row);
                rows.insert(change.key, row.encode());
            }
        }
        Ok(rows)
    }

    fn metadata(&self, key: RowKey, entry: Entry) -> Result<Metadata, StoreError> {
        let Volume { path, file, .. } = &self.0[&entry.location.volume];
        let mut bytes = vec![0; entry.metadata_bytes as usize];
        file.read_exact_at(&mut bytes, entry.location.offset).doing("read", path)?;
        ChecksumSeed::new(key.hash(), entry.version.timestamp).decode_metadata(&bytes)
    }
}

impl Volume {
    fn scan(&self) -> Result<Option<VolumeScan>, StoreError> {
        let Some(header) = self.header else { return Ok(None) };
        let read = || match read_directory(&self.file, header) {
            Some(scan) => Ok(scan),
            None => read_records(&self.file, header),
        };
        // The node may be writing. A read that it overtakes shows a false gap, and a read during a
        // seal ends early, so read until the result is stable.
        let mut scan = read();
        for _ in 1..READING_ATTEMPTS {
            let gaps = scan.as_ref().ok().map(|scan| scan.damage.clone());
            if gaps.as_ref().is_some_and(Vec::is_empty) {
                break;
            }
            scan = read();
            if scan.as_ref().is_ok_and(|scan| Some(&scan.damage) == gaps.as_ref()) {
                break;
            }
        }
        scan.map(Some).doing("read", &self.path)
    }
}

pub(crate) fn inspect<E: From<StoreError>>(
    wanted: &Inspection<'_>,
    visit: &mut impl FnMut(InspectedObject<'_>) -> Result<(), E>,
) -> Result<Vec<u32>, E> {
    let dir = wanted.device.join(wanted.policy.index.qualify("packed"));
    let snapshot = Snapshot::take(&dir)?;
    let mut damaged = BTreeSet::new();
    let newest = snapshot.0.values().rev().find_map(|volume| volume.header);
    let mut partitioning = Partitioning::with_base(newest.and_then(|header| header.base_power));
    wanted.power.into_iter().for_each(|power| partitioning.follow(power));
    let is_wanted = |key: RowKey| wanted.wants(partitioning.listed_under(key), key.hash());

    let mut changes = 0_usize;
    snapshot.replay(&mut damaged, |key| {
        changes += usize::from(is_wanted(key));
        false
    })?;
    let shares = changes.div_ceil(CHANGES_PER_REPLAY);
    for share in 0..shares {
        let is_in_share = |key: RowKey| usize::from(key.hash().suffix().value()) % shares == share;
        for (key, row) in snapshot.replay(&mut damaged, |key| is_in_share(key) && is_wanted(key))? {
            let row = overlay::decode(&row);
            let load = |version| {
                let entry = row.find(version).ok_or(Errno::NOENT).doing("find a version in", &dir);
                snapshot.metadata(key, entry?)
            };
            let mut versions: Vec<_> = row.0.iter().map(|it| (it.version, it.length)).collect();
            versions.sort();
            if !versions.is_empty() {
                let partition = partitioning.listed_under(key);
                visit(InspectedObject { partition, hash: key.hash(), versions, load: &load })?;
            }
        }
    }
    Ok(damaged.into_iter().collect())
}
