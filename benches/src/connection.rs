//! Blocking backend requests, which cost the benchmark little beside the node that it measures.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::SystemTime;

use anyhow::ensure;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::ResponseHead;
use spinetail_protocol::{HashSalt, Headers, Status};

/// The partition power of every ring that a benchmark builds.
pub(crate) const PART_POWER: u8 = 7;

pub struct Connection<'a> {
    stream: BufReader<TcpStream>,
    salt: &'a HashSalt,
    tier: Tier,
}

pub struct Reply {
    pub status: Status,
    pub headers: Headers,
    pub body: Vec<u8>,
}

pub fn unix_time() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

/// Runs `client` on that many threads, each with its number.
pub fn in_parallel(
    threads: usize,
    client: impl Fn(usize) -> anyhow::Result<()> + Sync,
) -> anyhow::Result<()> {
    let client = &client;
    thread::scope(|scope| {
        let running: Vec<_> =
            (0..threads).map(|number| scope.spawn(move || client(number))).collect();
        running.into_iter().try_for_each(|client| client.join().expect("a client panicked"))
    })
}

impl<'a> Connection<'a> {
    pub(crate) fn open(
        server: SocketAddr,
        tier: Tier,
        salt: &'a HashSalt,
    ) -> std::io::Result<Self> {
        Ok(Self { stream: BufReader::new(TcpStream::connect(server)?), salt, tier })
    }

    /// `name` may end in a query, and `headers` are whole lines.
    pub fn send(
        &mut self,
        method: &str,
        name: &str,
        headers: &str,
        body: &[u8],
    ) -> anyhow::Result<Reply> {
        // A row lies in its listing's partition.
        let path = name.split('?').next().unwrap_or(name);
        let placed: Vec<_> = path.splitn(3, '/').take(self.tier as usize + 1).collect();
        let partition = self.salt.hash(&placed).partition(PART_POWER);
        let head = format!(
            "{method} /d/{partition}/{name} HTTP/1.1\r\nX-Timestamp: {:.5}\r\n{headers}\
             Content-Type: application/octet-stream\r\nContent-Length: {}\r\n\r\n",
            unix_time(),
            body.len()
        );
        self.stream.get_mut().write_all(&[head.as_bytes(), body].concat())?;
        let mut head = Vec::new();
        while self.stream.read_until(b'\n', &mut head)? > b"\r\n".len() {}
        let ResponseHead { status, headers, .. } = ResponseHead::parse(&head)?;
        let mut body =
            vec![0; headers.parsed("Content-Length").filter(|_| method != "HEAD").unwrap_or(0)];
        self.stream.read_exact(&mut body)?;
        Ok(Reply { status, headers, body })
    }

    /// Like [`Self::send`], but anything except success is an error.
    pub fn request(
        &mut self,
        method: &str,
        name: &str,
        headers: &str,
        body: &[u8],
    ) -> anyhow::Result<Reply> {
        let reply = self.send(method, name, headers, body)?;
        ensure!(reply.status.is_success(), "{method} {name} was answered with {}", reply.status);
        Ok(reply)
    }
}
