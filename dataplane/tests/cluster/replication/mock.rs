//! A peer whose answers a test chooses, one connection at a time.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use crate::harness::wait_until;

pub(super) struct MockPeer(TcpListener);

/// A request whose head has been read.
pub(super) struct PeerRequest {
    pub is_ssync: bool,
    stream: BufReader<TcpStream>,
}

pub(super) fn chunk(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("{:x}\r\n", bytes.as_ref().len()).as_bytes(), bytes.as_ref(), b"\r\n"].concat()
}

impl MockPeer {
    pub(super) fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    /// The next SSYNC. Other requests are hung up on.
    pub(super) fn next_session(&self) -> PeerRequest {
        let mut session = None;
        wait_until("a session starts", || {
            session = self.try_accept().filter(|call| call.is_ssync);
            session.is_some()
        });
        session.unwrap()
    }

    pub(super) fn try_accept(&self) -> Option<PeerRequest> {
        let mut call =
            PeerRequest { is_ssync: false, stream: BufReader::new(self.0.accept().ok()?.0) };
        call.is_ssync = call.lines_before("").first().is_some_and(|line| line.starts_with("SSYNC"));
        Some(call)
    }
}

impl PeerRequest {
    /// Chunk sizes are among them.
    pub(super) fn lines_before(&mut self, end: &str) -> Vec<String> {
        let lines = (&mut self.stream).split(b'\n').map_while(Result::ok);
        let lines = lines.map(|line| String::from_utf8_lossy(line.trim_ascii()).into_owned());
        lines.take_while(|line| line != end).collect()
    }

    pub(super) fn say(&mut self, text: impl AsRef<[u8]>) {
        let _ = self.stream.get_mut().write_all(&chunk(text));
    }

    /// Reads the offers, and asks for all of them or for none.
    pub(super) fn answer_offers(&mut self, wants_all: bool) {
        let answer = self.read_offers(wants_all);
        self.say(answer);
    }

    /// Returns the answer, unsent.
    pub(super) fn read_offers(&mut self, wants_all: bool) -> String {
        let _ = self
            .stream
            .get_mut()
            .write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
        let offers = self.lines_before(":MISSING_CHECK: END");
        let hashes = offers.iter().filter_map(|line| line.get(..32).filter(|_| wants_all));
        let wants: String = hashes.map(|hash| format!("{hash} dm\r\n")).collect();
        format!(":MISSING_CHECK: START\r\n{wants}:MISSING_CHECK: END\r\n")
    }

    /// Ends the reply, and waits for the sender to hang up.
    pub(super) fn finish(mut self) {
        self.say("");
        let _ = std::io::copy(&mut self.stream, &mut std::io::sink());
    }

    /// Reads the updates, and says that it has stored them.
    pub(super) fn acknowledge(&mut self) {
        self.lines_before(":UPDATES: END");
        self.say(":UPDATES: START\r\n:UPDATES: END\r\n");
    }
}
