//! Logs go to standard error through a thread of their own, so a slow reader never stalls a core.

mod line;
mod repeats;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, BufWriter, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{LazyLock, Once, OnceLock};
use std::time::{Duration, Instant};

pub(crate) use line::Format;
use line::Lines;
use parking_lot::{Mutex, RwLock};
use repeats::{LeftOut, Repeats, Warning};
use spinetail_runtime::clock;
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

/// Lines beyond either of these are dropped, and counted.
const MAX_WAITING_LINES: usize = 16_384;
const MAX_WAITING_BYTES: usize = 16 << 20;
/// The pause between batches, which spares the cores from waking the thread for each line.
const BATCH_PAUSE: Duration = Duration::from_millis(5);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// While nothing is logged, lines that were left out are looked for this often.
const IDLE_PAUSE: Duration = Duration::from_secs(1);

/// The channel to the thread that writes, and the format of its lines.
static QUEUE: OnceLock<(SyncSender<String>, Format)> = OnceLock::new();
/// Only warnings and errors take this lock.
static REPEATS: LazyLock<Mutex<Repeats>> = LazyLock::new(Mutex::default);
static WAITING_BYTES: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);

static LEVEL: RwLock<LevelFilter> = RwLock::new(LevelFilter::OFF);

/// Each call site that logs asks once, and again after [`set_level`], so lines take no lock here.
struct Threshold;

impl<S: Subscriber> Layer<S> for Threshold {
    fn register_callsite(&self, site: &'static Metadata<'static>) -> Interest {
        if Self::admits(site) { Interest::always() } else { Interest::never() }
    }

    fn enabled(&self, site: &Metadata<'_>, _: Context<'_, S>) -> bool {
        Self::admits(site)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(*LEVEL.read())
    }
}

impl Threshold {
    fn admits(site: &Metadata<'_>) -> bool {
        let is_glommios = site.target().starts_with("glommio");
        *site.level() <= *LEVEL.read() && (!is_glommios || *site.level() == Level::ERROR)
    }
}

pub(crate) fn set_level(level: LevelFilter) {
    *LEVEL.write() = level;
    tracing::callsite::rebuild_interest_cache();
}

fn enqueue(queue: &SyncSender<String>, line: String) {
    let bytes = line.len();
    if WAITING_BYTES.fetch_add(bytes, Relaxed) > MAX_WAITING_BYTES || queue.try_send(line).is_err()
    {
        WAITING_BYTES.fetch_sub(bytes, Relaxed);
        DROPPED.fetch_add(1, Relaxed);
    }
}

fn report(left_out: &[LeftOut]) {
    if let Some((queue, format)) = QUEUE.get() {
        left_out.iter().for_each(|it| enqueue(queue, format.left_out_line(it)));
    }
}

fn write_lines(lines: &Receiver<String>, format: Format) {
    let mut out = BufWriter::with_capacity(64 << 10, io::stderr());
    let mut reported = 0;
    // Nothing can be done about a log that can't be written.
    loop {
        let left_out = REPEATS.lock().take_due(clock::instant());
        report(&left_out);
        let first = match lines.recv_timeout(IDLE_PAUSE) {
            Ok(line) => line,
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => return,
        };
        let mut bytes = 0;
        for line in [first].into_iter().chain(lines.try_iter().take(MAX_WAITING_LINES)) {
            let _ = out.write_all(line.as_bytes());
            bytes += line.len();
        }
        if let dropped @ 1.. = dropped_lines() - reported {
            let notice = format!("{dropped} log lines were dropped: the log is read too slowly");
            let _ = out.write_all(format.line(Level::WARN, &notice, "").as_bytes());
            reported += dropped;
        }
        let _ = out.flush();
        WAITING_BYTES.fetch_sub(bytes, Relaxed);
        std::thread::sleep(BATCH_PAUSE);
    }
}

/// Text, for a command that a person runs. It leaves nothing out: its warnings are its result.
pub(crate) fn start(level: LevelFilter) -> io::Result<()> {
    install(Format::Text, level, |_| true)
}

/// For a node, whose warnings and errors are limited where they repeat.
pub(crate) fn start_as(format: Format, level: LevelFilter) -> io::Result<()> {
    install(format, level, |warning| REPEATS.lock().admits(warning, clock::instant()))
}

/// Only the first call has any effect.
fn install(format: Format, level: LevelFilter, admits: fn(&Warning<'_>) -> bool) -> io::Result<()> {
    static STARTED: Once = Once::new();
    let mut outcome = Ok(());
    STARTED.call_once(|| {
        let (queue, lines) = sync_channel(MAX_WAITING_LINES);
        outcome =
            spinetail_runtime::spawn_thread("log", move || write_lines(&lines, format)).map(drop);
        set_level(level);
        let (queue, _) = QUEUE.get_or_init(|| (queue, format));
        let lines = Lines { format, emit: move |line| enqueue(queue, line), admits };
        tracing_subscriber::registry().with(lines).with(Threshold).init();
        log_panics();
    });
    outcome
}

/// For the simulation, whose lines must tell which host they come from.
pub fn start_into(emit: fn(String), level: LevelFilter) {
    set_level(level);
    let lines = Lines { format: Format::Text, emit, admits: |_| true };
    tracing_subscriber::registry().with(lines).with(Threshold).init();
}

/// The usual report is written by the thread that panics, which could wait for the reader. Only
/// the main thread keeps it, since the process ends with that one.
fn log_panics() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let thread = std::thread::current();
        let backtrace = Backtrace::capture();
        let backtrace = Some(backtrace).filter(|it| it.status() == BacktraceStatus::Captured);
        match thread.name() {
            Some("main") => report(panic),
            thread => {
                tracing::error!(
                    thread,
                    backtrace = backtrace.map(tracing::field::display),
                    "{panic}"
                )
            }
        }
    }));
}

/// Since the start.
pub(crate) fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

/// Reports what has been left out, and gives the lines that still wait a moment to be written.
pub fn flush() {
    let left_out = REPEATS.lock().take_all();
    report(&left_out);
    let started = Instant::now();
    while WAITING_BYTES.load(Relaxed) > 0 && started.elapsed() < FLUSH_TIMEOUT {
        std::thread::sleep(BATCH_PAUSE);
    }
}
