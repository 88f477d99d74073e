//! A socket that is either the kernel's or a world's.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::time::Duration;

use bytes::Bytes;

use crate::Buffer;
use crate::uring::socket as real;
use crate::world::{Wire, world};

pub(crate) enum Socket {
    Real(real::Socket),
    Simulated(Box<dyn Wire>),
}

impl Socket {
    pub(crate) fn new(fd: OwnedFd) -> Self {
        Self::Real(real::Socket::new(fd))
    }

    pub(crate) async fn connect(address: SocketAddr, timeout: Duration) -> io::Result<Self> {
        match world() {
            None => real::Socket::connect(address, timeout).await.map(Self::Real),
            Some(world) => world.connect(address, timeout).await.map(Self::Simulated),
        }
    }

    pub(crate) fn peer(&self) -> Option<SocketAddr> {
        match self {
            Self::Real(socket) => socket.peer(),
            Self::Simulated(_) => None,
        }
    }

    pub(crate) fn stop_sending(&self) -> io::Result<()> {
        match self {
            Self::Real(socket) => socket.stop_sending()?,
            Self::Simulated(wire) => wire.stop_sending(),
        }
        Ok(())
    }

    pub(crate) fn is_quiet(&self) -> bool {
        match self {
            Self::Real(socket) => socket.is_quiet(),
            Self::Simulated(wire) => wire.is_quiet(),
        }
    }

    pub(crate) async fn receive(
        &self,
        bytes: &mut Vec<u8>,
        timeout: Duration,
    ) -> io::Result<usize> {
        match self {
            Self::Real(socket) => socket.receive(bytes, timeout).await,
            Self::Simulated(wire) => {
                let received = wire.receive(bytes.capacity() - bytes.len(), timeout).await?;
                bytes.extend_from_slice(&received);
                Ok(received.len())
            }
        }
    }

    pub(crate) async fn receive_split(
        &self,
        buffer: &mut Buffer,
        limit: usize,
        overflow: &mut Vec<u8>,
        extra: usize,
        timeout: Duration,
    ) -> io::Result<usize> {
        match self {
            Self::Real(socket) => {
                socket.receive_split(buffer, limit, overflow, extra, timeout).await
            }
            Self::Simulated(wire) => {
                let received = wire.receive(limit + extra, timeout).await?;
                let (wanted, rest) = received.split_at(limit.min(received.len()));
                buffer.extend_from_slice(wanted);
                overflow.extend_from_slice(rest);
                Ok(wanted.len())
            }
        }
    }

    pub(crate) fn expect_close(&self) {
        if let Self::Real(socket) = self {
            socket.expect_close();
        }
    }

    pub(crate) async fn send(&self, pieces: &mut [Bytes], timeout: Duration) -> io::Result<()> {
        match self {
            Self::Real(socket) => socket.send(pieces, timeout).await?,
            Self::Simulated(wire) => wire.send(pieces.concat().into()),
        }
        Ok(())
    }
}
