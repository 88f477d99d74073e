//! TLS under a client's connection. rustls sees only bytes, and the core's ring moves them.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use super::Socket;
use super::{Connection, NetError};
use crate::clock;

const RECEIVE_BYTES: usize = 16 << 10;
/// How much is encrypted before it is sent, and the core sees to other tasks.
const SEND_BYTES: usize = 128 << 10;

/// The certificate authorities that are trusted to identify a server.
#[derive(Clone)]
pub struct Trust(Arc<ClientConfig>);

impl Trust {
    /// The system's roots, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name. This blocks.
    pub fn of_system() -> io::Result<Self> {
        let found = rustls_native_certs::load_native_certs();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(found.certs);
        if roots.is_empty() {
            let cause = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
            return Err(io::Error::other(format!(
                "no root certificate was found{cause}; install ca-certificates, or set SSL_CERT_FILE"
            )));
        }
        #[allow(deprecated, reason = "it has no post-quantum key exchange, but is light to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?;
        Ok(Self(Arc::new(builder.with_root_certificates(roots).with_no_client_auth())))
    }
}

impl Connection {
    /// Encrypts all that follows, once the server has proved that it is `host`.
    pub async fn secure(mut self, host: &str, trust: &Trust) -> Result<Self, NetError> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let mut session = ClientConnection::new(trust.0.clone(), name).map_err(io::Error::other)?;
        session.set_buffer_limit(None);
        let mut tls = Box::new(Tls { session, records: Vec::with_capacity(RECEIVE_BYTES) });
        let handshake = tls.handshake(&self.socket, self.timeout);
        clock::timeout(self.timeout, handshake).await.ok_or(NetError::TimedOut)??;
        self.tls = Some(tls);
        Ok(self)
    }
}

pub(super) struct Tls {
    session: ClientConnection,
    /// Received, and not yet taken by `session`.
    records: Vec<u8>,
}

impl Tls {
    async fn handshake(&mut self, socket: &Socket, timeout: Duration) -> Result<(), NetError> {
        loop {
            self.flush(socket, timeout).await?;
            if !self.session.is_handshaking() {
                return Ok(());
            } else if !self.decrypt_more(socket, timeout).await? {
                return Err(NetError::Closed);
            }
        }
    }

    /// As [`Socket::receive`], but `plain` grows as needed.
    pub(super) async fn receive(
        &mut self,
        socket: &Socket,
        plain: &mut Vec<u8>,
        timeout: Duration,
    ) -> io::Result<usize> {
        let known = plain.len();
        loop {
            let is_open = match self.session.reader().read_to_end(plain) {
                Ok(_) => false,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => true,
                Err(error) => return Err(error),
            };
            if plain.len() > known || !is_open || !self.decrypt_more(socket, timeout).await? {
                return Ok(plain.len() - known);
            }
        }
    }

    /// False once the peer has closed.
    async fn decrypt_more(&mut self, socket: &Socket, timeout: Duration) -> io::Result<bool> {
        if self.records.is_empty() && socket.receive(&mut self.records, timeout).await? == 0 {
            return Ok(false);
        }
        let taken = self.session.read_tls(&mut &self.records[..])?;
        self.records.drain(..taken);
        self.session.process_new_packets().map_err(io::Error::other)?;
        Ok(taken > 0)
    }

    pub(super) async fn send(
        &mut self,
        socket: &Socket,
        pieces: &[Bytes],
        timeout: Duration,
    ) -> io::Result<()> {
        for part in pieces.iter().flat_map(|piece| piece.chunks(SEND_BYTES)) {
            self.session.writer().write_all(part)?;
            self.flush(socket, timeout).await?;
        }
        Ok(())
    }

    async fn flush(&mut self, socket: &Socket, timeout: Duration) -> io::Result<()> {
        let mut records = Vec::new();
        while self.session.wants_write() {
            self.session.write_tls(&mut records)?;
        }
        socket.send(&mut [records.into()], timeout).await
    }
}
