//! Listening sockets.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

use rustix::event::epoll;
use rustix::io::Errno;
use rustix::net::{SocketFlags, acceptfrom_with};
use socket2::{Domain, SockRef, Type};

use super::Connection;
use super::Socket;
use crate::uring::socket::readable;

/// A flood of new connections must not keep the core from serving the open ones.
const ACCEPTS_PER_ROUND: usize = 256;

/// One listening socket for each of `cores`, among which the kernel spreads connections.
pub fn bind(address: SocketAddr, backlog: i32, cores: usize) -> io::Result<Vec<TcpListener>> {
    let sockets = reserve(address, cores)?;
    sockets.iter().try_for_each(|socket| SockRef::from(socket).listen(backlog))?;
    Ok(sockets)
}

/// As [`bind`], but the sockets refuse connections until they are told to listen.
pub fn reserve(address: SocketAddr, cores: usize) -> io::Result<Vec<TcpListener>> {
    let bound = |shared| {
        let socket =
            socket2::Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(shared)?;
        socket.bind(&address.into()).map(|()| socket)
    };
    // Without this trial a second server on the port would silently get half of the requests.
    drop(bound(false)?);
    let share = |_| {
        let socket = bound(true)?;
        // Accepted sockets inherit both.
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
        Ok(socket.into())
    };
    (0..cores).map(share).collect()
}

/// Accepts connections on one core.
pub struct Listener {
    socket: TcpListener,
    /// The io_uring polls this, and never holds the socket itself. An io_uring outlives a killed
    /// process for a moment, in which the socket would go on taking connections that nobody
    /// answers.
    epoll_fd: Rc<OwnedFd>,
    accepted_this_round: usize,
    stopped: bool,
}

impl Listener {
    /// `socket` comes from [`bind`], or from [`reserve`] and has since been told to listen.
    pub fn new(socket: TcpListener) -> io::Result<Self> {
        let epoll_fd = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        epoll::add(&epoll_fd, &socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        Ok(Self { socket, epoll_fd: Rc::new(epoll_fd), accepted_this_round: 0, stopped: false })
    }

    /// The next connection, with `timeout` for each silence on it.
    /// `None` after [`Self::stop`], once those that had already arrived have been given out.
    pub async fn accept(&mut self, timeout: Duration) -> Option<io::Result<Connection>> {
        loop {
            let accepted = if self.accepted_this_round < ACCEPTS_PER_ROUND {
                acceptfrom_with(&self.socket, SocketFlags::CLOEXEC)
            } else {
                Err(Errno::AGAIN)
            };
            match accepted {
                Ok((fd, peer)) => {
                    self.accepted_this_round += usize::from(!self.stopped);
                    let mut connection = Connection::new(Socket::new(fd), timeout);
                    connection.accepted_peer = peer.and_then(|peer| peer.try_into().ok());
                    return Some(Ok(connection));
                }
                Err(_) if self.stopped => return None,
                Err(Errno::AGAIN) => self.accepted_this_round = 0,
                Err(error) => return Some(Err(error.into())),
            }
            if let Err(error) = readable(&self.epoll_fd).await {
                return Some(Err(error));
            }
        }
    }

    pub fn stop(&mut self) {
        self.stopped = true;
        self.accepted_this_round = 0;
    }
}
