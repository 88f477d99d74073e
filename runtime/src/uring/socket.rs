//! TCP sockets on the ring.

use std::cell::Cell;
use std::io::IoSlice;
use std::mem::ManuallyDrop;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::time::Duration;
use std::{io, ptr};

use bytes::{Buf, Bytes};
use io_uring::types::Fd;
use io_uring::{opcode, squeue};
use smallvec::SmallVec;
use socket2::{Domain, SockAddr, SockRef, Type};

use super::{CORE_RING, IGNORE_COMPLETION, Op};
use crate::{Buffer, yield_now};

/// Below this, pinning pages costs more than copying them.
const ZERO_COPY_MIN_BYTES: usize = 64 << 10;
/// The kernel takes no more pieces in one message.
const MAX_PIECES: usize = 1024;
const RECV_POLL_FIRST: u16 = 1;
const SEND_ZC_REPORT_USAGE: u16 = 1 << 3;
const NOTIF_USAGE_ZC_COPIED: i32 = i32::MIN;

pub(crate) async fn readable(fd: &Rc<OwnedFd>) -> io::Result<()> {
    let entry = opcode::PollAdd::new(Fd(fd.as_raw_fd()), libc::POLLIN as u32).build();
    // SAFETY: the operation keeps the descriptor, and refers to no memory.
    unsafe { Op::start(entry, fd.clone(), None) }.finish().await.0.map(drop)
}

/// A `msghdr` with all that it points to. Most are a head and a body.
struct Message {
    header: libc::msghdr,
    vectors: SmallVec<[libc::iovec; 2]>,
    _pieces: SmallVec<[Bytes; 2]>,
}

impl Message {
    fn new(pieces: &[Bytes]) -> Box<Self> {
        let pieces: SmallVec<_> = pieces.iter().take(MAX_PIECES).cloned().collect();
        let vector = |piece: &Bytes| libc::iovec {
            iov_base: piece.as_ptr().cast_mut().cast(),
            iov_len: piece.len(),
        };
        let vectors = pieces.iter().map(vector).collect();
        // SAFETY: all zeros is an empty `msghdr`.
        let header = unsafe { std::mem::zeroed() };
        let mut message = Box::new(Self { header, vectors, _pieces: pieces });
        message.header.msg_iov = message.vectors.as_mut_ptr();
        message.header.msg_iovlen = message.vectors.len() as _;
        message
    }
}

/// It is closed through the ring, after any operation that is queued for it. Otherwise such an
/// operation could reach a new socket with the same descriptor number.
pub(crate) struct Socket {
    fd: ManuallyDrop<OwnedFd>,
    /// Set once the kernel has refused a zero-copy send, or has copied anyway, as on loopback.
    copies: Rc<Cell<bool>>,
    is_accepted: bool,
    has_just_sent: Cell<bool>,
    send_flags: Cell<i32>,
}

impl Socket {
    /// Wraps an accepted connection.
    pub(crate) fn new(fd: OwnedFd) -> Self {
        Self {
            fd: ManuallyDrop::new(fd),
            copies: Rc::default(),
            is_accepted: true,
            has_just_sent: Cell::new(false),
            send_flags: Cell::new(libc::MSG_NOSIGNAL),
        }
    }

    fn target(&self) -> Fd {
        Fd(self.fd.as_raw_fd())
    }

    /// Starts an operation that waits for the peer.
    ///
    /// # Safety
    /// As for [`Op::start`].
    unsafe fn start<K>(&self, entry: squeue::Entry, kept: K, timeout: Duration) -> Op<K> {
        // SAFETY: the caller vouches for the entry.
        let op = unsafe { Op::start(entry, kept, Some(timeout)) };
        if self.is_accepted {
            op.mark_as_awaiting_client();
        }
        op
    }

    pub(crate) async fn connect(address: SocketAddr, timeout: Duration) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_tcp_nodelay(true)?;
        let mut socket = Self::new(socket.into());
        socket.is_accepted = false;
        let address = Box::new(SockAddr::from(address));
        let entry =
            opcode::Connect::new(socket.target(), address.as_ptr().cast(), address.len()).build();
        // SAFETY: the operation keeps the boxed address.
        unsafe { Op::start(entry, address, Some(timeout)) }.finish().await.0.map(|_| socket)
    }

    pub(crate) fn peer(&self) -> Option<SocketAddr> {
        SockRef::from(&*self.fd).peer_addr().ok()?.as_socket()
    }

    pub(crate) fn stop_sending(&self) -> io::Result<()> {
        SockRef::from(&*self.fd).shutdown(Shutdown::Write)
    }

    /// Whether nothing has arrived, not even the peer's close.
    pub(crate) fn is_quiet(&self) -> bool {
        use rustix::net::{RecvFlags, recv};
        recv(&*self.fd, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT)
            == Err(rustix::io::Errno::AGAIN)
    }

    /// Appends to `bytes`, within its capacity. If this is dropped early, `bytes` is left empty.
    pub(crate) async fn receive(
        &self,
        bytes: &mut Vec<u8>,
        timeout: Duration,
    ) -> io::Result<usize> {
        // Just after a send the peer can't have answered, so the kernel should poll before it tries
        // to read.
        let priority = if self.has_just_sent.take() { RECV_POLL_FIRST } else { 0 };
        let mut owned = std::mem::take(bytes);
        let room = owned.spare_capacity_mut();
        let entry = opcode::Recv::new(self.target(), room.as_mut_ptr().cast(), room.len() as u32)
            .ioprio(priority)
            .build();
        // SAFETY: the operation keeps the vector, whose storage does not move with it.
        let (result, owned) = unsafe { self.start(entry, owned, timeout) }.finish().await;
        *bytes = owned;
        // SAFETY: the kernel has written that many bytes of the spare capacity.
        result.inspect(|count| unsafe { bytes.set_len(bytes.len() + count) })
    }

    /// Receives up to `limit` bytes straight into `buffer`, and up to `extra` more into `overflow`.
    /// Returns how many went into `buffer`.
    pub(crate) async fn receive_split(
        &self,
        buffer: &mut Buffer,
        limit: usize,
        overflow: &mut Vec<u8>,
        extra: usize,
        timeout: Duration,
    ) -> io::Result<usize> {
        overflow.reserve(extra);
        loop {
            let mut vectors =
                [&mut buffer.spare()[..limit], &mut overflow.spare_capacity_mut()[..extra]].map(
                    |room| libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() },
                );
            // SAFETY: the vectors cover spare capacity that we hold, for the length of the call,
            // and the kernel's count says how much of it is written, in order.
            unsafe {
                let mut header: libc::msghdr = std::mem::zeroed();
                header.msg_iov = vectors.as_mut_ptr();
                header.msg_iovlen = 2;
                if let Ok(count) =
                    usize::try_from(libc::recvmsg(self.target().0, &mut header, libc::MSG_DONTWAIT))
                {
                    buffer.advance(count.min(limit));
                    overflow.set_len(overflow.len() + count.saturating_sub(limit));
                    return Ok(count.min(limit));
                }
            }
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::WouldBlock {
                return Err(error);
            }
            let entry = opcode::PollAdd::new(self.target(), libc::POLLIN as u32).build();
            // SAFETY: a poll refers to no memory.
            unsafe { self.start(entry, (), timeout) }.finish().await.0?;
        }
    }

    /// From now on, the last bytes of a send are held back, to go in one packet with the close.
    pub(crate) fn expect_close(&self) {
        self.send_flags.set(self.send_flags.get() | libc::MSG_MORE);
    }

    /// Sends all of `pieces`, in order. `timeout` applies to each stretch without progress.
    pub(crate) async fn send(&self, mut pieces: &mut [Bytes], timeout: Duration) -> io::Result<()> {
        self.has_just_sent.set(true);
        while pieces.iter().any(|piece| !piece.is_empty()) {
            let mut sent = self.send_some(pieces, timeout).await?;
            while let Some(first) = pieces.first_mut() {
                if sent < first.len() {
                    first.advance(sent);
                    break;
                }
                sent -= first.len();
                pieces = &mut pieces[1..];
            }
        }
        Ok(())
    }

    /// Sends large pieces that the kernel must copy, without waiting for the end of the round. By
    /// then, other tasks' bytes would have pushed them out of the CPU's cache. Small pieces are
    /// cheaper to submit with the round.
    fn copy_at_once(&self, pieces: &[Bytes]) -> io::Result<usize> {
        let slices: Vec<_> = pieces.iter().take(MAX_PIECES).map(|it| IoSlice::new(it)).collect();
        let flags = self.send_flags.get() | libc::MSG_DONTWAIT;
        SockRef::from(&*self.fd).send_vectored_with_flags(&slices, flags)
    }

    async fn send_some(&self, pieces: &[Bytes], timeout: Duration) -> io::Result<usize> {
        let flags = self.send_flags.get() as u32;
        let is_large = pieces.iter().any(|piece| piece.len() >= ZERO_COPY_MIN_BYTES);
        if is_large && self.copies.get() {
            match self.copy_at_once(pieces) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => {
                    // Without this, a fast peer would let this task monopolise the core.
                    yield_now().await;
                    return sent;
                }
            }
        } else if is_large {
            let message = Message::new(pieces);
            let entry = opcode::SendMsgZc::new(self.target(), ptr::from_ref(&message.header));
            let entry = entry.ioprio(SEND_ZC_REPORT_USAGE).flags(flags).build();
            // SAFETY: the operation keeps the boxed message until the kernel's notice that the
            // peer has its pages, which is the last completion.
            let mut send = unsafe { self.start(entry, message, timeout) };
            let result = send.next().await.expect("a send has a result");
            let copies = self.copies.clone();
            send.detach(move |notice| copies.set(copies.get() || notice == NOTIF_USAGE_ZC_COPIED));
            match result.as_ref().map_err(io::Error::raw_os_error) {
                Err(Some(libc::ENOMEM | libc::ENOBUFS | libc::EINVAL | libc::EOPNOTSUPP)) => {
                    self.copies.set(true)
                }
                _ => return result,
            }
        }
        let message = Message::new(pieces);
        let entry = opcode::SendMsg::new(self.target(), ptr::from_ref(&message.header))
            .flags(flags)
            .build();
        // SAFETY: the operation keeps the boxed message.
        unsafe { self.start(entry, message, timeout) }.finish().await.0
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let entry = opcode::Close::new(self.target()).build().user_data(IGNORE_COMPLETION);
        let queued =
            CORE_RING.try_with(|ring| ring.borrow_mut().as_mut().map(|ring| ring.push(entry)));
        if queued.ok().flatten().is_none() {
            // SAFETY: the ring is gone, so it won't close the descriptor, and this is its last use.
            unsafe { ManuallyDrop::drop(&mut self.fd) }
        }
    }
}
