//! The files of one server, and which of them decides on what.
//!
//! With a replication network Swift runs each server twice. The second file has the replication
//! address and the replicating daemons. Here one server takes both.

use std::collections::BTreeSet;
use std::iter;
use std::path::{Path, PathBuf};

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::IniError;

use super::file::{ConfFile, daemons};
use super::options::Options;

/// The daemons that belong in the file of the replication server.
const REPLICATING_DAEMONS: [&str; 2] = ["replicator", "reconstructor"];

pub(super) struct ServerFiles {
    pub tier: Tier,
    /// That of the server which faces the proxy.
    pub main: ConfFile,
    pub others: Vec<ConfFile>,
}

impl ServerFiles {
    /// One for each tier that the paths configure, in the order account, container, object.
    pub(super) fn load(paths: &[PathBuf]) -> Result<Vec<Self>, IniError> {
        let mut seen = BTreeSet::new();
        let distinct = paths.iter().filter(|it| seen.insert(canonical(it)));
        let mut files = distinct.map(|path| ConfFile::load(path)).collect::<Result<Vec<_>, _>>()?;
        files.sort_by_cached_key(|file| (file.tier, signs_of_a_second_file(file)));
        let mut servers: Vec<Self> = Vec::new();
        for file in files {
            match servers.last_mut() {
                Some(server) if server.tier == file.tier => server.add(file)?,
                _ if !file.has_server() => return Err(lacks_server(&file)),
                _ => servers.push(Self { tier: file.tier, main: file, others: Vec::new() }),
            }
        }
        Ok(servers)
    }

    fn add(&mut self, file: ConfFile) -> Result<(), IniError> {
        if !self.shares_devices_with(&file)? {
            let problem = format!(
                "{} configures the {} server too, with other devices; make `devices` agree, or \
                 run a node for each file",
                self.main.path().display(),
                self.tier.name()
            );
            return Err(IniError::new(file.path().display(), problem));
        }
        self.others.push(file);
        Ok(())
    }

    pub(super) fn devices(&self) -> Result<PathBuf, IniError> {
        self.app().or("devices", "/srv/node".into())
    }

    /// If not, the file is for another node on this host.
    pub(super) fn shares_devices_with(&self, file: &ConfFile) -> Result<bool, IniError> {
        let own = canonical(&self.devices()?);
        Ok(file.app().get::<PathBuf>("devices")?.is_none_or(|theirs| canonical(&theirs) == own))
    }

    /// The main file comes first.
    pub(super) fn all(&self) -> impl DoubleEndedIterator<Item = &ConfFile> + Clone {
        iter::once(&self.main).chain(&self.others)
    }

    /// The other files that configure a server, and not just daemons.
    pub(super) fn second_servers(&self) -> impl Iterator<Item = &ConfFile> + Clone {
        self.others.iter().filter(|file| file.has_server())
    }

    pub(super) fn app(&self) -> Options<'_> {
        self.main.app()
    }

    /// For the options of incoming replication, on which a second server decides.
    pub(super) fn replication_app(&self) -> Options<'_> {
        self.second_servers().chain([&self.main]).map(ConfFile::app).collect()
    }

    /// The options of this server's daemon of that `role`, such as `updater`. As in Swift, they
    /// come from the files that have its section. There are none if the tier has no such daemon.
    pub(super) fn own_daemon(&self, role: &str) -> Options<'_> {
        let section = format!("{}-{role}", self.tier.name());
        let mut files: Vec<_> = self.all().collect();
        if !daemons(self.tier).contains(&role) {
            files.clear();
        } else if files.iter().any(|file| file.source.has_section(&section)) {
            files.retain(|file| file.source.has_section(&section));
        } else {
            files.retain(|file| file.has_server());
        }
        if REPLICATING_DAEMONS.contains(&role) {
            files.reverse();
        }
        files.into_iter().map(|file| file.daemon(&section)).collect()
    }

    /// As [`Self::own_daemon`], for a daemon that only the server of `tier` runs.
    pub(super) fn daemon(&self, tier: Tier, role: &str) -> Options<'_> {
        if tier == self.tier { self.own_daemon(role) } else { Options::default() }
    }
}

pub(super) fn canonical(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

/// The strongest comes first. The order of the arguments only breaks a tie, since a shell expands
/// `object-server*.conf` to `object-server-replicator.conf` first.
fn signs_of_a_second_file(file: &ConfFile) -> [bool; 5] {
    // A bad value is reported when the server's options are read.
    let replication_server = file.app().get::<bool>("replication_server").ok().flatten();
    let name = file.path().file_name().unwrap_or_default().to_string_lossy();
    [
        !file.has_server(),
        replication_server != Some(false),
        name.contains("replicat"),
        file.source.has_section(&format!("{}-replicator", file.tier.name())),
        replication_server == Some(true),
    ]
}

fn lacks_server(file: &ConfFile) -> IniError {
    let tier = file.tier.name();
    IniError::new(
        file.path().display(),
        format_args!(
            "it has daemons, but no [pipeline:main] that ends in egg:swift#{tier}; name the \
             {tier} server's file too"
        ),
    )
}
