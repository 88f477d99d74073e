//! The rings of other zones, which may come and change while the node runs.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::anyhow;
use parking_lot::Mutex;
use spinetail_ring::Rings;

use crate::config::Peer;

/// With the time of the `swift.conf` that they were read with.
type Loaded = (Option<SystemTime>, Arc<Rings>);

#[derive(Default)]
pub struct PeerRings(Mutex<HashMap<PathBuf, Loaded>>);

impl PeerRings {
    /// This blocks.
    pub fn current(&self, peer: &Peer) -> anyhow::Result<Arc<Rings>> {
        let Peer { name, swift_dir } = peer;
        let changed_at = swift_dir.join("swift.conf").metadata().and_then(|it| it.modified()).ok();
        let mut loaded = self.0.lock();
        if let Some((_, rings)) = loaded.get(swift_dir).filter(|(at, _)| *at == changed_at) {
            rings.reload_changed();
            return Ok(rings.clone());
        }
        let rings = Rings::load(swift_dir)
            .map_err(|error| anyhow!("can't read zone {name}'s files: {error}"))?;
        let rings = Arc::new(rings);
        loaded.insert(swift_dir.clone(), (changed_at, rings.clone()));
        Ok(rings)
    }
}
