//! The disk must keep what POSIX promises, and lose all else at some seed.
#![expect(clippy::disallowed_methods, reason = "the plain calls are under test")]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD};

use crate::{Crash, DiskFaults, Host, Process, simulate};

/// Every outcome of `act` and then `crashes`, as each file's name and content.
fn outcomes(crashes: &[Crash], act: impl Fn(&Path, &Host) + Sync) -> BTreeSet<String> {
    let scratch = tempfile::tempdir().unwrap();
    let outcome = |seed: u64| {
        let host = Host::new(0, scratch.path().join(seed.to_string()));
        Process::enter(Some(host.boot()), || act(&host.mount_point(), &host));
        crashes.iter().for_each(|&crash| host.crash(crash));
        let describe = |entry: std::io::Result<fs::DirEntry>| {
            let entry = entry.unwrap();
            let mut bytes = fs::read(entry.path()).unwrap();
            bytes.dedup();
            format!("{}={}", entry.file_name().display(), bytes.escape_ascii())
        };
        let files: BTreeSet<_> = fs::read_dir(host.mount_point()).unwrap().map(describe).collect();
        Vec::from_iter(files).join(" ")
    };
    (0..100).map(|seed| simulate(seed, || outcome(seed)).unwrap()).collect()
}

#[track_caller]
fn expect(found: BTreeSet<String>, expected: &[&str]) {
    assert_eq!(found, expected.iter().map(ToString::to_string).collect());
}

fn sync(path: &Path) {
    File::open(path).unwrap().sync_all().unwrap();
}

/// A file `f` of two sectors of `a`, all synced.
fn old_file(root: &Path) -> File {
    let mut file = File::create(root.join("f")).unwrap();
    file.write_all(&[b'a'; 1024]).unwrap();
    file.sync_data().unwrap();
    sync(root);
    file
}

#[test]
fn unsynced_writes_outlive_a_kill_but_are_then_lost_or_torn() {
    let overwrite = |root: &Path, _: &Host| old_file(root).write_all_at(&[b'b'; 1024], 0).unwrap();
    expect(outcomes(&[Crash::Kill], overwrite), &["f=b"]);
    expect(outcomes(&[Crash::Kill, Crash::PowerCut], overwrite), &["f=a", "f=ab", "f=ba", "f=b"]);
}

#[test]
fn a_name_and_its_content_each_need_a_sync() {
    let write = |root: &Path, synced: &str| {
        fs::write(root.join("f"), "a").unwrap();
        sync(&root.join(synced));
    };
    expect(outcomes(&[Crash::PowerCut], |root, _| write(root, "f")), &["", "f=a"]);
    expect(outcomes(&[Crash::PowerCut], |root, _| write(root, ".")), &["f=", "f=a"]);
}

#[test]
fn a_sync_of_the_whole_disk_covers_a_file_that_has_had_no_name_and_no_write() {
    let write_temp_file = |root: &Path, host: &Host| {
        let file = File::options().write(true).custom_flags(libc::O_TMPFILE).open(root).unwrap();
        file.set_len(1).unwrap();
        host.write_back();
        let source = format!("/proc/self/fd/{}", file.as_raw_fd());
        rustix::fs::linkat(CWD, source, CWD, root.join("f"), AtFlags::SYMLINK_FOLLOW).unwrap();
        sync(root);
    };
    expect(outcomes(&[Crash::PowerCut], write_temp_file), &["f=\\x00"]);
}

#[test]
fn an_unsynced_rename_is_atomic() {
    let rename = |root: &Path, _: &Host| {
        old_file(root);
        fs::rename(root.join("f"), root.join("g")).unwrap();
    };
    expect(outcomes(&[Crash::PowerCut], rename), &["f=a", "g=a"]);
}

#[test]
fn a_descriptor_may_sync_its_own_writes() {
    let overwrite = |root: &Path, _: &Host| {
        old_file(root);
        let file = File::options().write(true).custom_flags(libc::O_DSYNC).open(root.join("f"));
        file.unwrap().write_all(&[b'b'; 1024]).unwrap();
    };
    expect(outcomes(&[Crash::PowerCut], overwrite), &["f=b"]);
}

#[test]
fn a_second_sync_does_not_make_up_for_a_failed_one() {
    let retry = |root: &Path, host: &Host| {
        let file = old_file(root);
        file.write_all_at(&[b'b'; 512], 0).unwrap();
        host.faults.set(DiskFaults { sync_error_odds: 1, ..DiskFaults::default() });
        file.sync_data().unwrap_err();
        host.faults.take();
        file.sync_data().unwrap();
    };
    expect(outcomes(&[Crash::PowerCut], retry), &["f=a", "f=ba"]);
}

#[test]
fn nothing_counts_after_a_scheduled_crash() {
    let overwrite = |root: &Path, host: &Host| {
        let file = old_file(root);
        host.set_scheduled_crash(Some((1, Crash::PowerCut)));
        file.write_all_at(&[b'b'; 512], 0).unwrap();
        file.sync_data().unwrap();
        fs::remove_file(root.join("f")).unwrap();
    };
    expect(outcomes(&[], overwrite), &["f=a", "f=ba"]);
}

#[test]
fn a_full_disk_cuts_a_write_short() {
    let fill = |root: &Path, host: &Host| {
        host.faults.set(DiskFaults { free_bytes: Some(2), ..DiskFaults::default() });
        let error = fs::write(root.join("f"), "abc").unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    };
    expect(outcomes(&[Crash::Kill], fill), &["f=ab"]);
}
