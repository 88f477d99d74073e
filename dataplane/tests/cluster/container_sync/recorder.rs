//! A relay that records what clients send to one server. It also serves as an HTTP proxy for it.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

type Record = Mutex<Vec<u8>>;

pub(super) struct Recorder {
    pub address: SocketAddr,
    sent: Arc<Record>,
}

impl Recorder {
    pub(super) fn start(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let recorder = Self { address: listener.local_addr().unwrap(), sent: Arc::default() };
        let sent = Arc::downgrade(&recorder.sent);
        thread::spawn(move || {
            for downstream in listener.incoming().flatten() {
                let Some(sent) = sent.upgrade() else { break };
                thread::spawn(move || relay(downstream, TcpStream::connect(server)?, &sent));
            }
        });
        recorder
    }

    /// What has been sent since the last call.
    pub(super) fn take(&self) -> String {
        String::from_utf8_lossy(&std::mem::take(&mut *self.sent.lock().unwrap())).into()
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.sent = Arc::default();
        // Wakes the thread, which finds its record gone.
        let _ = TcpStream::connect(self.address);
    }
}

fn relay(mut downstream: TcpStream, mut upstream: TcpStream, sent: &Record) -> io::Result<()> {
    let mut replies = upstream.try_clone()?;
    let mut client = downstream.try_clone()?;
    thread::spawn(move || {
        let _ = io::copy(&mut replies, &mut client);
        client.shutdown(Shutdown::Both)
    });
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = downstream.read(&mut buffer) {
        sent.lock().unwrap().extend(&buffer[..count]);
        if buffer[..count].starts_with(b"CONNECT ") {
            downstream.write_all(b"HTTP/1.0 200 Connection established\r\n\r\n")?;
        } else {
            upstream.write_all(&buffer[..count])?;
        }
    }
    upstream.shutdown(Shutdown::Both)
}
