//! The packed engine as it fills with 1 KiB objects, driven from one core without a network.
//!
//! `growth` measures rates, memory and the index at 200,000 and 2 million objects, then kills the
//! writer and times a restart. `overwrite` measures disk use after compaction. Data goes in `TMPDIR`.

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs};

use futures::{StreamExt, TryStreamExt, stream};
use spinetail_protocol::header::{CONTENT_LENGTH, CONTENT_TYPE, ETAG, TIMESTAMP};
use spinetail_protocol::{HashSalt, Headers, ObjectName, PolicyIndex, Reserve};
use spinetail_ring::SwiftConf;
use spinetail_runtime::clock::{self, Throttle};
use spinetail_runtime::{Workers, block_on};
use spinetail_store::{
    Engine, Found, FragmentSelector, Kind, Metadata, ObjectKey, ObjectStore, Settings, Writer,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const CONTENT: [u8; 1024] = [7; 1024];
const IN_FLIGHT: usize = 64;
const FEW: u64 = 200_000;
const MANY: u64 = 2_000_000;
/// Long enough to take in three checkpoints.
const WINDOW: u64 = 200_000;
/// After this many more uploads, the most records are waiting for a checkpoint. That is the worst
/// moment for a kill.
const MAX_UNCHECKPOINTED: u64 = 65_536 - (MANY + WINDOW) % 65_536;
const READY: &str = "ready to be killed";

struct Store {
    engine: Arc<dyn Engine>,
    salt: HashSalt,
}

impl Store {
    fn open(dir: &Path) -> Result<Self> {
        let conf = b"[swift-hash]\nswift_hash_path_suffix = s\n\
                     [storage-policy:0]\nname = p\ndiskfile_module = replication.packed\n";
        let conf = SwiftConf::parse("swift.conf", conf)?;
        let week = Duration::from_secs(7 * 86_400);
        let settings = Settings {
            reserve: Reserve::default(),
            fallocate: true,
            reclaim_age: week,
            commit_window: week,
        };
        let device = ObjectStore::open(dir, &conf, settings, Workers::new("io"))?;
        Ok(Self {
            engine: device.engine(PolicyIndex(0)).ok_or("no policy")?.clone(),
            salt: conf.salt,
        })
    }

    fn locate(&self, number: u64) -> Result<(ObjectName, ObjectKey)> {
        let name = ObjectName::new("AUTH_a", "c", &format!("{number:016x}")).ok_or("bad name")?;
        let hash = name.hash(&self.salt);
        Ok((name, ObjectKey::new(hash.partition(10), hash)))
    }

    /// As the object server does it: a look-up, then the upload.
    async fn put(&self, number: u64) -> Result {
        let (name, key) = self.locate(number)?;
        let now = clock::now();
        self.engine.open(key, &FragmentSelector::default()).await?;
        let mut writer = Writer::begin(&*self.engine, key, Some(CONTENT.len() as u64)).await?;
        writer.write_all(&CONTENT).await?;
        let sealed = writer.seal().await?;
        let headers = Headers::new()
            .with_display(TIMESTAMP, now)
            .with(CONTENT_TYPE, "application/octet-stream")
            .with_display(CONTENT_LENGTH, sealed.length)
            .with_display(ETAG, sealed.etag);
        Ok(sealed.publish(Kind::Data.at(now), Metadata { name, headers }).await?)
    }

    async fn get(&self, number: u64) -> Result {
        let found = self.engine.open(self.locate(number)?.1, &FragmentSelector::default()).await?;
        let Found::Object(object, mut content) = found else {
            return Err("an object is lost".into());
        };
        (content.read(0..object.length).await? == CONTENT[..])
            .then_some(())
            .ok_or("wrong bytes".into())
    }
}

/// Calls per second.
async fn rate(numbers: Range<u64>, call: impl AsyncFn(u64) -> Result) -> Result<f64> {
    let count = numbers.end - numbers.start;
    let start = Instant::now();
    stream::iter(numbers)
        .map(|number| call(number))
        .buffer_unordered(IN_FLIGHT)
        .try_collect::<()>()
        .await?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}

fn disk_bytes(dir: &Path, suffix: &str) -> Result<u64> {
    let entries = fs::read_dir(dir.join("packed"))?.collect::<std::io::Result<Vec<_>>>()?;
    let chosen =
        entries.iter().filter(|entry| entry.file_name().to_string_lossy().ends_with(suffix));
    chosen.map(|entry| Ok(entry.metadata()?.blocks() * 512)).sum()
}

fn anonymous_kib() -> Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).ok_or("no RssAnon")?;
    Ok(line.trim_end_matches("kB").trim().parse()?)
}

/// The process that is killed.
async fn fill(dir: &Path) -> Result {
    let store = Store::open(dir)?;
    let mut stored = 0;
    let put = async |number| store.put(number).await;
    println!(
        "| Objects | PUT/s | GET/s | Anonymous memory, MiB | Index bytes per object |\n|--:|--:|--:|--:|--:|"
    );
    for count in [FEW, MANY] {
        rate(stored..count, put).await?;
        let gets = rate(0..2 * WINDOW, async |_| store.get(fastrand::u64(..count)).await).await?;
        stored = count + WINDOW;
        let puts = rate(count..stored, put).await?;
        let memory = anonymous_kib()? >> 10;
        let index = disk_bytes(dir, ".mdb")? / stored;
        println!("| {count} | {puts:.0} | {gets:.0} | {memory} | {index} |");
    }
    rate(stored..stored + MAX_UNCHECKPOINTED, put).await?;
    println!("{READY}");
    rate(stored + MAX_UNCHECKPOINTED..2 * MANY, put).await.map(drop)
}

fn growth(dir: &Path) -> Result {
    let mut writer =
        Command::new(env::current_exe()?).arg("fill").arg(dir).stdout(Stdio::piped()).spawn()?;
    let mut lines =
        BufReader::new(writer.stdout.take().ok_or("no pipe")?).lines().map_while(|line| line.ok());
    lines.by_ref().take_while(|line| line != READY).for_each(|line| println!("{line}"));
    writer.kill()?;
    let killed = Instant::now();
    let store = Store::open(dir)?;
    block_on(store.get(MANY + WINDOW + MAX_UNCHECKPOINTED - 1))?;
    println!("\nFrom the kill to the first GET: {:.2?}", killed.elapsed());
    Ok(writer.wait().map(drop)?)
}

async fn overwrite(dir: &Path) -> Result {
    let store = Store::open(dir)?;
    rate(0..FEW, async |number| store.put(number).await).await?;
    let records = disk_bytes(dir, ".volume")? as f64;
    let mut order = Vec::from_iter(0..FEW);
    for _ in 0..3 {
        fastrand::shuffle(&mut order);
        rate(0..FEW, async |at| store.put(order[at as usize]).await).await?;
    }
    let before = disk_bytes(dir, "")? as f64;
    let start = Instant::now();
    store.engine.compact(&Throttle::new(0.0)).await?;
    let took = start.elapsed();
    let after = disk_bytes(dir, "")? as f64;
    rate(0..FEW, async |number| store.get(number).await).await?;
    println!(
        "{FEW} objects take {:.0} bytes each in volumes. Overwritten three times, disk use is {:.2} times that, and {:.2} times after {took:.1?} of compaction.",
        records / FEW as f64,
        before / records,
        after / records
    );
    Ok(())
}

fn main() -> Result {
    let args: Vec<_> = env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    if let [mode, dir] = &args[..]
        && mode == "fill"
    {
        return block_on(fill(dir.as_ref()));
    }
    let is_wanted = |part: &str| args.is_empty() || args.iter().any(|arg| arg == part);
    if is_wanted("growth") {
        growth(tempfile::tempdir()?.path())?;
    }
    if is_wanted("overwrite") {
        block_on(overwrite(tempfile::tempdir()?.path()))?;
    }
    Ok(())
}
