//! The first page of a listing behind expired rows, before and after they are swept, beside that
//! of a container which never had any. It drives the index directly, with its files in `TMPDIR`.
//!
//! The argument is the number of expired rows, by default a million.

use std::error::Error;
use std::ops::Range;
use std::time::{Duration, Instant};

use spinetail_index::{Address, Expiry, Index, NewListing, ObjectRow};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::listing::{Params, Query};
use spinetail_protocol::{Deadline, HashSalt, Partition, PolicyIndex, Timestamp};
use spinetail_runtime::{Workers, block_on};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const LIVE_ROWS: u64 = 10_000;
const PAGE_SIZES: [usize; 2] = [100, 10_000];
const ROUNDS: usize = 31;
const WRITTEN_SECS: u64 = 1_800_000_000;
/// Deadlines are spread over this many seconds, as a steady stream of uploads would have them.
const SPREAD_SECS: u64 = 1000;
const LISTED_SECS: u64 = WRITTEN_SECS + 2 * SPREAD_SECS;
const MAX_RATIO: f64 = 2.0;

fn address(container: &str) -> Address {
    let hash = HashSalt::default().hash(&["a", container]);
    Address { tier: Tier::Container, partition: Partition(0), hash }
}

async fn fill(
    index: &Index,
    container: &str,
    numbers: Range<u64>,
    expiry: fn(u64) -> Expiry,
) -> Result {
    let time = Timestamp::from_secs(WRITTEN_SECS);
    let policy = PolicyIndex(0);
    let upload = ObjectRow::new(time, 1024, "text/plain", "d41d8cd98f00b204e9800998ecf8427e");
    let row = |number| {
        (policy, format!("{number:016}"), ObjectRow { expiry: expiry(number), ..upload.clone() })
    };
    for start in numbers.clone().step_by(1000) {
        let new =
            NewListing { account: "a".into(), container: container.into(), put_at: time, policy };
        let rows = (start..numbers.end.min(start + 1000)).map(row).collect();
        index.merge_objects(address(container), Some(new), rows, time).await?;
    }
    Ok(())
}

async fn first_page(index: &Index, container: &str, limit: usize) -> Result<Duration> {
    let query = Query::for_container(&Params::parse(b""), limit)?;
    let started = Instant::now();
    let now = Timestamp::from_secs(LISTED_SECS);
    let listed = index.list_objects(address(container), None, query, now, 0, |rows, _| *rows += 1);
    match listed.await? {
        Some((summary, rows)) if (summary.standing.objects, rows) == (LIVE_ROWS, limit) => {
            Ok(started.elapsed())
        }
        _ => Err("the listing is wrong".into()),
    }
}

/// Prints the medians for each page size, and returns the worst ratio.
async fn compare(index: &Index, state: &str) -> Result<f64> {
    let mut worst: f64 = 0.0;
    for limit in PAGE_SIZES {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            times[0].push(first_page(index, "expired", limit).await?);
            times[1].push(first_page(index, "clean", limit).await?);
        }
        let [behind, clean] = times.map(|mut times| *times.select_nth_unstable(ROUNDS / 2).1);
        let ratio = behind.div_duration_f64(clean);
        println!("| {state} | {limit} | {behind:.1?} | {clean:.1?} | {ratio:.2} |");
        worst = worst.max(ratio);
    }
    Ok(worst)
}

fn main() -> Result {
    let size = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let expired = size.map_or(Ok(1_000_000), |size| size.parse())?;
    let directory = tempfile::tempdir()?;
    // Each step has it open anew, so that both listings are read from a checkpoint.
    let open = || Index::open(directory.path(), Tier::Container, Workers::new("io"));
    block_on(async {
        let index = open()?;
        fill(&index, "expired", 0..expired, |n| {
            Expiry::At(Deadline::from_secs(WRITTEN_SECS + 1 + n % SPREAD_SECS))
        })
        .await?;
        for container in ["expired", "clean"] {
            fill(&index, container, expired..expired + LIVE_ROWS, |_| Expiry::Never).await?;
        }
        drop(index);
        let index = open()?;
        println!(
            "| {expired} expired rows | Page | Behind them | Clean | Ratio |\n|---|--:|--:|--:|--:|"
        );
        compare(&index, "Not swept").await?;
        let started = Instant::now();
        let swept = index.sweep(Timestamp::from_secs(LISTED_SECS)).await?;
        let took = started.elapsed();
        drop(index);
        let ratio = compare(&open()?, "Swept").await?;
        println!("\nSweeping {swept} rows took {took:.1?}.");
        if ratio < MAX_RATIO {
            Ok(())
        } else {
            Err(format!("a page costs {ratio:.2} times a clean one").into())
        }
    })
}
