//! Logs go to standard error through a thread of their own, so a slow reader never stalls a core.

mod buffers;
mod line;
mod repeats;
mod request_line;
mod transaction;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, Write};
use std::sync::{LazyLock, Once, OnceLock};
use std::time::{Duration, Instant};

pub(crate) use buffers::dropped_lines;
pub(crate) use line::Format;
use line::Lines;
use parking_lot::{Mutex, RwLock};
use repeats::{LeftOut, Repeats, Warning};
pub(crate) use request_line::RequestLine;
use spinetail_runtime::clock;
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;
pub(crate) use transaction::in_transaction;

/// The pause between batches, which spares the cores from waking the thread for each line.
const BATCH_PAUSE: Duration = Duration::from_millis(5);
/// After a large batch the pause is longer, since each batch takes a busy core's CPU for a moment.
const BUSY_BATCH_PAUSE: Duration = Duration::from_millis(20);
const LARGE_BATCH_BYTES: usize = 8 << 10;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// While nothing is logged, lines that were left out are looked for this often.
const IDLE_PAUSE: Duration = Duration::from_secs(1);

static OUTPUT: OnceLock<Output> = OnceLock::new();
/// Only warnings and errors take this lock.
static REPEATS: LazyLock<Mutex<Repeats>> = LazyLock::new(Mutex::default);

static LEVEL: RwLock<LevelFilter> = RwLock::new(LevelFilter::OFF);

enum Output {
    StandardError(Format),
    Simulation(fn(String)),
}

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

fn enqueue(line: String) {
    buffers::push(|text| text.push_str(&line));
}

/// The caller has checked the level. Only a core may call this.
pub(crate) fn log_request(line: &RequestLine<'_>) {
    match OUTPUT.get() {
        None => {}
        Some(Output::StandardError(format)) => {
            buffers::use_own();
            buffers::push(|text| line.write(*format, text));
        }
        Some(Output::Simulation(emit)) => {
            let mut text = String::new();
            line.write(Format::Text, &mut text);
            emit(text);
        }
    }
}

fn report(left_out: &[LeftOut]) {
    if let Some(Output::StandardError(format)) = OUTPUT.get() {
        left_out.iter().for_each(|it| enqueue(format.left_out_line(it)));
    }
}

fn write_lines(format: Format) {
    // Nothing can be done about a log that can't be written.
    let write = |lines: &str| drop(io::stderr().write_all(lines.as_bytes()));
    let mut spare = String::new();
    let mut reported = 0;
    loop {
        let left_out = REPEATS.lock().take_due(clock::instant());
        report(&left_out);
        let bytes = buffers::drain(&mut spare, write);
        if let dropped @ 1.. = dropped_lines() - reported {
            let notice = format!("{dropped} log lines were dropped: the log is read too slowly");
            write(&format.line(Level::WARN, &notice, ""));
            reported += dropped;
        }
        std::thread::sleep(if bytes < LARGE_BATCH_BYTES { BATCH_PAUSE } else { BUSY_BATCH_PAUSE });
        std::thread::park_timeout(IDLE_PAUSE);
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
        outcome = spinetail_runtime::spawn_thread("log", move || write_lines(format)).map(drop);
        set_level(level);
        OUTPUT.get_or_init(|| Output::StandardError(format));
        let lines = Lines { format, emit: enqueue, admits };
        tracing_subscriber::registry().with(lines).with(Threshold).init();
        log_panics();
    });
    outcome
}

/// For the simulation, whose lines must tell which host they come from.
pub fn start_into(emit: fn(String), level: LevelFilter) {
    set_level(level);
    OUTPUT.get_or_init(|| Output::Simulation(emit));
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

/// Reports what has been left out, and gives the lines that still wait a moment to be written.
pub fn flush() {
    let left_out = REPEATS.lock().take_all();
    report(&left_out);
    let started = Instant::now();
    while !buffers::are_drained() && started.elapsed() < FLUSH_TIMEOUT {
        std::thread::sleep(BATCH_PAUSE);
    }
}
