//! Walking Swift's layout without changing it. Files that are removed meanwhile are left out.

use std::path::Path;

use rustix::io::Errno;
use spinetail_protocol::{NameHash, Partition, Suffix};

use super::xattr::read_file_metadata;
use crate::device::dirs::list_if_dir;
use crate::error::{IoContext, StoreError, if_present};
use crate::inspected::{InspectedObject, Inspection};
use crate::object::{Scheme, Version};

pub(crate) fn inspect<E: From<StoreError>>(
    wanted: &Inspection<'_>,
    visit: &mut impl FnMut(InspectedObject<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let root = wanted.device.join(wanted.policy.index.qualify("objects"));
    let mut partitions: Vec<Partition> = list_if_dir(&root, |name| name.parse().ok())?;
    partitions.retain(|&partition| wanted.partition.is_none_or(|it| it == partition));
    for partition in partitions {
        let dir = root.join(partition.to_string());
        let suffixes = match wanted.hash {
            Some(hash) => vec![hash.suffix()],
            None => list_if_dir(&dir, |name| Suffix::parse(name))?,
        };
        for dir in suffixes.into_iter().map(|suffix| dir.join(suffix.to_string())) {
            let hashes = list_if_dir(&dir, |name| NameHash::from_hex(name))?;
            for hash in hashes.into_iter().filter(|&hash| wanted.wants(partition, hash)) {
                let dir = dir.join(hash.to_string());
                visit_object(&dir, Scheme::of(wanted.policy), partition, hash, visit)?;
            }
        }
    }
    Ok(())
}

fn visit_object<E: From<StoreError>>(
    dir: &Path,
    scheme: Scheme,
    partition: Partition,
    hash: NameHash,
    visit: &mut impl FnMut(InspectedObject<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let files =
        list_if_dir(dir, |name| Some((Version::from_file_name(name, scheme)?, dir.join(name))))?;
    let mut versions = Vec::new();
    for (version, path) in &files {
        let file = if_present(path.metadata()).doing("inspect", path)?;
        versions.extend(file.map(|file| (*version, file.len())));
    }
    let load = |wanted| {
        let found = files.iter().find(|(version, _)| *version == wanted);
        let (_, path) = found.ok_or(Errno::NOENT).doing("find a version in", dir)?;
        read_file_metadata(path)
    };
    if versions.is_empty() {
        Ok(())
    } else {
        visit(InspectedObject { partition, hash, versions, load: &load })
    }
}
