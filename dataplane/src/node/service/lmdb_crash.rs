//! What the node does if LMDB crashes or loops: it starts again at once in the same process, with
//! its sockets, and takes the file for damaged. Only the requests under way are lost.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::{env, io};

use spinetail_lmdb::Crash;

use super::inherit::listening_sockets;
use super::restart::{DAMAGED_FILES, replace_process, same_command};
use crate::telemetry::logging;

static IS_STOPPING: AtomicBool = AtomicBool::new(false);

/// Call it before any device is opened.
pub(crate) fn watch() -> io::Result<()> {
    // The environment carries the names, since the device may take no write.
    let listed = env::var_os(DAMAGED_FILES).unwrap_or_default();
    for path in listed.as_bytes().split(|&byte| byte == b'\n').filter(|path| !path.is_empty()) {
        spinetail_lmdb::mark_damaged(OsStr::from_bytes(path).into());
    }
    spinetail_lmdb::watch(|crash| {
        if IS_STOPPING.load(SeqCst) {
            tracing::error!("{crash}; check its device");
        } else if let Err(error) = restart(crash) {
            tracing::error!("{error}");
        }
        logging::flush();
        signal_hook::low_level::exit(1);
    })
}

/// A node that was told to stop must not come back.
pub(crate) fn exit_from_now_on() {
    IS_STOPPING.store(true, SeqCst);
}

fn restart(crash: Crash) -> anyhow::Result<()> {
    tracing::error!("{crash}; restarting, to replace that file. Check its device");
    spinetail_lmdb::mark_damaged(crash.path);
    let mut listed = OsString::new();
    for path in spinetail_lmdb::marked_damaged() {
        listed.push(path);
        listed.push("\n");
    }
    let mut command = same_command()?;
    command.env(DAMAGED_FILES, listed);
    replace_process(command, &listening_sockets()?)
}
