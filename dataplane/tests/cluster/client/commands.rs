//! `spinetail put`, `get`, `ls`, `stat` and `rm`.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

use serde_json::{Value, json};
use spinetail_protocol::Digest;
use tempfile::TempDir;

use super::relay::{DOWN, Fault, RelayedNode};
use super::*;
use crate::harness::{files_below, noise, spinetail};

struct Shell {
    node: RelayedNode,
    home: TempDir,
}

impl Shell {
    fn start() -> Self {
        Self { node: RelayedNode::start(), home: tempfile::tempdir().unwrap() }
    }

    fn command(&self, line: &str) -> Command {
        let mut command = spinetail();
        command.args(line.split(' ')).arg("--swift-dir").arg(self.node.swift_dir());
        command.current_dir(&self.home);
        command
    }

    fn run(&self, line: &str, input: &[u8]) -> Output {
        let mut stdin = tempfile::tempfile().unwrap();
        stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
        self.command(line).stdin(stdin).output().unwrap()
    }

    #[track_caller]
    fn pipe(&self, line: &str, input: &[u8]) -> Vec<u8> {
        let output = self.run(line, input);
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{line}");
        assert!(output.status.success(), "{line}");
        output.stdout
    }

    #[track_caller]
    fn text(&self, line: &str) -> String {
        String::from_utf8(self.pipe(line, b"")).unwrap()
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    fn fails(&self, line: &str, code: i32, message: &str) {
        let output = self.run(line, b"");
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(code) && stderr.contains(message), "{line}: {stderr}");
    }
}

#[test]
fn an_object_is_stored_listed_described_read_and_deleted() {
    let shell = Shell::start();
    let body = noise(SEGMENT + 1);
    shell.pipe("put a/c/dir/é.png --policy coded -m Owner=me=you --delete-after 999", &body);
    fs::write(shell.home.path().join("note"), "text").unwrap();
    shell.text("put a/c note --content-type text/x-note");

    assert_eq!(shell.text("ls a"), "c\n");
    assert_eq!(shell.text("ls a/c"), "dir/é.png\nnote\n");
    assert_eq!(shell.text("ls a/c --limit 1 -d /"), "dir/\n");
    assert!(shell.text("ls -l a/c/no").trim_start().starts_with("4  2"));
    assert_eq!(shell.json("ls a/c/none"), json!([]));
    let listing = shell.json("ls a/c");
    let fields = shell.json("stat a/c/dir/é.png");
    assert_eq!(listing[1]["content_type"], "text/x-note");
    assert_eq!(listing[0]["last_modified"], fields["last_modified"]);
    assert_eq!([&fields["policy"], &fields["content_type"]], ["coded", "image/png"]);
    assert_eq!(fields["etag"], Digest::of(&body).to_string());
    assert_eq!(fields["metadata"], json!({"Owner": "me=you"}));
    assert!(fields["delete_at"].is_u64());
    shell.text("put a/c -m Kind=test");
    assert!(shell.text("stat a/c").contains("metadata        Kind=test\n"));

    assert!(shell.pipe("get a/c/dir/é.png", b"") == body);
    assert_eq!(shell.text("get a/c/note --range -3 --newest"), "ext");
    shell.text("get a/c/dir/é.png copy");
    assert!(fs::read(shell.home.path().join("copy")).unwrap() == body);

    shell.fails("rm a/c", 1, "it holds objects");
    shell.text("rm a/c/note");
    shell.fails("get a/c/note", 1, "not found");
    shell.text("rm a/c/dir/é.png");
    shell.text("rm a/c");
    shell.fails("rm a", 1, "add --yes");
    shell.text("rm a --yes");
    shell.fails("put a/c/o", 1, "the account has been deleted");
}

#[test]
fn get_leaves_a_file_alone_unless_all_of_the_object_is_right() {
    let shell = Shell::start();
    let body = noise(3 * SEGMENT);
    shell.pipe("put AUTH_test/replicated/o", &body);
    let file = shell.home.path().join("file");
    fs::write(&file, "before").unwrap();
    File::open(&file).unwrap().set_permissions(PermissionsExt::from_mode(0o600)).unwrap();
    let corruption = Fault::FlipAt(SEGMENT);
    for (fault, message) in [(corruption, "damaged"), (DOWN, "check that those servers run")] {
        shell.node.set_all(fault);
        shell.fails("get AUTH_test/replicated/o file", 1, message);
        assert_eq!(files_below(shell.home.path()), std::slice::from_ref(&file));
        assert_eq!(fs::read(&file).unwrap(), b"before");
    }
    shell.node.client(REPLICATED, "o", &[(0, corruption)]);
    shell.text("get AUTH_test/replicated/o file");
    assert!(fs::read(&file).unwrap() == body);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn mistakes_are_named_and_create_nothing() {
    let shell = Shell::start();
    for (line, code, message) in [
        ("put a/c/o --policy gold", 1, "choose one of: replicated, coded"),
        ("put AUTH_test/coded/o --policy replicated", 1, "has the policy coded"),
        ("put a/c/o missing", 1, "can't read \"missing\""),
        ("put a/c/o .", 1, "is a directory"),
        ("put a/c --delete-after 5", 1, "only an object"),
        ("put a/c/o --delete-at 5", 2, "that time has passed"),
        ("put a/c/o -m key", 2, "KEY=VALUE"),
        ("put a/c/o -m =value", 1, "name cannot be empty"),
        ("put a//o", 2, "a part of it is empty"),
        ("get a/c", 1, "names no object"),
        ("get a/c/o", 1, "can't open the container \"a/c\": not found"),
        ("stat a", 1, "not found"),
    ] {
        shell.fails(line, code, message);
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let shell = Shell::start();
    shell.pipe("put a/c/o", b"data");
    for line in ["get a/c/o", "ls a/c", "stat a/c/o --json"] {
        // A socket that is shut stays so, even if another test's child inherits it for a moment.
        let (_reader, writer) = std::os::unix::net::UnixStream::pair().unwrap();
        writer.shutdown(std::net::Shutdown::Write).unwrap();
        let output =
            shell.command(line).stdout(std::os::fd::OwnedFd::from(writer)).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
}
