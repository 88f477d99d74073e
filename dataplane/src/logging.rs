//! Logs go to standard error through a thread of their own, so a slow reader never stalls a core.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Lines beyond these are dropped, and counted.
const MAX_WAITING_LINES: usize = 16_384;
/// The pause between batches, which spares the cores from waking the thread for each line.
const BATCH_PAUSE: Duration = Duration::from_millis(5);
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static LINES: OnceLock<SyncSender<Vec<u8>>> = OnceLock::new();
static UNWRITTEN: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);

struct Queue;

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        UNWRITTEN.fetch_add(1, Relaxed);
        if LINES.get().is_none_or(|lines| lines.try_send(line.to_vec()).is_err()) {
            UNWRITTEN.fetch_sub(1, Relaxed);
            DROPPED.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_lines(lines: &Receiver<Vec<u8>>) {
    let mut out = BufWriter::with_capacity(64 << 10, io::stderr());
    // Nothing can be done about a log that can't be written.
    while let Ok(first) = lines.recv() {
        let batch = [first].into_iter().chain(lines.try_iter().take(MAX_WAITING_LINES));
        let count = batch.map(|line| out.write_all(&line)).count();
        if let dropped @ 1.. = DROPPED.swap(0, Relaxed) {
            let _ = writeln!(out, "{dropped} log lines were dropped: the log is read too slowly");
        }
        let _ = out.flush();
        UNWRITTEN.fetch_sub(count as u64, Relaxed);
        std::thread::sleep(BATCH_PAUSE);
    }
}

/// Only the first call has any effect.
pub(crate) fn start(level: LevelFilter) -> io::Result<()> {
    let (sender, receiver) = sync_channel(MAX_WAITING_LINES);
    if LINES.set(sender).is_ok() {
        spinetail_runtime::spawn_thread("log", move || write_lines(&receiver))?;
        let format = tracing_subscriber::fmt::layer().with_writer(|| Queue).with_target(false);
        let filter = Targets::new()
            .with_default(level)
            .with_target("glommio", LevelFilter::ERROR.min(level));
        tracing_subscriber::registry()
            .with(format.with_ansi(io::stderr().is_terminal()))
            .with(filter)
            .init();
    }
    Ok(())
}

/// Gives the lines that still wait a moment to be written.
pub(crate) fn flush() {
    let started = Instant::now();
    while UNWRITTEN.load(Relaxed) > 0 && started.elapsed() < FLUSH_PATIENCE {
        std::thread::sleep(BATCH_PAUSE);
    }
}
