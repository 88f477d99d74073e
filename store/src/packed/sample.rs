//! What a few short reads tell of a policy's volumes, without the lock, so a node may
//! be running. These calls block.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::change::Change;
use super::db::Db;
use super::payload::ChecksumSeed;
use super::volume_file::read_header;
use super::volumes;
use crate::error::{IoContext, StoreError, if_present};
use crate::object::SampledName;

const SAMPLED_VOLUMES: usize = 4;
/// Room for a few of the largest records.
const SAMPLED_BYTES: u64 = 1 << 20;
const NAMES_PER_VOLUME: usize = 16;

/// The names in the first records of a few volumes, old and new, whether or not they are still
/// live.
pub(crate) fn sample_names(dir: PathBuf) -> impl Iterator<Item = SampledName> {
    let numbers = volumes::list(&dir).unwrap_or_default();
    let step = numbers.len().div_ceil(SAMPLED_VOLUMES).max(1);
    numbers.into_iter().step_by(step).filter_map(move |number| first_names(&dir, number)).flatten()
}

fn first_names(dir: &Path, number: u32) -> Option<Vec<SampledName>> {
    let path = volumes::path(dir, number);
    let file = File::open(&path).ok()?;
    let header = read_header(&file, &path, number).ok()??;
    let mut start = Vec::with_capacity(SAMPLED_BYTES as usize);
    (&file).take(SAMPLED_BYTES).read_to_end(&mut start).ok()?;
    let read_name = |change: Change| {
        let hash = change.key.hash();
        let entry = change.added.filter(|entry| u64::from(entry.metadata_bytes) < SAMPLED_BYTES)?;
        let mut bytes = vec![0; entry.metadata_bytes as usize];
        file.read_exact_at(&mut bytes, entry.location.offset).ok()?;
        let metadata =
            ChecksumSeed::new(hash, entry.version.timestamp).decode_metadata(&bytes).ok()?;
        Some(SampledName { hash, name: metadata.name, timestamp: entry.version.timestamp })
    };
    let frame_from = |offset| header.first_frame(&start, 0, offset..SAMPLED_BYTES);
    let frames = std::iter::successors(frame_from(0), |frame| frame_from(frame.end()));
    Some(frames.filter_map(|frame| read_name(frame.change?)).take(NAMES_PER_VOLUME).collect())
}

/// Fails if a newer spinetail has written here. Its volumes would be the last ones.
pub(crate) fn check_formats(dir: &Path) -> Result<(), StoreError> {
    for number in volumes::list(dir)?.into_iter().rev().take(SAMPLED_VOLUMES) {
        let path = volumes::path(dir, number);
        if let Some(file) = if_present(File::open(&path)).doing("open", &path)? {
            read_header(&file, &path, number)?;
        }
    }
    Db::check_version(dir)
}
