//! The settings in force, which a reload replaces under the running cores.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arc_swap::ArcSwap;

use super::{Config, ServerConfig};

pub(crate) struct LiveConfig {
    current: ArcSwap<Config>,
    /// The version of `current`. A core reads it to see whether its own copy is out of date.
    version: AtomicUsize,
}

/// What came of a reload.
pub(crate) struct Reloaded {
    pub has_changed: bool,
    /// The options that keep their old values until a restart.
    pub deferred: Vec<String>,
}

impl LiveConfig {
    pub(crate) fn new(config: Config) -> Self {
        Self { version: config.version.into(), current: ArcSwap::from_pointee(config) }
    }

    /// This writes a reference count that all threads share, so requests use their core's copy.
    pub(crate) fn snapshot(&self) -> Arc<Config> {
        self.current.load_full()
    }

    /// For a brief look, which writes nothing that other threads write.
    pub(crate) fn with<T>(&self, read: impl FnOnce(&Config) -> T) -> T {
        read(&self.current.load())
    }

    pub(crate) fn version(&self) -> usize {
        self.version.load(Ordering::Acquire)
    }

    /// Reads the files again, and changes nothing if one is broken. Only one thread may call this.
    pub(crate) fn reload(&self) -> anyhow::Result<Reloaded> {
        let old = self.snapshot();
        let mut new = Config::load(&old.paths)?;
        let deferred = keep_fixed(&old, &mut new)?;
        set_version(&mut new, old.version);
        let has_changed = new != *old;
        if has_changed {
            let version = old.version + 1;
            set_version(&mut new, version);
            self.current.store(Arc::new(new));
            self.version.store(version, Ordering::Release);
        }
        Ok(Reloaded { has_changed, deferred })
    }
}

fn set_version(config: &mut Config, version: usize) {
    config.version = version;
    config.servers.iter_mut().for_each(|server| server.version = version);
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
    new.listings.replicator.reclaim_age = old.reclaim_age;
    new.deletion.reaper.reclaim_age = old.reclaim_age;
    new.sharder.options.reclaim_age = old.reclaim_age;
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
