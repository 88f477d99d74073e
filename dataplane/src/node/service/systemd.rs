//! Notices to systemd, as sd_notify(3) describes them.

use std::env;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

pub(super) const SOCKET: &str = "NOTIFY_SOCKET";
/// The kernel takes no more in one message.
const MAX_FDS: usize = 253;
const SEND_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn is_watching() -> bool {
    env::var_os(SOCKET).is_some_and(|name| !name.is_empty())
}

/// Does nothing unless systemd is watching.
pub(crate) fn notify(state: &str) {
    if is_watching()
        && let Err(error) = send(state, &[])
    {
        tracing::warn!("can't send {state:?} to {SOCKET}: {error}");
    }
}

/// Sockets that stayed in systemd's store would take connections after the node has stopped.
pub(crate) fn notify_ready() {
    if env::var_os("LISTEN_FDS").is_some() {
        notify("FDSTOREREMOVE=1\nFDNAME=listener");
    }
    notify("READY=1");
}

/// Has systemd keep `sockets` for the unit's next process.
pub(super) fn store(sockets: &[TcpListener]) -> io::Result<()> {
    let fds: Vec<_> = sockets.iter().map(AsFd::as_fd).collect();
    fds.chunks(MAX_FDS).try_for_each(|fds| send("FDSTORE=1\nFDNAME=listener", fds))
}

fn send(state: &str, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let name = env::var_os(SOCKET).unwrap_or_default();
    let address = match name.as_encoded_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    socket.connect_addr(&address?)?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FDS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(fds));
    }
    sendmsg(&socket, &[IoSlice::new(state.as_bytes())], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}
