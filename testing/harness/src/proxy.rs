//! The stock proxy, configured as `spinetail dev --proxy` has it, and a client that is signed in.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use spinetail_protocol::path::quote;

use super::Request;
use super::process::{Port, Process, stock};

pub struct Proxy {
    _process: Process,
    port: Port,
    pub token: String,
}

impl Proxy {
    pub(crate) fn start(swift_dir: &Path) -> Self {
        Self::start_with(swift_dir, |conf| conf)
    }

    /// `edit` changes the text of its configuration.
    pub fn start_with(swift_dir: &Path, edit: impl Fn(String) -> String) -> Self {
        let port = Port::reserve();
        let conf = swift_dir.join("proxy.conf");
        // The proxy must wait for every replica, however busy the machine is.
        let settings = format!(
            "{}\nnode_timeout = 30\nconn_timeout = 30\npost_quorum_timeout = 30",
            port.address().port()
        );
        let text = edit(
            include_str!("../../../dataplane/src/cli/dev/proxy.conf").replace("{port}", &settings),
        );
        fs::write(&conf, text.replace("{swift_dir}", swift_dir.to_str().unwrap())).unwrap();
        let mut process = Process::spawn(
            &mut stock(swift_dir, "proxy.server", &conf),
            swift_dir.join("proxy.log"),
        );
        process.await_state("the proxy listens", |_| port.is_listening());
        let sign_in = Request::new(port.address(), "GET", "/auth/v1.0")
            .header("X-Auth-User", "test:tester")
            .header("X-Auth-Key", "testing");
        let token = sign_in.expect(200).header("X-Auth-Token").unwrap().into();
        Self { _process: process, port, token }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// `path` is within the account: empty, `container` or `container/object`.
    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(self.port.address(), method, &format!("/v1/AUTH_test/{}", quote(path)))
            .header("X-Auth-Token", &self.token)
    }

    /// Creates a container named after its policy.
    pub fn create_container(&self, policy: &str) {
        self.request("PUT", policy).header("X-Storage-Policy", policy).expect(201);
    }

    pub fn listing(&self, path: &str, query: &str) -> Vec<String> {
        let reply = self.request("GET", path).query(query).send();
        assert!(matches!(reply.status, 200 | 204), "listing {path}: {}", reply.status);
        reply.text().lines().map(str::to_owned).collect()
    }
}
