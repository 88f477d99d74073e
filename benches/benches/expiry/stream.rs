//! A steady stream of uploads that expire a few seconds later.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, channel};
use std::thread;

use spinetail_benches::{Software, in_parallel, unix_time};
use spinetail_protocol::constraints::Tier;

use crate::node::{CONTAINERS, Node, is_reaped, name, sleep_until};
use crate::percentile;

const UPLOADS_PER_SECOND: f64 = 1000.0;
const LIFE_SECS: u64 = 5;
const CLIENTS: usize = 64;
/// One upload in this many is watched until it is reclaimed.
const WATCH_ONE_IN: usize = 50;
/// How long the watch goes on after the last deadline.
const WATCH_AFTER_END_SECS: f64 = 6.0;

pub(crate) fn run(software: Software, seconds: usize) -> anyhow::Result<()> {
    let node = &Node::start(software)?;
    let next = AtomicUsize::new(0);
    let (watch, watched) = channel();
    let start = unix_time();
    let uploaded = AtomicUsize::new(0);
    let end = start + seconds as f64;
    let upload = |_| {
        let mut objects = node.cluster.connect(0, Tier::Object)?;
        loop {
            let number = next.fetch_add(1, Relaxed);
            sleep_until(start + number as f64 / UPLOADS_PER_SECOND);
            if unix_time() >= end {
                return Ok(());
            }
            let deadline = unix_time() as u64 + LIFE_SECS;
            node.upload(&mut objects, &name(number, deadline), deadline)?;
            uploaded.fetch_add(1, Relaxed);
            if number.is_multiple_of(WATCH_ONE_IN) {
                // The watch may be over.
                let _ = watch.send((name(number, deadline), deadline as f64));
            }
        }
    };
    let (lags, listings) = thread::scope(|scope| {
        let lags = scope.spawn(move || {
            watch_reaping(node, &watched, end + LIFE_SECS as f64 + WATCH_AFTER_END_SECS)
        });
        let listings = scope.spawn(|| watch_listings(node, end));
        in_parallel(CLIENTS, upload)?;
        anyhow::Ok((
            lags.join().expect("the watch panicked")?,
            listings.join().expect("the watch panicked")?,
        ))
    })?;
    let uploaded = uploaded.into_inner() as f64;
    let (first_half, second_half) = lags.split_at(lags.len() / 2);
    let in_time = lags.iter().filter(|&&lag| lag <= 5.0).count() as f64 / lags.len() as f64;
    println!("{}: {:.0} uploads/s for {seconds} s", software.name(), uploaded / seconds as f64);
    println!("  listings that showed an expired object: {} of {}", listings.stale, listings.total);
    println!("  reclaimed within 5 s of the deadline: {:.1}%", 100.0 * in_time);
    println!(
        "  p99 lag, first and second half: {:.1} s, {:.1} s",
        percentile(first_half.into(), 0.99),
        percentile(second_half.into(), 0.99)
    );
    println!(
        "  reclaimed by the end: {:.1}%",
        100.0 * lags.iter().filter(|lag| lag.is_finite()).count() as f64 / lags.len() as f64
    );
    println!(
        "  container writes per object so far: {:.2}",
        node.container_writes()? as f64 / uploaded
    );
    Ok(())
}

/// For each object in turn, how long after its deadline it was found reaped. Infinite if it never was.
fn watch_reaping(
    node: &Node,
    watched: &Receiver<(String, f64)>,
    end: f64,
) -> anyhow::Result<Vec<f64>> {
    let mut objects = node.cluster.connect(0, Tier::Object)?;
    let mut lags = Vec::new();
    let mut waiting = Vec::new();
    while unix_time() < end {
        for (name, deadline) in watched.try_iter() {
            waiting.push((lags.len(), name, deadline));
            lags.push(f64::INFINITY);
        }
        // A long backlog is asked about less often, so that the watch does not add to it.
        let pause = (waiting.len() as f64 / 500.0).max(0.25);
        for (at, name, deadline) in
            waiting.iter().filter(|(.., deadline)| *deadline <= unix_time() && unix_time() < end)
        {
            if is_reaped(&mut objects, name)? {
                lags[*at] = unix_time() - deadline;
            }
        }
        waiting.retain(|(at, ..)| lags[*at].is_infinite());
        sleep_until(unix_time() + pause);
    }
    Ok(lags)
}

struct ListingCounts {
    /// Those that showed an expired object.
    stale: usize,
    total: usize,
}

fn watch_listings(node: &Node, end: f64) -> anyhow::Result<ListingCounts> {
    let mut containers = node.cluster.connect(0, Tier::Container)?;
    let mut stale = 0;
    let mut listings = 0;
    while unix_time() < end {
        let asked_at = unix_time();
        let page = containers
            .request("GET", &format!("a/c{}?limit=1", listings % CONTAINERS), "", b"")?
            .body;
        let deadline = str::from_utf8(page.get(..10).unwrap_or_default())?.parse::<f64>();
        stale += usize::from(deadline.is_ok_and(|deadline| deadline <= asked_at));
        listings += 1;
        sleep_until(asked_at + 0.2);
    }
    Ok(ListingCounts { stale, total: listings })
}
