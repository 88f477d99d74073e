//! Where Swift's files lie when nobody names them.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use spinetail_protocol::constraints::Tier;

/// Deeper than any deployment nests its files. It also ends a circle of links.
const MAX_DEPTH: usize = 4;

/// The directories that `swift-init` may have been searching: `swift_dir`, and those that hold
/// the named files or a folder of them such as `object-server/`.
pub(super) fn roots<'a>(
    swift_dir: &Path,
    named: impl Iterator<Item = &'a Path>,
) -> BTreeSet<PathBuf> {
    let mut roots = BTreeSet::from([swift_dir.to_owned()]);
    for path in named.filter_map(|path| std::path::absolute(path).ok()) {
        let is_server_folder = |folder: &&Path| {
            Tier::ALL.iter().any(|tier| has_prefix(folder, &format!("{}-server", tier.name())))
        };
        let folder = path.ancestors().skip(1).take(MAX_DEPTH).find(is_server_folder);
        roots.extend(path.parent().map(Path::to_owned));
        roots.extend(folder.and_then(Path::parent).map(Path::to_owned));
    }
    roots
}

/// The files and `conf.d` directories that `swift-init` would take for `server`, such as
/// `object-expirer`: those whose names start so, and those in folders whose names do.
pub(super) fn find(roots: &BTreeSet<PathBuf>, server: &str) -> BTreeSet<PathBuf> {
    let mut found = BTreeSet::new();
    for root in roots {
        // These are found even if the node's user may enter the root but not list it.
        let usual = ["", ".conf", ".conf.d"].map(|ending| root.join(format!("{server}{ending}")));
        let matches: BTreeSet<_> =
            entries(root).filter(|it| has_prefix(it, server)).chain(usual).collect();
        matches.iter().for_each(|path| collect(path, MAX_DEPTH, &mut found));
    }
    found
}

/// The files and `conf.d` directories that lie in `directory` itself, whatever their names.
pub(super) fn list(directory: &Path) -> BTreeSet<PathBuf> {
    let mut found = BTreeSet::new();
    entries(directory).for_each(|path| collect(&path, 0, &mut found));
    found
}

fn collect(path: &Path, depth: usize, found: &mut BTreeSet<PathBuf>) {
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    let is_conf = name.ends_with(b".conf") && path.is_file();
    let is_conf_directory = name.ends_with(b".conf.d") && path.is_dir();
    // Reading it will say why. To pass it over would drop its settings at the next reload.
    let is_closed_folder = || depth > 0 && path.is_dir() && fs::read_dir(path).is_err();
    if is_conf || is_conf_directory || is_closed_folder() {
        found.extend(path.canonicalize());
    } else if depth > 0 {
        entries(path).for_each(|entry| collect(&entry, depth - 1, found));
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().map_while(Result::ok).map(|entry| entry.path())
}

fn has_prefix(path: &Path, prefix: &str) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
}
