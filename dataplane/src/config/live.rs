//! The settings in force, which a reload replaces under the running cores.

use std::mem;
use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Config, ServerConfig};

/// Only reloads that change something count.
const MAX_VERSIONS: usize = 4096;

/// Reads as the latest [`Config`], with no lock. Earlier ones stay, for those who still use them.
pub struct LiveConfig {
    versions: Vec<OnceLock<Box<Config>>>,
    latest: AtomicUsize,
}

impl Deref for LiveConfig {
    type Target = Config;

    fn deref(&self) -> &Config {
        self.versions[self.version()].get().expect("a version is stored before it is named")
    }
}

/// What came of a reload.
pub struct Reloaded {
    pub has_changed: bool,
    /// The options that keep their old values until a restart.
    pub deferred: Vec<String>,
}

impl LiveConfig {
    pub(crate) fn new(config: Config) -> Self {
        let mut versions = vec![OnceLock::from(Box::new(config))];
        versions.resize_with(MAX_VERSIONS, OnceLock::new);
        Self { versions, latest: AtomicUsize::new(0) }
    }

    pub fn version(&self) -> usize {
        self.latest.load(Ordering::Acquire)
    }

    /// Reads the files again, and changes nothing if one is broken. For one thread only.
    pub fn reload(&self) -> anyhow::Result<Reloaded> {
        let mut new = Config::load(&self.paths)?;
        let deferred = keep_fixed(self, &mut new)?;
        // Settings hold floats and types of other crates, which can be printed but not all compared.
        let has_changed = format!("{new:?}") != format!("{:?}", **self);
        if has_changed {
            let version = self.version() + 1;
            new.servers.iter_mut().for_each(|server| server.version = version);
            let is_stored = self.versions.get(version).is_some_and(|it| it.set(new.into()).is_ok());
            anyhow::ensure!(
                is_stored,
                "the settings have changed {version} times; restart the node"
            );
            self.latest.store(version, Ordering::Release);
        }
        Ok(Reloaded { has_changed, deferred })
    }
}

/// Gives each field of `$new` the value that it has in `$old`, and names the options that differed.
macro_rules! keep {
    ($old:ident, $new:ident: $($($field:ident).+ => $option:literal,)*) => {
        [$((mem::replace(&mut $new.$($field).+, $old.$($field).+.clone()) != $old.$($field).+)
            .then_some($option)),*].into_iter().flatten()
    };
}

/// Takes back the changes that a running node can't follow, and names them.
fn keep_fixed(old: &Config, new: &mut Config) -> anyhow::Result<Vec<String>> {
    let tiers = |config: &Config| config.servers.iter().map(|it| it.tier).collect::<Vec<_>>();
    anyhow::ensure!(
        tiers(old) == tiers(new),
        "the files are now for other servers; restart the node"
    );
    let of_process = keep! { old, new:
        swift_dir => "swift_dir",
        recon_cache_path => "recon_cache_path",
        log_json => "log_json",
        user => "user",
        cores => "cores",
        salt_check => "salt_check",
    };
    let servers = old.servers.iter().zip(&mut new.servers);
    let of_servers = servers.flat_map(|(old, new)| keep_fixed_of_server(old, new));
    Ok(of_process.map(String::from).chain(of_servers).collect())
}

fn keep_fixed_of_server(old: &ServerConfig, new: &mut ServerConfig) -> Vec<String> {
    new.version = old.version;
    new.listings.replicator.reclaim_age = old.reclaim_age;
    new.deletion.reaper.reclaim_age = old.reclaim_age;
    let options = keep! { old, new:
        bind => "bind_ip or bind_port",
        ring_ports_of => "servers_per_port or ring_ip",
        second_addresses => "address in its second file",
        devices => "devices",
        // Open devices, and the gate for incoming sessions, were built with these.
        fallocate_reserve => "fallocate_reserve",
        disable_fallocate => "disable_fallocate",
        reclaim_age => "reclaim_age",
        commit_window => "commit_window",
        replication.sessions => "replication_concurrency",
        replication.sessions_per_device => "replication_concurrency_per_device",
    };
    options.map(|option| format!("the {} server's {option}", old.tier.name())).collect()
}
