//! An HTTP client that can also misbehave. It shares no code with the server that it tests.

use std::fmt::Display;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};

use super::{Replica, WAIT_TIMEOUT};

#[derive(Clone)]
pub struct Request {
    server: SocketAddr,
    method: String,
    target: String,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
}

impl Request {
    /// `target` goes out as it is.
    pub fn new(server: SocketAddr, method: &str, target: &str) -> Self {
        let method = method.into();
        let target = target.into();
        Self { server, method, target, headers: Vec::new(), body: Vec::new() }
    }

    /// Replaces a header of the same spelling.
    pub fn header(self, name: &str, value: impl Display) -> Self {
        let mut request = self.without(name);
        request.headers.push((name.into(), value.to_string()));
        request
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(known, _)| known != name);
        self
    }

    /// Has the object server tell this replica of the container.
    pub fn updating(self, container: &Replica) -> Self {
        self.header("X-Container-Host", container.server)
            .header("X-Container-Device", &container.device)
            .header("X-Container-Partition", container.partition)
    }

    pub fn query(mut self, query: &str) -> Self {
        self.target = format!("{}?{query}", self.target);
        self
    }

    /// Sets the length too. Set `Content-Length` afterwards to make it lie.
    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().into();
        self.header("Content-Length", body.as_ref().len())
    }

    pub fn bytes(&self) -> Vec<u8> {
        let Self { server, method, target, headers, body } = self;
        let mut head = format!("{method} {target} HTTP/1.1\r\nHost: {server}\r\n");
        head.extend(headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        [head.as_bytes(), b"\r\n", body].concat()
    }

    /// Sends the request on a new connection, and leaves the reply unread.
    pub fn begin(&self) -> Connection {
        let mut connection = Connection::open(self.server);
        connection.write(self.bytes());
        connection
    }

    pub fn send(&self) -> Reply {
        let mut connection = self.begin();
        if self.method == "HEAD" { connection.head() } else { connection.reply() }
    }

    /// Sends the request, and insists on a whole reply with that status.
    #[track_caller]
    pub fn expect(&self, status: u16) -> Reply {
        let reply = self.send();
        let excerpt = reply.body[..reply.body.len().min(200)].escape_ascii();
        assert_eq!(reply.status, status, "{} {}: {excerpt}", self.method, self.target);
        assert!(reply.complete, "{} {}: the body was cut short", self.method, self.target);
        reply
    }
}

pub struct Reply {
    /// Zero if the server hung up without a reply.
    pub status: u16,
    pub body: Vec<u8>,
    /// Whether as much of the body came as the head promised.
    pub complete: bool,
    headers: Vec<(String, String)>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        let header = self.headers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        header.map(|(_, value)| value.as_str())
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn open(server: SocketAddr) -> Self {
        let stream = TcpStream::connect(server).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        stream.set_write_timeout(Some(WAIT_TIMEOUT)).unwrap();
        Self(BufReader::new(stream))
    }

    /// A server may refuse a request before it has all of it, so only the reply tells.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        let _ = self.0.get_mut().write_all(bytes.as_ref());
    }

    /// Tells the server that nothing more will come.
    pub fn finish_writing(&mut self) {
        let _ = self.0.get_ref().shutdown(Shutdown::Write);
    }

    /// A reply that has no body, such as `100 Continue`.
    pub fn head(&mut self) -> Reply {
        let status = self.line().split(' ').nth(1).map_or(0, |status| status.parse().unwrap());
        let header = || {
            let line = self.line();
            line.split_once(':').map(|(name, value)| (name.into(), value.trim().into()))
        };
        let headers = std::iter::from_fn(header).collect();
        Reply { status, headers, body: Vec::new(), complete: status != 0 }
    }

    pub fn reply(&mut self) -> Reply {
        let mut reply = self.head();
        let length = reply.header("Content-Length").map(|length| length.parse().unwrap());
        if matches!(reply.status, 0 | 204 | 304) {
            return reply;
        } else if reply.header("Transfer-Encoding").is_some() {
            reply.complete = self.read_chunks(&mut reply.body);
        } else {
            reply.complete =
                self.read(length.unwrap_or(u64::MAX), &mut reply.body) || length.is_none();
        }
        reply
    }

    fn read_chunks(&mut self, body: &mut Vec<u8>) -> bool {
        while let Ok(length) = u64::from_str_radix(&self.line(), 16) {
            if !self.read(length, body) || !self.line().is_empty() {
                break;
            } else if length == 0 {
                return true;
            }
        }
        false
    }

    /// Whether all `length` bytes came.
    fn read(&mut self, length: u64, into: &mut Vec<u8>) -> bool {
        unless_reset(self.0.by_ref().take(length).read_to_end(into)) as u64 == length
    }

    /// Empty once the server has hung up.
    fn line(&mut self) -> String {
        let mut line = Vec::new();
        unless_reset(self.0.read_until(b'\n', &mut line));
        String::from_utf8_lossy(&line).trim_end().into()
    }
}

/// A reset is one way to hang up. Silence is a failure.
fn unless_reset(read: std::io::Result<usize>) -> usize {
    match read {
        Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => 0,
        other => other.expect("the server neither answered nor hung up"),
    }
}
