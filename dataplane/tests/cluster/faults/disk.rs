//! A small file system of a test's own, on a loop device, to be frozen, broken or filled.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::fs::{FallocateFlags, fallocate, syncfs};

/// It outlives a test that is killed, since only the end of its input makes it go on.
const KEEPER: &str = r#"trap '' HUP INT TERM; read _; fsfreeze -u "$0"; umount --lazy "$0""#;

/// Make it after its cluster, so that it is thawed before the nodes are waited for.
pub(super) struct Disk {
    path: PathBuf,
    image: PathBuf,
    keeper: Child,
}

/// Runs a shell script, in which `$0` and `$1` are `paths`.
fn shell(script: &str, paths: [&Path; 2]) -> bool {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("PATH=$PATH:/usr/sbin; {script}")]).args(paths);
    command.output().unwrap().status.success()
}

impl Disk {
    /// Mounts `ext4` or `xfs` on a device's directory. `None`, and a notice, if this host can't.
    pub(super) fn mount(kind: &str, path: PathBuf) -> Option<Self> {
        let image = path.parent().unwrap().with_file_name("disk.img");
        File::create(&image).unwrap().set_len(400 << 20).unwrap();
        let keeper = Command::new("sh")
            .args(["-c", &format!("PATH=$PATH:/usr/sbin; {KEEPER}")])
            .arg(&path)
            .stdin(Stdio::piped())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn();
        let disk = Self { path, image, keeper: keeper.unwrap() };
        let options = if kind == "ext4" { "-b 4096 -m 0" } else { "" };
        if disk.run(&format!(
            r#"mkfs.{kind} -q {options} "$1" && which xfs_io && mount -o loop "$1" "$0""#
        )) {
            return Some(disk);
        }
        // Past the test runner's capture, which would hide it.
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let needs = format!("root, a loop device, xfs_io and mkfs.{kind}");
        writeln!(std::io::stderr(), "SKIPPED {test}: it needs {needs}").unwrap();
        None
    }

    fn run(&self, script: &str) -> bool {
        shell(script, [&self.path, &self.image])
    }

    /// Every write then hangs.
    pub(super) fn freeze(&self) {
        assert!(self.run(r#"fsfreeze -f "$0""#));
    }

    pub(super) fn thaw(&self) {
        assert!(self.run(r#"fsfreeze -u "$0""#));
    }

    /// Whatever is not in the kernel's caches then fails, and so does every sync.
    pub(super) fn take_away_its_blocks(&self) {
        syncfs(File::open(&self.path).unwrap()).unwrap();
        assert!(self.run(r#": > "$1" && losetup -c "$(findmnt -no SOURCE "$0")""#));
    }

    /// As a file system does by itself when its journal can't be written.
    pub(super) fn shut_down(&self) {
        syncfs(File::open(&self.path).unwrap()).unwrap();
        assert!(self.run(r#"xfs_io -x -c shutdown "$0""#));
    }

    /// Takes every block that is free, as another program might.
    pub(super) fn fill(&self) {
        let path = self.path.join(format!("filler-{}", fastrand::u32(..)));
        let (Ok(file), mut end) = (File::create(path), 0) else { return };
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
        let _ = self.keeper.wait();
    }
}
