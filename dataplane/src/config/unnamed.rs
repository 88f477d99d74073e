//! Files that Swift would use for a server, but that the command line leaves out.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::file::{ConfFile, daemons};
use super::search;
use super::server::{ServerConfig, longest_reclaim_age};
use super::server_files::{ServerFiles, canonical};

/// Swift runs these from files of their own, which few nodes lack and none has to name.
const STANDALONE_DAEMONS: [&str; 2] = ["expirer", "reconciler"];

/// One for each such file.
pub(super) fn warnings(
    files: &ServerFiles,
    server: &ServerConfig,
    roots: &BTreeSet<PathBuf>,
) -> Vec<String> {
    let named: BTreeSet<_> = files.all().map(|file| canonical(file.path())).collect();
    let by_name = search::find(roots, &format!("{}-server", files.tier.name()));
    let mut candidates = by_name.clone();
    for path in files.all().filter_map(|file| std::path::absolute(file.path()).ok()) {
        candidates.extend(path.parent().into_iter().flat_map(search::list));
    }
    let warning = |path: &PathBuf| match ConfFile::load(path) {
        Ok(file) => is_second_file(files, &file).then(|| describe(&file, server)),
        Err(error) => (by_name.contains(path) && !is_empty_directory(path)).then(|| {
            format!("{error} (this file is not named, so the node does without its settings)")
        }),
    };
    candidates.difference(&named).filter_map(warning).collect()
}

fn is_empty_directory(path: &Path) -> bool {
    super::source::parts(path).is_ok_and(|parts| parts.is_empty())
}

fn is_second_file(files: &ServerFiles, file: &ConfFile) -> bool {
    let mut roles = daemons(file.tier).iter().filter(|role| !STANDALONE_DAEMONS.contains(role));
    let has_daemon =
        roles.any(|role| file.source.has_section(&format!("{}-{role}", file.tier.name())));
    file.tier == files.tier
        && (file.has_server() || has_daemon)
        && files.shares_devices_with(file).unwrap_or(true)
}

fn describe(file: &ConfFile, server: &ServerConfig) -> String {
    let is_longer = |age: &Duration| *age > server.reclaim_age;
    let danger = match longest_reclaim_age(file).ok().flatten().filter(is_longer) {
        Some(age) => format!(
            ": its reclaim_age is {} but this node's is {}, so deleted names may come back",
            age.as_secs(),
            server.reclaim_age.as_secs()
        ),
        None => String::new(),
    };
    format!(
        "{:?} configures the {} server too, but is not named, so its settings are not used{danger}; \
         name it as well (for the packaged unit, in /etc/default/spinetail), or move it away",
        file.path(),
        file.tier.name()
    )
}
