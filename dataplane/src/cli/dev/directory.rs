//! The local cluster's directory: generated configuration beside the devices that it keeps.
//!
//! The salt, the partition power and the order of devices decide where stored data lies, so a
//! change to any of them needs a new `LAYOUT`.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, ensure};
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{Coding, Ring, RingDevice, RingId, SwiftConf};

/// Marks a directory as ours, holds its layout's version, and is locked while the cluster runs.
const MARKER: &str = "spinetail-dev.version";
const LAYOUT: &str = "1";
const DEVICES: u32 = 6;
const REPLICAS: usize = 3;
const PART_POWER: u8 = 6;
/// Enough to behave as a real node does, and few enough to leave a workstation usable.
const MAX_CORES: usize = 2;

pub(super) struct Directory {
    path: PathBuf,
    _lock: File,
}

impl Directory {
    /// Takes a new or empty directory, or that of an earlier run. Never someone's real rings.
    pub(super) fn claim(path: &Path) -> anyhow::Result<Self> {
        let unusable =
            |error: io::Error| anyhow!("can't use {path:?}: {error}; choose another --dir");
        fs::create_dir_all(path).map_err(unusable)?;
        let marker = path.join(MARKER);
        ensure!(
            marker.exists() || fs::read_dir(path).map_err(unusable)?.next().is_none(),
            "{path:?} holds files that `spinetail dev` didn't make; give --dir a new or empty one"
        );
        let lock = File::options().read(true).append(true).create(true).open(&marker);
        let mut lock = lock.map_err(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another `spinetail dev` is using {path:?}; stop it, or use --dir")
            }
            locked => locked.map_err(|error| unusable(error.into()))?,
        }
        match io::read_to_string(&lock).map_err(unusable)?.trim() {
            "" => writeln!(lock, "{LAYOUT}").map_err(unusable)?,
            LAYOUT => {}
            newer => bail!("{path:?} has layout {newer:?}; use the newer spinetail that made it"),
        }
        Ok(Self { path: path.canonicalize().map_err(unusable)?, _lock: lock })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Writes all that a node needs, and returns its servers' files.
    pub(super) fn generate(
        &self,
        address: impl Fn(Tier) -> SocketAddr,
    ) -> anyhow::Result<Vec<PathBuf>> {
        fs::create_dir_all(self.path.join("cache"))?;
        for id in 0..DEVICES {
            fs::create_dir_all(self.path.join("devices").join(device_name(id)))?;
        }
        // The first part stands alone, for tests: stock object servers refuse the second.
        let parts = [include_str!("swift.conf"), include_str!("packed-policies.conf")];
        self.write("swift.conf", &parts.join("\n"))?;
        self.write_ring(RingId::Account, address(Tier::Account), REPLICAS)?;
        self.write_ring(RingId::Container, address(Tier::Container), REPLICAS)?;
        for policy in SwiftConf::load(&self.path)?.policies.iter() {
            let replicas = policy.coding.as_ref().map_or(REPLICAS, Coding::ring_replicas);
            self.write_ring(RingId::Object(policy.index), address(Tier::Object), replicas)?;
        }
        let cores = spinetail_runtime::allowed_cpus().len().min(MAX_CORES);
        let write_server = |&tier: &Tier| {
            let text = include_str!("server.conf").replace("{tier}", tier.name());
            let text = text.replace("{port}", &address(tier).port().to_string());
            let text = text.replace("{cores}", &cores.to_string());
            // Or root would become the user swift, who may not write here.
            let text = text.replace("{uid}", &rustix::process::geteuid().as_raw().to_string());
            self.write(&format!("{}-server.conf", tier.name()), &text)
        };
        Tier::ALL.iter().map(write_server).collect()
    }

    pub(super) fn write(&self, name: &str, text: &str) -> anyhow::Result<PathBuf> {
        let path = self.path.join(name);
        fs::write(&path, format!("# `spinetail dev` writes this file at every start.\n\n{text}"))
            .map_err(|error| anyhow!("can't write {path:?}: {error}"))?;
        Ok(path)
    }

    fn write_ring(&self, ring: RingId, server: SocketAddr, replicas: usize) -> anyhow::Result<()> {
        let devices = (0..DEVICES).map(|id| RingDevice::new(id, &device_name(id), server.into()));
        let path = self.path.join(ring.file_name());
        Ok(Ring::striped(devices.collect(), PART_POWER, replicas)?.save(&path)?)
    }
}

fn device_name(id: u32) -> String {
    format!("d{id}")
}
