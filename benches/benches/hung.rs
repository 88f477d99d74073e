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
use spinetail_benches::{Cluster, Cpu, Software, in_parallel, numbers};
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
    let cluster = Cluster::new(Software::Fs, 1, &options)?;
    add_hung_device(&cluster)?;
    let _node = Cpu::Server.run(|| cluster.serve(0, Tier::Object))?;
    let row = |state: &str| {
        let span = Duration::from_secs_f64(seconds);
        let puts = rate(&cluster, "PUT", span)?;
        let gets = rate(&cluster, "GET", span)?;
        println!("| {state} | {gets:.0} | {puts:.0} |");
        anyhow::Ok(())
    };
    println!("| The other device | GETs a second | PUTs a second |\n|---|--:|--:|");
    row("is idle")?;

    let stuck =
        (0..STUCK_READS).map(|_| start_hung_read(&cluster)).collect::<Result<Vec<_>, _>>()?;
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
fn add_hung_device(cluster: &Cluster) -> anyhow::Result<()> {
    let hash = cluster.hash("a/c/fifo");
    let dir = cluster.dir().join(format!("node0/devices/hung/objects/0/{}/{hash}", hash.suffix()));
    fs::create_dir_all(&dir)?;
    Ok(mkfifoat(CWD, dir.join("1700000000.00000.data"), Mode::RWXU)?)
}

fn start_hung_read(cluster: &Cluster) -> std::io::Result<TcpStream> {
    let mut stream = TcpStream::connect(cluster.address(0, Tier::Object))?;
    stream.write_all(b"GET /hung/0/a/c/fifo HTTP/1.1\r\n\r\n").map(|()| stream)
}

/// Requests a second on the healthy device, where each client has one object.
fn rate(cluster: &Cluster, method: &str, span: Duration) -> anyhow::Result<f64> {
    let started = Instant::now();
    let count = AtomicU32::new(0);
    let sent: &[u8] = if method == "PUT" { &BODY } else { b"" };
    let expected: &[u8] = if method == "PUT" { b"" } else { &BODY };
    let client = |number| {
        let mut connection = cluster.connect(0, Tier::Object)?;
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
