//! Timing and tables for benchmarks that compare our code with another library's.

use std::hint::black_box;
use std::time::{Duration, Instant};

const ROUNDS: usize = 61;
const ROUND_TIME: Duration = Duration::from_millis(1);

/// Prints comparisons as the rows of a Markdown table.
pub struct Table(());

impl Table {
    /// Prints the heading.
    pub fn start(title: &str) -> Self {
        println!("\n{title}\n");
        println!("| {:40} | Ours, GB/s | Theirs, GB/s |  Ratio |", "Work");
        println!("|{:-<42}|{:->12}|{:->14}|{:->8}|", "", ":", ":", ":");
        Self(())
    }

    /// Times two ways to process `bytes` bytes, and prints their median rates.
    ///
    /// They take turns in short rounds, so that a noisy machine treats both alike.
    pub fn compare<A, B>(
        &self,
        work: &str,
        bytes: usize,
        mut ours: impl FnMut() -> A,
        mut theirs: impl FnMut() -> B,
    ) {
        let rounds =
            (0..ROUNDS).map(|_| (calls_per_second(&mut ours), calls_per_second(&mut theirs)));
        let (ours, theirs) = rounds.unzip();
        let [ours, theirs] = [ours, theirs].map(|rates| median(rates) * bytes as f64 / 1e9);
        println!("| {work:40} | {ours:10.2} | {theirs:12.2} | {:6.2} |", ours / theirs);
    }
}

/// One round, after a call that warms the caches.
fn calls_per_second<T>(mut work: impl FnMut() -> T) -> f64 {
    black_box(work());
    let start = Instant::now();
    let mut calls = 0.0;
    loop {
        black_box(work());
        calls += 1.0;
        let elapsed = start.elapsed();
        if elapsed >= ROUND_TIME {
            return calls / elapsed.as_secs_f64();
        }
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
