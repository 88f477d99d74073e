//! A file that takes its name only once it is complete, and otherwise leaves no trace.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::{Handle, Signals};
use signal_hook::low_level::emulate_default_handler;
use tempfile::NamedTempFile;

pub(super) struct PartialFile {
    file: NamedTempFile,
    target: PathBuf,
    _watcher: SignalWatcher,
}

/// Ends the thread that removes the file on a signal.
struct SignalWatcher(Handle);

impl Drop for SignalWatcher {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl PartialFile {
    /// A file that is replaced passes on its permissions, and symbolic links to it stay links.
    pub(super) fn create(target: &Path) -> io::Result<Self> {
        let target = target.canonicalize().or_else(|_| std::path::absolute(target))?;
        let permissions =
            target.metadata().map_or(Permissions::from_mode(0o666), |old| old.permissions());
        let mut signals = Signals::new([SIGINT, SIGTERM])?;
        let mut builder = tempfile::Builder::new();
        builder.prefix(".spinetail-").suffix(".part").permissions(permissions);
        let file = builder.tempfile_in(target.parent().unwrap_or(&target))?;
        let path = file.path().to_owned();
        let _watcher = SignalWatcher(signals.handle());
        spinetail_runtime::spawn_thread("signals", move || {
            if let Some(signal) = signals.forever().next() {
                // The process is ending either way.
                let _ = fs::remove_file(path);
                let _ = emulate_default_handler(signal);
            }
        })?;
        Ok(Self { file, target, _watcher })
    }

    pub(super) fn writer(&self) -> io::Result<File> {
        self.file.as_file().try_clone()
    }

    /// Syncs first, so that a power cut can't leave the name on part of the bytes.
    pub(super) fn complete(self) -> io::Result<()> {
        spinetail_runtime::disk::sync_all(self.file.as_file())?;
        self.file.persist(&self.target).map(drop).map_err(|failure| failure.error)
    }
}
