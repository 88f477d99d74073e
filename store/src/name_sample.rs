//! A few of the names on a device, with the hashes that they are stored under. They show which
//! hash salt the device was written with.
//!
//! The work is bounded whatever the device holds, and nothing is changed or locked. What can't be
//! read is left out. These calls block.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use spinetail_protocol::{NameHash, Partition, Suffix};
use spinetail_ring::Policy;

use crate::object::{SampledName, Scheme, Version};
use crate::packed;

/// The sample spans partitions, so that one damaged or misplaced partition can't decide.
const HASHES_PER_PARTITION: usize = 4;
/// Each directory can cost a seek. Only a tree of empty directories reaches this limit.
const MAX_DIRECTORIES: usize = 1024;

/// Objects and tombstones of `policy`, in either engine. Each is read only when it is asked for.
pub fn sample_object_names(
    device: &Path,
    policy: &Policy,
) -> impl Iterator<Item = SampledName> + use<> {
    let scheme = Scheme::of(policy);
    let read_name = move |(hash, dir): (NameHash, PathBuf)| {
        let mut files = entries(&dir, move |name| Version::from_file_name(name, scheme));
        files.find_map(|(version, path)| {
            let name = crate::fs::read_file_metadata(&path).ok()?.name;
            Some(SampledName { hash, name, timestamp: version.timestamp })
        })
    };
    let files = sample_hash_dirs(&device.join(policy.index.qualify("objects")));
    let records = packed::sample_names(device.join(policy.index.qualify("packed")));
    records.chain(files.filter_map(read_name))
}

/// Some directories of Swift's `PARTITION/SUFFIX/HASH` layout under `root`, a few from each
/// partition. Hashes are random, so the first that the file system lists are as good as any.
pub fn sample_hash_dirs(root: &Path) -> impl Iterator<Item = (NameHash, PathBuf)> + use<> {
    let visited = Rc::new(Cell::new(0));
    let may_visit = move || visited.replace(visited.get() + 1) < MAX_DIRECTORIES;
    let may_visit_partition = may_visit.clone();
    let in_partition = move |(_, partition_dir): (Partition, PathBuf)| {
        let may_visit = may_visit.clone();
        entries(&partition_dir, |name| Suffix::parse(name))
            .take_while({
                let may_visit = may_visit.clone();
                move |_| may_visit()
            })
            .flat_map(|(_, suffix_dir)| entries(&suffix_dir, |name| NameHash::from_hex(name)))
            .take_while(move |_| may_visit())
            .take(HASHES_PER_PARTITION)
    };
    entries(root, |name| name.parse::<Partition>().ok())
        .take_while(move |_| may_visit_partition())
        .flat_map(in_partition)
}

/// Unsorted, so that a large directory isn't read to its end.
fn entries<T, F: Fn(&str) -> Option<T>>(
    dir: &Path,
    parse: F,
) -> impl Iterator<Item = (T, PathBuf)> + use<T, F> {
    let entries = fs::read_dir(dir).into_iter().flatten().map_while(Result::ok);
    entries.filter_map(move |entry| Some((parse(entry.file_name().to_str()?)?, entry.path())))
}
