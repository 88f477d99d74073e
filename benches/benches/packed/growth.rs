//! The packed engine as it fills with 1 KiB objects, and as they are overwritten.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs};

use anyhow::{Context, Result};
use spinetail_runtime::block_on;

use crate::store::{Store, rate};

const OBJECT_BYTES: usize = 1024;
const FEW: u64 = 200_000;
const MANY: u64 = 2_000_000;
/// Long enough to take in three checkpoints.
const WINDOW: u64 = 200_000;
/// After this many more uploads, the most records are waiting for a checkpoint. That is the worst
/// moment for a kill.
const MAX_UNCHECKPOINTED: u64 = 65_536 - (MANY + WINDOW) % 65_536;
const READY: &str = "ready to be killed";

fn disk_bytes(dir: &Path, suffix: &str) -> Result<u64> {
    let entries = fs::read_dir(dir.join("packed"))?.collect::<std::io::Result<Vec<_>>>()?;
    let chosen =
        entries.iter().filter(|entry| entry.file_name().to_string_lossy().ends_with(suffix));
    chosen.map(|entry| Ok(entry.metadata()?.blocks() * 512)).sum()
}

fn anonymous_kib() -> Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line =
        status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("no RssAnon")?;
    Ok(line.trim_end_matches("kB").trim().parse()?)
}

/// The process that is killed.
pub(crate) async fn fill(dir: &Path) -> Result<()> {
    let store = Store::open(dir, "packed", OBJECT_BYTES)?;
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

/// Kills the writer at the worst moment, and times a restart.
pub(crate) fn growth(dir: &Path) -> Result<()> {
    let mut writer =
        Command::new(env::current_exe()?).arg("fill").arg(dir).stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(writer.stdout.take().context("no pipe")?)
        .lines()
        .map_while(|line| line.ok());
    lines.by_ref().take_while(|line| line != READY).for_each(|line| println!("{line}"));
    writer.kill()?;
    let killed = Instant::now();
    let store = Store::open(dir, "packed", OBJECT_BYTES)?;
    block_on(store.get(MANY + WINDOW + MAX_UNCHECKPOINTED - 1))?;
    println!("\nFrom the kill to the first GET: {:.2?}", killed.elapsed());
    Ok(writer.wait().map(drop)?)
}

pub(crate) async fn overwrite(dir: &Path) -> Result<()> {
    let store = Store::open(dir, "packed", OBJECT_BYTES)?;
    rate(0..FEW, async |number| store.put(number).await).await?;
    let records = disk_bytes(dir, ".volume")? as f64;
    let mut order = Vec::from_iter(0..FEW);
    for _ in 0..3 {
        fastrand::shuffle(&mut order);
        rate(0..FEW, async |at| store.put(order[at as usize]).await).await?;
    }
    let before = disk_bytes(dir, "")? as f64;
    let start = Instant::now();
    store.compact().await?;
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
