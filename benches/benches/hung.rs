//! What a device that hangs costs another of the same core.
//!
//! `cargo build --release && cargo bench --bench hung -- [SECONDS]`

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::ensure;
use rustix::fs::{CWD, Mode, mkfifoat};
use spinetail_benches::{Cpu, Site, Software, in_parallel, numbers};
use spinetail_protocol::constraints::Tier;

const CLIENTS: usize = 8;
const BODY: [u8; 4096] = [7; 4096];
/// More than a device has threads.
const STUCK_READS: usize = 40;

fn main() -> anyhow::Result<()> {
    let [seconds] = numbers([2.0]);
    // The second row must be over before the device counts as stalled.
    let timeout = Duration::from_secs_f64(2.0 * seconds + 2.0);
    let options = format!(
        "background = false\nfallocate_reserve = 0\ndevice_timeout = {}",
        timeout.as_secs_f64()
    );
    let site = Site::new(Software::Fs, 1, &options)?;
    lay_trap(&site)?;
    let _node = Cpu::Server.run(|| site.serve(0, Tier::Object))?;
    let row = |state: &str| {
        let span = Duration::from_secs_f64(seconds);
        let puts = rate(&site, "PUT", span)?;
        let gets = rate(&site, "GET", span)?;
        println!("| {state} | {gets:.0} | {puts:.0} |");
        anyhow::Ok(())
    };
    println!("| The other device | GETs a second | PUTs a second |\n|---|--:|--:|");
    row("is idle")?;

    let stuck = (0..STUCK_READS).map(|_| read_trap(&site)).collect::<Result<Vec<_>, _>>()?;
    row("hangs, and its requests wait")?;
    for mut stream in &stuck {
        stream.set_nonblocking(true)?;
        let waits = stream.read(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
        ensure!(waits, "a read that should hang has been answered");
        stream.set_nonblocking(false)?;
    }
    for mut stream in &stuck {
        let mut start = [0; 12];
        stream.set_read_timeout(Some(3 * timeout))?;
        stream.read_exact(&mut start)?;
        ensure!(&start == b"HTTP/1.1 503", "a read that hung got {}", start.escape_ascii());
    }
    row("hangs, and answers 503")
}

/// Adds a device with a FIFO for a data file. A thread that opens it waits for a writer.
fn lay_trap(site: &Site) -> anyhow::Result<()> {
    let hash = site.hash("a/c/trap");
    let dir = site.dir().join(format!("node0/devices/hung/objects/0/{}/{hash}", hash.suffix()));
    fs::create_dir_all(&dir)?;
    Ok(mkfifoat(CWD, dir.join("1700000000.00000.data"), Mode::RWXU)?)
}

fn read_trap(site: &Site) -> std::io::Result<TcpStream> {
    let mut stream = TcpStream::connect(site.address(0, Tier::Object))?;
    stream.write_all(b"GET /hung/0/a/c/trap HTTP/1.1\r\n\r\n").map(|()| stream)
}

/// Requests a second on the healthy device, where each client has one object.
fn rate(site: &Site, method: &str, span: Duration) -> anyhow::Result<f64> {
    let started = Instant::now();
    let count = AtomicU32::new(0);
    let (sent, expected): (&[u8], &[u8]) =
        if method == "PUT" { (&BODY, b"") } else { (b"", &BODY) };
    let client = |number| {
        let mut connection = site.connect(0, Tier::Object)?;
        let name = format!("a/c/{number}");
        while started.elapsed() < span {
            let reply = connection.request(method, &name, "", sent)?;
            ensure!(reply.body == expected, "a body is wrong");
            count.fetch_add(1, Relaxed);
        }
        Ok(())
    };
    Cpu::Generator.run(|| in_parallel(CLIENTS, client))?;
    Ok(f64::from(count.into_inner()) / started.elapsed().as_secs_f64())
}
