//! Restarts under a running client, and what systemd is told.

use std::fs::{self, Permissions};
use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::Signal;
use spinetail_protocol::constraints::Tier;

use super::{await_log, command, edit};
use crate::harness::{Cluster, Process, Request, Software, cores, spinetail, wait_until};

/// Stores objects and reads them back, each request on a new connection, while `act` runs.
/// `act` is given a way to wait for a few more of them.
fn under_a_client(cluster: &Cluster, act: impl FnOnce(&dyn Fn())) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let is_over = AtomicBool::new(false);
    let done = AtomicUsize::new(0);
    let server = cluster.nodes[0].address(Tier::Object);
    thread::scope(|scope| {
        let _stop = StopOnDrop(&is_over);
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                let path = format!("/d0/0/a/c/{}", done.load(SeqCst));
                let upload = Request::new(server, "PUT", &path).header("X-Timestamp", 1);
                upload.header("Content-Type", "a/b").body(&path).expect(201);
                assert_eq!(Request::new(server, "GET", &path).expect(200).text(), path);
                done.fetch_add(1, SeqCst);
            }
        });
        act(&|| {
            let goal = done.load(SeqCst) + 3;
            wait_until("the client gets on", || done.load(SeqCst) >= goal);
        });
    });
}

#[test]
fn sigusr1_starts_the_installed_program_and_drops_no_request() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "client_timeout = 600");
    cluster.nodes[0].kill();
    let conf = cluster.nodes[0].conf(Tier::Object);
    let link = cluster.swift_dir().join("spinetail");
    let program = spinetail().get_program().to_owned();
    let upgrade = link.with_extension("new");
    // It is to inherit fewer sockets than it has cores, and later more.
    edit(&conf, &format!("cores = {}", cores()), "cores = 1");
    symlink(&program, &link).unwrap();
    fs::write(&upgrade, format!("#!/bin/sh\necho upgraded\nexec {program:?} \"$@\"\n")).unwrap();
    fs::set_permissions(&upgrade, Permissions::from_mode(0o755)).unwrap();
    let log = cluster.swift_dir().join("serve.log");
    let mut serve = Process::spawn(Command::new(&link).arg("serve").arg(&conf), log);
    await_log(&mut serve, "serving objects", 1);
    under_a_client(&cluster, |await_client_progress| {
        for (reloads, (old, new)) in (1..).zip([("= 600", "= 700"), ("= 700", "= 600")]) {
            edit(&conf, &format!("client_timeout {old}"), &format!("client_timeout {new}"));
            serve.signal(Signal::HUP);
            await_log(&mut serve, "new settings are in force", reloads);
            await_client_progress();
        }

        edit(&conf, "cores = 1", "cores = none");
        serve.signal(Signal::USR1);
        await_log(&mut serve, "not restarting", 1);
        assert!(serve.log().contains("cores: \"none\" is not valid"));

        // A slow upload puts the restart off, but not the other requests.
        edit(&conf, "cores = none", "cores = 2");
        let slow = cluster.upload("a/c/slow", "").header("Content-Length", 2);
        let mut slow = slow.header("Expect", "100-continue").begin();
        assert_eq!(slow.head().status, 100);
        serve.signal(Signal::USR1);
        await_log(&mut serve, "restarting as soon as", 1);
        await_client_progress();
        slow.write("ok");
        assert_eq!(slow.reply().status, 201);
        await_log(&mut serve, "serving objects", 2);
        await_client_progress();

        // An ssync session does not.
        let session = Request::new(cluster.nodes[0].address(Tier::Object), "SSYNC", "/d0/0");
        let mut session = session.header("Transfer-Encoding", "chunked").begin();
        assert_eq!(session.head().status, 200);
        edit(&conf, "cores = 2", "cores = 1");
        fs::rename(&upgrade, &link).unwrap();
        serve.signal(Signal::USR1);
        await_log(&mut serve, "serving objects", 3);
        await_client_progress();
    });
    assert!(!serve.log().contains("no lull"));
    assert_eq!(serve.log().matches("upgraded").count(), 1);
    assert_eq!(cluster.request("GET", "a/c/slow").expect(200).text(), "ok");
    serve.terminate();
    assert!(serve.await_exit().success() && !cluster.nodes[0].is_listening(Tier::Object));
}

/// The next notice, and the descriptors that came with it.
fn notice(systemd: &UnixDatagram) -> (String, Vec<OwnedFd>) {
    let mut text = [0; 256];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(8))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let pieces = &mut [IoSliceMut::new(&mut text)];
    let length = recvmsg(systemd, pieces, &mut control, RecvFlags::CMSG_CLOEXEC).unwrap().bytes;
    let fds = control.drain().flat_map(|message| match message {
        RecvAncillaryMessage::ScmRights(fds) => fds.collect(),
        _ => Vec::new(),
    });
    (String::from_utf8_lossy(&text[..length]).into(), fds.collect())
}

#[test]
fn systemd_hears_of_readiness_and_keeps_the_sockets_through_a_restart() {
    let mut cluster = Cluster::object_server(Software::Spinetail, "");
    cluster.nodes[0].kill();
    let run = tempfile::tempdir().unwrap();
    let log = cluster.swift_dir().join("serve.log");
    let address = run.path().join("notify");
    let systemd = UnixDatagram::bind(&address).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut serve = command(&cluster, &["serve"]);
    let mut old = Process::spawn(serve.env("NOTIFY_SOCKET", &address), log.clone());
    assert_eq!(notice(&systemd).0, "READY=1");
    let mut new = None;
    under_a_client(&cluster, |await_client_progress| {
        await_client_progress();
        old.signal(Signal::USR2);
        let (text, mut sockets) = notice(&systemd);
        assert_eq!((text.as_str(), sockets.len()), ("FDSTORE=1\nFDNAME=listener", cores()));
        assert!(old.await_exit().success());

        // They reach the shell as its standard input and output, and it renumbers them.
        let script = r#"LISTEN_PID=$$ LISTEN_FDS=$0 exec "$@" 3<&0 4<&1 </dev/null >&2"#;
        let mut shell = Command::new("sh");
        shell.args(["-c", script, &sockets.len().to_string()]);
        shell.arg(serve.get_program()).args(serve.get_args()).env("NOTIFY_SOCKET", &address);
        shell.stdin(sockets.remove(0)).stdout(sockets.pop().map_or(Stdio::null(), Stdio::from));
        new = Some(Process::spawn_logging_errors(&mut shell, log));
        assert_eq!(notice(&systemd).0, "FDSTOREREMOVE=1\nFDNAME=listener");
        assert_eq!(notice(&systemd).0, "READY=1");
        await_client_progress();
    });
    new.as_ref().unwrap().terminate();
    assert_eq!(notice(&systemd).0, "STOPPING=1");
}
