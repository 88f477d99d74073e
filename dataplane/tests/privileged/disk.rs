//! A small file system of a test's own, on a loop device, to be frozen, broken or filled.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::fs::{FallocateFlags, fallocate, syncfs};

/// Thaws and unmounts once its standard input closes, so it runs even if the test is killed.
const CLEANUP_SCRIPT: &str =
    r#"trap '' HUP INT TERM; read _; fsfreeze -u "$0"; umount --lazy "$0""#;

/// Make it after its cluster, so that it is thawed before the nodes are waited for.
pub(super) struct Disk {
    path: PathBuf,
    /// An image, or a directory.
    source: PathBuf,
    cleanup: Child,
}

fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("PATH=$PATH:/usr/sbin; {script}")]);
    command
}

impl Disk {
    /// Mounts `ext4` or `xfs` on a device's directory.
    pub(super) fn mount(kind: &str, path: PathBuf) -> Self {
        Self::try_mount(kind, path, 512).unwrap_or_else(|why| panic!("{why}"))
    }

    /// Fails with what this host lacks.
    pub(super) fn try_mount(kind: &str, path: PathBuf, sector_bytes: u32) -> Result<Self, String> {
        let image = path.parent().unwrap().with_file_name("disk.img");
        File::create(&image).unwrap().set_len(400 << 20).unwrap();
        let disk = Self::unmounted(path, image);
        let options = if kind == "ext4" { "-m 0 -b" } else { "-b size=" };
        let block_bytes = sector_bytes.max(4096);
        // A loop device that is detached while it is mounted goes with its mount.
        let script = format!(
            r#"set -e
            loop=$(losetup --find --show --sector-size {sector_bytes} "$1")
            trap 'losetup --detach "$loop"' EXIT
            xfs_io -V
            mkfs.{kind} -q {options}{block_bytes} "$loop"
            mount "$loop" "$0""#
        );
        disk.try_run(&script).map(|()| disk).map_err(|said| {
            format!(
                "can't mount {kind} with sectors of {sector_bytes} bytes, which takes root, a loop \
                 device, e2fsprogs and xfsprogs: {said}"
            )
        })
    }

    /// Makes the directory `source` appear at `path` too.
    pub(super) fn bind(source: PathBuf, path: PathBuf) -> Self {
        let disk = Self::unmounted(path, source);
        disk.run(r#"mount --bind "$1" "$0""#);
        disk
    }

    fn unmounted(path: PathBuf, source: PathBuf) -> Self {
        let cleanup = shell(CLEANUP_SCRIPT)
            .arg(&path)
            .stdin(Stdio::piped())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn();
        Self { path, source, cleanup: cleanup.unwrap() }
    }

    /// Runs a shell script, in which `$0` is the mount point and `$1` its source.
    fn try_run(&self, script: &str) -> Result<(), String> {
        let output = shell(script).arg(&self.path).arg(&self.source).output().unwrap();
        if output.status.success() {
            Ok(())
        } else {
            Err(String::from_utf8_lossy(&output.stderr).trim().to_owned())
        }
    }

    fn run(&self, script: &str) {
        self.try_run(script).unwrap();
    }

    /// Every write then hangs.
    pub(super) fn freeze(&self) {
        self.run(r#"fsfreeze -f "$0""#);
    }

    pub(super) fn thaw(&self) {
        self.run(r#"fsfreeze -u "$0""#);
    }

    /// Whatever is not in the kernel's caches then fails, and so does every sync.
    pub(super) fn truncate_backing_file(&self) {
        syncfs(File::open(&self.path).unwrap()).unwrap();
        self.run(r#": > "$1" && losetup -c "$(findmnt -no SOURCE "$0")""#);
    }

    /// As a file system does by itself when its journal can't be written.
    pub(super) fn shut_down(&self) {
        syncfs(File::open(&self.path).unwrap()).unwrap();
        self.run(r#"xfs_io -x -c shutdown "$0""#);
    }

    /// Takes every block that is free, as another program might.
    pub(super) fn fill(&self) {
        let path = self.path.join(format!("filler-{}", fastrand::u32(..)));
        let Ok(file) = File::create(path) else { return };
        let mut end = 0;
        for step in [16 << 20, 256 << 10, 4096] {
            syncfs(&file).unwrap();
            while fallocate(&file, FallocateFlags::empty(), end, step).is_ok() {
                end += step;
            }
        }
        while file.write_all_at(&[1; 4096], end).is_ok() {
            end += 4096;
        }
    }

    pub(super) fn remove_fillers(&self) {
        let entries = fs::read_dir(&self.path).unwrap().flatten();
        let fillers = entries.filter(|it| it.file_name().to_string_lossy().starts_with("filler"));
        fillers.for_each(|filler| fs::remove_file(filler.path()).unwrap());
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.cleanup.wait();
    }
}
