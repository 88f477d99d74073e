//! nginx with one process and sendfile. It is no Swift node, and marks what serving a file can cost.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::Command;

use spinetail_benches::Process;

/// It stores what is PUT, so that it can be filled as the others are.
pub(crate) fn start(dir: &Path) -> anyhow::Result<(Process, SocketAddr)> {
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let root = dir.display();
    let spools = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let spools = spools.map(|kind| format!("{kind}_temp_path {root}/spool;")).concat();
    let conf = format!(
        "daemon off; master_process off; pid {root}/pid; error_log stderr; events {{}}\n\
         http {{ access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; {spools}\n\
         server {{ listen {address}; root {root}; client_max_body_size 0;\n\
         dav_methods PUT; create_full_put_path on; location = /v1/a/bench {{ return 201; }} }} }}\n"
    );
    fs::write(dir.join("nginx.conf"), conf)?;
    let mut command = Command::new("nginx");
    command.args(["-e", "stderr", "-c"]).arg(dir.join("nginx.conf"));
    Ok((Process::start(&mut command, dir.join("log"))?.listening_on(address)?, address))
}
