//! Many idle or trickling connections, and what they cost a node and its other clients.
//!
//! `cargo build --release && cargo bench --bench connections -- [CONNECTIONS [SECONDS]]`

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use spinetail_benches::{Cluster, Process, Software, numbers, unix_time};
use spinetail_protocol::constraints::Tier;

/// After opening this many, we wait for the node to answer a request, so that they never come as
/// one flood.
const OPENED_AT_ONCE: usize = 100;

/// The start of a request, to which a byte is added every second.
type RequestStart = fn(usize) -> String;

fn upload(number: usize) -> String {
    let time = unix_time();
    format!(
        "PUT /d/0/a/c/{number} HTTP/1.1\r\nX-Timestamp: {time:.5}\r\nContent-Type: a/b\r\n\
         Content-Length: 10000000\r\n\r\n"
    )
}

fn main() -> anyhow::Result<()> {
    let [count, seconds] = numbers([10_000.0, 10.0]);
    let files = spinetail_runtime::raise_file_limit();
    ensure!(files as f64 * 0.75 > count + 10.0, "raise the hard limit on open files from {files}");
    println!(
        "| Connections | Memory, MiB | GET median, ms | GET 99%, ms | PUT median, ms | PUT 99%, ms |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    let cases: [(&str, f64, Option<RequestStart>); 4] = [
        ("others", 0.0, None),
        ("idle", count, None),
        ("trickling a head", count, Some(|_| "GET /d/0/a/c/o HTTP/1.1\r\nX-Slow: ".into())),
        ("trickling a body", count, Some(upload)),
    ];
    for (name, count, request_start) in cases {
        print!("| {count} {name} ");
        run(count as usize, request_start, Duration::from_secs_f64(seconds))?;
    }
    Ok(())
}

fn run(count: usize, request_start: Option<RequestStart>, span: Duration) -> anyhow::Result<()> {
    let options = "background = false\nclient_timeout = 3600\nfallocate_reserve = 0";
    let cluster = Cluster::new(Software::Fs, 1, options)?;
    let node = cluster.serve(0, Tier::Object)?;
    let mut client = cluster.connect(0, Tier::Object)?;
    client.request("PUT", "a/c/read", "", &[7; 4096])?;
    let mut connections = Vec::new();
    for number in 0..count {
        let mut stream = TcpStream::connect(cluster.address(0, Tier::Object))?;
        stream.write_all(request_start.map(|it| it(number)).unwrap_or_default().as_bytes())?;
        connections.push(stream);
        if number % OPENED_AT_ONCE == 0 {
            cluster.connect(0, Tier::Object)?.request("PUT", "a/c/written", "", b"")?;
        }
    }
    let end = Instant::now() + span;
    thread::scope(|scope| {
        let trickling = request_start.map(|_| scope.spawn(|| trickle(&connections, end)));
        measure(&cluster, &node, end)?;
        trickling.map_or(Ok(()), |it| it.join().expect("it does not panic"))
    })?;
    connections.iter().try_for_each(check_waiting)
}

/// A byte a second on each, spread over that second.
fn trickle(connections: &[TcpStream], end: Instant) -> anyhow::Result<()> {
    let groups = connections.chunks(connections.len().div_ceil(100).max(1));
    for group in groups.cycle().take_while(|_| Instant::now() < end) {
        group.iter().try_for_each(|mut stream| stream.write_all(b"x"))?;
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn check_waiting(mut stream: &TcpStream) -> anyhow::Result<()> {
    stream.set_nonblocking(true)?;
    let is_silent = stream.read(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
    is_silent.then_some(()).context("the node has refused or closed one of the connections")
}

/// Each request has a connection of its own, as a proxy's has.
fn measure(cluster: &Cluster, node: &Process, end: Instant) -> anyhow::Result<()> {
    let mut gets = Vec::new();
    let mut puts = Vec::new();
    let time = |method, name, body: &[u8]| {
        let started = Instant::now();
        let reply = cluster.connect(0, Tier::Object)?.request(method, name, "", body)?;
        ensure!(method != "GET" || reply.body == [7; 4096], "a body is wrong");
        Ok(started.elapsed())
    };
    while Instant::now() < end {
        gets.push(time("GET", "a/c/read", b"")?);
        puts.push(time("PUT", "a/c/written", &[8; 4096])?);
        thread::sleep(Duration::from_millis(2));
    }
    print!("| {} ", node.peak_memory_bytes()? >> 20);
    for mut times in [gets, puts] {
        times.sort();
        for percent in [50, 99] {
            print!("| {:.2} ", times[times.len() * percent / 100].as_secs_f64() * 1e3);
        }
    }
    println!("|");
    Ok(())
}
