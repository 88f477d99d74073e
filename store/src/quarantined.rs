//! The objects under a device's `quarantined/objects[-N]/`, as either engine or stock Swift has
//! left them. Nothing here takes a lock, so a node may be running. These calls block.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use spinetail_protocol::header::CONTENT_LENGTH;
use spinetail_protocol::{NameHash, ObjectName, Timestamp};
use spinetail_ring::Policy;

use crate::device::dirs::list_if_dir;
use crate::device::quarantine::hash_in_name;
use crate::error::{IoContext, StoreError, if_present};
use crate::fs::read_file_metadata;
use crate::object::{FragmentSelector, Kind, Metadata, Object, Resolution, Scheme, Version};
use crate::packed;

/// Far more than Swift's constraints allow an object.
const MAX_METADATA_BYTES: u64 = 256 << 10;
/// `chown -R` changes a directory after its files, but not by this much.
const CHOWN_DURATION: Duration = Duration::from_secs(60);

/// One policy's quarantine on one device, at the moment it was listed.
pub struct QuarantineListing {
    dir: PathBuf,
    scheme: Scheme,
    /// An object that was quarantined more than once has several directories.
    object_dirs: BTreeMap<NameHash, Vec<String>>,
    volumes: Vec<(u32, String)>,
    /// Container updates, extents, and files that stood where a directory belongs.
    pub other_entries: u64,
}

/// All that the quarantine has under one hash, or all that one volume in it has.
#[derive(Clone, Debug)]
pub struct QuarantinedObject {
    pub hash: NameHash,
    /// Its first directory, or its volume.
    pub path: PathBuf,
    /// The last time at which the device is known to have had it in service.
    pub in_service_at: Timestamp,
    /// Oldest first. A version may be here more than once.
    copies: Vec<(Version, CopySource)>,
    dirs: Vec<PathBuf>,
}

#[derive(Clone, Debug)]
enum CopySource {
    /// Swift's layout: the content, with the metadata in xattrs.
    File(PathBuf),
    /// A packed record's payload, which has the content after the metadata unless an extent has it.
    Record { path: PathBuf, offset: u64, extent: Option<PathBuf> },
}

/// One copy of a version, whose metadata has passed its checksum.
pub struct QuarantinedVersion {
    pub version: Version,
    pub metadata: Metadata,
    /// Zero for a POST or a tombstone.
    pub length: u64,
    content_path: PathBuf,
    content_offset: u64,
}

impl QuarantineListing {
    pub fn read(device: &Path, policy: &Policy) -> Result<Self, StoreError> {
        let mut listing = Self {
            dir: device.join("quarantined").join(policy.index.qualify("objects")),
            scheme: Scheme::of(policy),
            object_dirs: BTreeMap::new(),
            volumes: Vec::new(),
            other_entries: 0,
        };
        for name in file_names(&listing.dir)? {
            // If the name was taken, a dash and a random number were added. A container update's
            // name has a timestamp, and so a dot.
            let hash = hash_in_name(&name).filter(|_| !name.contains('.'));
            let volume = name.split_once(".volume").and_then(|(number, _)| number.parse().ok());
            match (hash, volume) {
                (Some(hash), _) => listing.object_dirs.entry(hash).or_default().push(name),
                (_, Some(number)) => listing.volumes.push((number, name)),
                _ => listing.other_entries += 1,
            }
        }
        Ok(listing)
    }

    pub fn has_objects(&self) -> bool {
        !(self.object_dirs.is_empty() && self.volumes.is_empty())
    }

    /// Reads one directory or volume at a time. With `only`, the objects of that hash.
    pub fn into_objects(
        self,
        only: Option<NameHash>,
    ) -> impl Iterator<Item = Result<QuarantinedObject, StoreError>> + Send {
        let Self { dir, scheme, object_dirs, volumes, .. } = self;
        let is_wanted = move |hash: NameHash| only.is_none_or(|only| only == hash);
        let parent = dir.clone();
        let from_dirs = object_dirs
            .into_iter()
            .filter(move |(hash, _)| is_wanted(*hash))
            .map(move |(hash, names)| read_object_dirs(&parent, scheme, hash, &names));
        let from_volumes = volumes.into_iter().flat_map(move |(number, name)| {
            match read_volume(&dir, &dir.join(name), number) {
                Ok(objects) => {
                    objects.into_iter().filter(|it| is_wanted(it.hash)).map(Ok).collect()
                }
                Err(error) => vec![Err(error)],
            }
        });
        from_dirs.chain(from_volumes)
    }
}

fn file_names(dir: &Path) -> Result<Vec<String>, StoreError> {
    list_if_dir(dir, |name| (!matches!(name, "." | "..")).then(|| name.to_owned()))
}

fn read_object_dirs(
    parent: &Path,
    scheme: Scheme,
    hash: NameHash,
    names: &[String],
) -> Result<QuarantinedObject, StoreError> {
    let dirs: Vec<_> = names.iter().map(|name| parent.join(name)).collect();
    // The parent's mtime is no earlier than any move into it.
    let mut in_service_at = file_time(fs::metadata(parent).doing("inspect", parent)?.mtime());
    let mut copies = Vec::new();
    for dir in &dirs {
        let Some(found) = if_present(fs::metadata(dir)).doing("inspect", dir)? else { continue };
        let files = if found.is_dir() { file_names(dir)? } else { Vec::new() };
        let in_dir: Vec<_> =
            files.iter().filter_map(|name| parse_copy(dir, name, &files, scheme)).collect();
        in_service_at = in_service_at.min(last_in_service(file_time(found.ctime()), &in_dir)?);
        copies.extend(in_dir);
    }
    copies.sort_by_key(|(version, _)| *version);
    Ok(QuarantinedObject { hash, path: dirs[0].clone(), in_service_at, copies, dirs })
}

/// When the `copies` in one directory were last known to be in service. To be too early is safe,
/// but to be too late could let a restore bring back a deleted object.
fn last_in_service(
    dir_changed: Timestamp,
    copies: &[(Version, CopySource)],
) -> Result<Timestamp, StoreError> {
    let mut records_written = Vec::new();
    let mut files_changed = Vec::new();
    for (_, source) in copies {
        let (CopySource::File(path) | CopySource::Record { path, .. }) = source;
        let Some(found) = if_present(fs::symlink_metadata(path)).doing("inspect", path)? else {
            continue;
        };
        match source {
            CopySource::File(_) => files_changed.push(file_time(found.ctime())),
            CopySource::Record { .. } => records_written.push(file_time(found.mtime())),
        }
    }
    // A record's copy was written as it was quarantined.
    let quarantined_at =
        records_written.into_iter().min().or(moved_at(dir_changed, &files_changed));
    let newest_version = copies.iter().map(|(version, _)| version.timestamp).max();
    Ok(quarantined_at.or(newest_version).unwrap_or(dir_changed))
}

/// When a directory was moved to the quarantine, if the ctimes still tell. The move sets only the
/// directory's ctime, whereas `chown -R` sets those of its files too.
fn moved_at(dir_changed: Timestamp, files_changed: &[Timestamp]) -> Option<Timestamp> {
    let is_untouched = |&file_changed: &Timestamp| dir_changed.since(file_changed) > CHOWN_DURATION;
    files_changed.iter().any(is_untouched).then_some(dir_changed)
}

fn file_time(secs: i64) -> Timestamp {
    Timestamp::from_secs(secs.try_into().unwrap_or(0))
}

/// The packed engine leaves `VERSION.record`, and for a large object `VERSION.ID.extent`.
fn parse_copy(
    dir: &Path,
    name: &str,
    siblings: &[String],
    scheme: Scheme,
) -> Option<(Version, CopySource)> {
    let Some(stem) = name.strip_suffix(".record") else {
        return Some((Version::from_file_name(name, scheme)?, CopySource::File(dir.join(name))));
    };
    let extent = siblings.iter().find(|it| it.starts_with(stem) && it.ends_with(".extent"));
    let extent = extent.map(|extent| dir.join(extent));
    let source = CopySource::Record { path: dir.join(name), offset: 0, extent };
    Some((Version::from_file_name(stem, scheme)?, source))
}

fn read_volume(dir: &Path, path: &Path, number: u32) -> Result<Vec<QuarantinedObject>, StoreError> {
    let records = packed::records_in_volume(path, number)?;
    let object = |records: &[packed::VolumeRecord]| {
        let copy = |record: &packed::VolumeRecord| {
            let extent = record.extent.as_ref().map(|name| dir.join(name));
            (
                record.version,
                CopySource::Record { path: path.into(), offset: record.offset, extent },
            )
        };
        let mut copies: Vec<_> = records.iter().map(copy).collect();
        copies.sort_by_key(|(version, _)| *version);
        QuarantinedObject {
            hash: records[0].hash,
            path: path.into(),
            // A later volume may have removed it long before this one was quarantined.
            in_service_at: copies[copies.len() - 1].0.timestamp,
            copies,
            dirs: Vec::new(),
        }
    };
    Ok(records.chunk_by(|a, b| a.hash == b.hash).map(object).collect())
}

impl QuarantinedObject {
    /// Oldest first, with a fragment durable if older Swift's `.durable` file made it so.
    fn versions(&self) -> Vec<Version> {
        let mut versions: Vec<_> = self.copies.iter().map(|(it, _)| self.with_mark(*it)).collect();
        versions.retain(|version| version.kind != Kind::DurableMark);
        versions.sort();
        versions.dedup();
        versions
    }

    fn with_mark(&self, version: Version) -> Version {
        let mark = Kind::DurableMark.at(version.timestamp);
        match version.kind {
            Kind::Fragment { index, .. } if self.copies.iter().any(|(it, _)| *it == mark) => {
                Kind::Fragment { index, durable: true }.at(version.timestamp)
            }
            _ => version,
        }
    }

    /// Its versions that nothing here or among `present` makes obsolete, oldest first. A damaged
    /// version still hides those that it replaced.
    pub fn current_versions(&self, present: &[Version]) -> Vec<Version> {
        let mut versions = self.versions();
        let mut all = [&versions[..], present].concat();
        all.sort();
        all.dedup();
        let obsolete = Resolution::of(&all, &FragmentSelector::default()).obsolete;
        versions.retain(|version| !obsolete.contains(version));
        versions
    }

    /// Reads the metadata of each copy of `version`.
    pub fn copies_of(&self, version: Version) -> Vec<Result<QuarantinedVersion, StoreError>> {
        let copies = self.copies.iter().filter(|(it, _)| self.with_mark(*it) == version);
        copies.map(|(_, source)| source.load(self.hash, version)).collect()
    }

    /// From any version whose metadata is sound.
    pub fn name(&self) -> Option<ObjectName> {
        let mut copies = self.copies.iter().map(|(version, it)| it.load(self.hash, *version));
        copies.find_map(|copy| Some(copy.ok()?.metadata.name))
    }

    /// The metadata of the first copy of `version` that has any.
    fn metadata(&self, version: Version) -> Result<Metadata, StoreError> {
        let copy = self.copies_of(version).into_iter().reduce(Result::or);
        let missing = || StoreError::Damaged(format!("it has no {version}"));
        Ok(copy.ok_or_else(missing)??.metadata)
    }

    /// The metadata as a GET would show it. `None` if there is no data.
    pub fn object(&self) -> Result<Option<Object>, StoreError> {
        let any_fragment = FragmentSelector { index: None, preferences: Some(Vec::new()) };
        let resolution = Resolution::of(&self.versions(), &any_fragment);
        Object::assemble(resolution, |version| self.metadata(version), StoreError::Damaged)
    }

    /// Removes it from the quarantine, unless it is part of a volume. The oldest version goes
    /// first, so that a crash never leaves a version without the one that replaced it.
    pub fn remove(&self) -> Result<(), StoreError> {
        if self.dirs.is_empty() {
            return Ok(());
        }
        for (_, source) in &self.copies {
            let (path, extent) = match source {
                CopySource::File(path) => (path, None),
                CopySource::Record { path, extent, .. } => (path, extent.as_ref()),
            };
            for path in [path].into_iter().chain(extent) {
                if_present(fs::remove_file(path)).doing("remove", path)?;
            }
        }
        // A directory stays if it holds anything else.
        self.dirs.iter().for_each(|dir| drop(fs::remove_dir(dir)));
        Ok(())
    }
}

impl CopySource {
    fn load(&self, hash: NameHash, version: Version) -> Result<QuarantinedVersion, StoreError> {
        let (metadata, content_path, content_offset) = match self {
            Self::File(path) => (read_file_metadata(path)?, path, 0),
            Self::Record { path, offset, extent } => {
                let mut start = Vec::new();
                let mut payload = open_at(path, *offset)?.take(MAX_METADATA_BYTES);
                payload.read_to_end(&mut start).doing("read", path)?;
                let (metadata, metadata_bytes) =
                    packed::leading_metadata(hash, version.timestamp, &start).ok_or_else(|| {
                        StoreError::Damaged("its metadata fails its checksum".into())
                    })?;
                match extent {
                    Some(extent) => (metadata, extent, 0),
                    None => (metadata, path, offset + metadata_bytes as u64),
                }
            }
        };
        let mut length = 0;
        if version.kind.has_content() {
            length = metadata.headers.parsed(CONTENT_LENGTH).ok_or_else(|| {
                StoreError::Damaged(format!("its {CONTENT_LENGTH} is missing or invalid"))
            })?;
        }
        let content_path = content_path.clone();
        Ok(QuarantinedVersion { version, metadata, length, content_path, content_offset })
    }
}

impl QuarantinedVersion {
    /// Its content, which nothing has verified. It may end early.
    pub fn open(&self) -> Result<impl Read + Send + use<>, StoreError> {
        Ok(open_at(&self.content_path, self.content_offset)?.take(self.length))
    }
}

fn open_at(path: &Path, offset: u64) -> Result<File, StoreError> {
    let mut file = File::open(path).doing("open", path)?;
    file.seek(SeekFrom::Start(offset)).doing("read", path)?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directorys_ctime_counts_only_if_a_file_was_left_alone() {
        let moved = |files: [i64; 2]| moved_at(file_time(5000), &files.map(file_time));
        assert_eq!(moved([1000, 4999]), Some(file_time(5000)));
        assert_eq!([moved([4999, 5000]), moved([5001, 5001])], [None, None]);
    }
}
