//! A device with one policy, and requests to it as the object server makes them.

use std::fs::{self, File};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use rustix::fs::{Advice, fadvise};
use spinetail_protocol::header::{CONTENT_LENGTH, CONTENT_TYPE, ETAG, TIMESTAMP};
use spinetail_protocol::{HashSalt, Headers, ObjectName, PolicyIndex, Reserve};
use spinetail_ring::SwiftConf;
use spinetail_runtime::Workers;
use spinetail_runtime::clock::{self, Throttle};
use spinetail_store::{
    Engine, Found, FragmentSelector, Kind, Metadata, ObjectKey, ObjectStore, Settings, Writer,
};

/// Requests in flight on each core.
pub(crate) const IN_FLIGHT: usize = 64;

pub(crate) struct Store {
    engine: Arc<dyn Engine>,
    salt: HashSalt,
    content: Vec<u8>,
}

impl Store {
    /// `engine` is `packed` or `fs`. It waits until an earlier store has closed the device.
    pub(crate) fn open(dir: &Path, engine: &str, object_bytes: usize) -> Result<Self> {
        let conf = format!(
            "[swift-hash]\nswift_hash_path_suffix = s\n\
             [storage-policy:0]\nname = p\ndiskfile_module = replication.{engine}\n"
        );
        let conf = SwiftConf::parse("swift.conf", conf.as_bytes())?;
        let week = Duration::from_secs(7 * 86_400);
        let settings = Settings {
            reserve: Reserve::default(),
            fallocate: true,
            reclaim_age: week,
            commit_window: week,
        };
        fs::create_dir_all(dir)?;
        File::open(dir)?.lock()?;
        let device = ObjectStore::open(dir, &conf, settings, Workers::new("io"))?;
        Ok(Self {
            engine: device.engine(PolicyIndex(0)).context("no policy")?.clone(),
            salt: conf.salt,
            content: vec![7; object_bytes],
        })
    }

    fn locate(&self, number: u64) -> Result<(ObjectName, ObjectKey)> {
        let name = ObjectName::new("AUTH_a", "c", &format!("{number:016x}")).context("bad name")?;
        let hash = name.hash(&self.salt);
        Ok((name, ObjectKey::new(hash.partition(10), hash)))
    }

    /// A look-up, then the upload.
    pub(crate) async fn put(&self, number: u64) -> Result<()> {
        let (name, key) = self.locate(number)?;
        let now = clock::now();
        self.engine.open(key, &FragmentSelector::default()).await?;
        let mut writer = Writer::begin(&*self.engine, key, Some(self.content.len() as u64)).await?;
        writer.write_all(&self.content).await?;
        let sealed = writer.seal().await?;
        let headers = Headers::new()
            .with_display(TIMESTAMP, now)
            .with(CONTENT_TYPE, "application/octet-stream")
            .with_display(CONTENT_LENGTH, sealed.length)
            .with_display(ETAG, sealed.etag);
        Ok(sealed.publish(Kind::Data.at(now), Metadata { name, headers }).await?)
    }

    /// For objects that fit in one buffer.
    pub(crate) async fn get(&self, number: u64) -> Result<()> {
        let key = self.locate(number)?.1;
        let found = self.engine.open_whole(key, &FragmentSelector::default()).await?;
        let Found::Object(object, mut content) = found else { bail!("an object is lost") };
        ensure!(content.read(0..object.length).await? == self.content, "wrong bytes");
        Ok(())
    }

    /// A pass of compaction, which starts with a checkpoint.
    pub(crate) async fn compact(&self) -> Result<()> {
        Ok(self.engine.compact(&Throttle::new(0.0)).await.map(drop)?)
    }
}

/// Calls per second.
pub(crate) async fn rate(
    numbers: Range<u64>,
    call: impl AsyncFn(u64) -> Result<()>,
) -> Result<f64> {
    let count = numbers.end - numbers.start;
    let start = Instant::now();
    let calls = stream::iter(numbers).map(|number| call(number));
    calls.buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}

/// The `turn`th of `count` objects, in an order that has each once and is far from that on disk.
pub(crate) fn scattered(turn: u64, count: u64) -> u64 {
    const PRIME_STRIDE: u64 = 2_654_435_761;
    turn % count * PRIME_STRIDE % count
}

/// Drops the volumes from the page cache, and returns how many there are. The index stays.
pub(crate) fn evict_volumes(dir: &Path) -> Result<usize> {
    let mut volumes = 0;
    for entry in fs::read_dir(dir.join("packed"))? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "volume") {
            fadvise(File::open(path)?, 0, None, Advice::DontNeed)?;
            volumes += 1;
        }
    }
    Ok(volumes)
}
