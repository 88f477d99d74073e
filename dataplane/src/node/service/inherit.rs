//! Descriptors and signals on their way from one program to the next.
#![allow(unsafe_code)]

use std::collections::{BTreeMap, BTreeSet};
use std::net::TcpListener;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::process::Command;
use std::{env, fs, io};

use rustix::io::{FdFlags, dup, fcntl_setfd};
use rustix::net::sockopt::socket_acceptconn;

/// Descriptor numbers, with commas between them.
const SOCKETS: &str = "SPINETAIL_SOCKETS";
/// systemd's count of descriptors, and the process that they are meant for.
const LISTEN_FDS: &str = "LISTEN_FDS";
const LISTEN_PID: &str = "LISTEN_PID";
const FIRST_FD: RawFd = 3;

/// The listening sockets that systemd, or the program before this one, left open for us.
/// Call it once, before the process makes any of its own.
pub(crate) fn inherited_sockets() -> Vec<TcpListener> {
    let number = |name| env::var(name).ok()?.parse::<u32>().ok();
    let count = number(LISTEN_FDS).filter(|_| number(LISTEN_PID) == Some(std::process::id()));
    let listed = env::var(SOCKETS).unwrap_or_default();
    let numbers = listed.split(',').filter_map(|number| number.parse().ok());
    let numbers = numbers.chain((FIRST_FD..).take(count.unwrap_or(0).min(1 << 20) as usize));
    numbers
        .filter(|&fd| fd >= FIRST_FD)
        .collect::<BTreeSet<_>>()
        .into_iter()
        .filter_map(adopt)
        .collect()
}

/// A copy of each listening socket, for a thread that can't ask their owner.
pub(super) fn listening_sockets() -> io::Result<Vec<TcpListener>> {
    let mut by_inode = BTreeMap::new();
    for entry in fs::read_dir("/proc/self/fd")? {
        let number = entry?.file_name().to_str().and_then(|name| name.parse().ok());
        let Some(fd) = number.filter(|&fd| is_listening(fd)) else { continue };
        // SAFETY: it is only copied. If it has been closed meanwhile, that fails.
        let Ok(copy) = dup(unsafe { BorrowedFd::borrow_raw(fd) }) else { continue };
        let socket = TcpListener::from(copy);
        // The admin socket has no such address.
        if socket.local_addr().is_ok() {
            by_inode.insert(rustix::fs::fstat(&socket)?.st_ino, socket);
        }
    }
    Ok(by_inode.into_values().collect())
}

fn is_listening(fd: RawFd) -> bool {
    // SAFETY: the descriptor is only asked about, and a closed one just fails.
    socket_acceptconn(unsafe { BorrowedFd::borrow_raw(fd) }).unwrap_or(false)
}

fn adopt(fd: RawFd) -> Option<TcpListener> {
    if !is_listening(fd) {
        return None;
    }
    // SAFETY: it listens, and this process has made no such socket, so nothing else owns it.
    let socket = unsafe { TcpListener::from_raw_fd(fd) };
    fcntl_setfd(&socket, FdFlags::CLOEXEC).ok()?;
    socket.set_nonblocking(true).ok()?;
    socket.local_addr().is_ok().then_some(socket)
}

/// Has `command` inherit `sockets` and no other descriptor, for as long as the result is held.
pub(super) fn pass_sockets<'a>(
    sockets: impl Iterator<Item = &'a TcpListener>,
    command: &mut Command,
) -> io::Result<Vec<OwnedFd>> {
    // LMDB leaves its data files open across an exec, where they would pin their devices for good.
    // SAFETY: the call closes nothing, and touches no memory.
    unsafe { libc::syscall(libc::SYS_close_range, FIRST_FD, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) };
    let copies = sockets.map(dup).collect::<Result<Vec<_>, _>>()?;
    let numbers: Vec<_> = copies.iter().map(|copy| copy.as_raw_fd().to_string()).collect();
    command.env(SOCKETS, numbers.join(",")).env_remove(LISTEN_FDS).env_remove(LISTEN_PID);
    Ok(copies)
}

/// An exec would make these fatal until the next program has set its handlers.
pub(super) fn ignore_signals(signals: &[i32]) {
    for &signal in signals {
        // SAFETY: no handler is installed, so no code runs in a signal's context.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}
