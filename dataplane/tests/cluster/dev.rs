//! `spinetail dev`, as a newcomer meets it.

use std::fs;
use std::process::Command;

use spinetail_protocol::Digest;
use tempfile::TempDir;

use crate::harness::{Port, Process, spinetail, stock_python, wait_until};

struct DevSetup {
    ports: [Port; 4],
    home: TempDir,
}

impl DevSetup {
    fn new() -> Self {
        let home = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        Self { ports: [(); 4].map(|()| Port::reserve()), home }
    }

    fn spawn(&self, log: &str, args: &[&str]) -> Process {
        let mut command = spinetail();
        command.current_dir(&self.home).arg("dev").args(args);
        for (name, port) in ["proxy", "object", "container", "account"].iter().zip(&self.ports) {
            command.arg(format!("--{name}-port={}", port.address().port()));
        }
        Process::spawn(&mut command, self.home.path().join(log))
    }

    fn start(&self, args: &[&str]) -> Process {
        let mut dev = self.spawn("dev.log", args);
        dev.await_state("it prints requests", |dev| dev.log().contains("It leaves the listing"));
        dev
    }

    fn refusal(&self, args: &[&str]) -> String {
        let mut dev = self.spawn("refused.log", args);
        assert!(!dev.await_exit().success());
        dev.log()
    }
}

/// Runs the commands that `dev` printed, less those that `skip` matches, and then `more`.
fn paste(dev: &Process, skip: &[&str], more: &str) -> String {
    let log = dev.log();
    let commands = log.lines().filter(|line| line.starts_with("  "));
    let commands = commands.filter(|line| !skip.iter().any(|part| line.contains(part)));
    let script = commands.chain([more]).collect::<Vec<_>>().join("\n");
    let output = Command::new("sh").args(["-ec", &script]).env("no_proxy", "*").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_printed_requests_store_list_read_and_expire() {
    let setup = DevSetup::new();
    let dev = setup.start(&[]);
    let output = paste(&dev, &[], r#"spinetail ls --swift-dir "$dir" AUTH_test/notes --json"#);
    assert!(output.starts_with("hello.txt\nname "), "{output}");
    assert!(output.ends_with("\nHello, spinetail\nhello.txt\n[]\n"), "{output}");
}

#[test]
fn data_stays_between_runs_even_on_other_ports() {
    let mut setup = DevSetup::new();
    let mut dev = setup.start(&[]);
    paste(&dev, &["--delete-after", " rm "], "");
    dev.terminate();
    assert!(dev.await_exit().success());

    setup.ports.reverse();
    let output = paste(&setup.start(&[]), &[" put ", " stat ", " rm "], "");
    assert!(output.starts_with("hello.txt\nHello, spinetail\n"), "{output}");
}

#[test]
fn the_proxy_serves_curl_and_the_swift_client_and_ends_with_us() {
    let setup = DevSetup::new();
    let swift = stock_python().with_file_name("swift");
    let dev = setup.start(&["--proxy"]);
    let client = format!(
        "echo by client | '{0}' -q upload c - --object-name o; '{0}' download c o -o -",
        swift.display()
    );
    assert_eq!(
        paste(&dev, &[], &client),
        "201\n201\nhello.txt\nHello, spinetail\n202\n[]\n404\nby client\n"
    );
    drop(dev);
    wait_until("the proxy is gone", || !setup.ports[0].is_listening());
}

#[test]
fn the_proxy_takes_a_multipart_upload_over_s3() {
    let setup = DevSetup::new();
    let _dev = setup.start(&["--proxy"]);
    let s3 = |method: &str, path: &str, body: &str| {
        let url = format!("http://test%3Atester:testing@{}/{path}", setup.ports[0].address());
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--fail-with-body", "--noproxy", "*", "-X", method, "-d", body, &url]);
        curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "-H", "Content-Type: text/xml"]);
        let output = curl.args(["-H", "X-Amz-Content-Sha256: UNSIGNED-PAYLOAD"]).output().unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(output.status.success(), "{method} {path}: {text}");
        text
    };
    s3("PUT", "bucket", "");
    let begun = s3("POST", "bucket/key?uploads=", "");
    let id = begun.split("UploadId>").nth(1).unwrap().trim_end_matches("</");
    s3("PUT", &format!("bucket/key?partNumber=1&uploadId={id}"), "by parts");
    let part = format!("<PartNumber>1</PartNumber><ETag>{}</ETag>", Digest::of("by parts"));
    let parts = format!("<CompleteMultipartUpload><Part>{part}</Part></CompleteMultipartUpload>");
    s3("POST", &format!("bucket/key?uploadId={id}"), &parts);
    assert_eq!(s3("GET", "bucket/key", ""), "by parts");
    assert!(s3("GET", "bucket", "").contains("<Key>key</Key>"));
}

#[test]
fn it_refuses_what_belongs_to_others() {
    let setup = DevSetup::new();
    let write = |path: &str, text| {
        let path = setup.home.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        path
    };
    let real = write("etc/swift.conf", "real");
    assert!(setup.refusal(&["--dir=etc"]).contains("holds files that `spinetail dev` didn't make"));
    assert_eq!(fs::read_to_string(real).unwrap(), "real");
    write("newer/spinetail-dev.version", "2\n");
    assert!(setup.refusal(&["--dir=newer"]).contains("has layout \"2\""));

    let _running = setup.start(&[]);
    assert!(setup.refusal(&[]).contains("another `spinetail dev` is using"));
    assert!(setup.refusal(&["--dir=second"]).contains("choose another with --account-port"));
}
