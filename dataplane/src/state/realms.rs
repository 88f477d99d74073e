//! `container-sync-realms.conf`. It is seldom needed, so it is read each time and is never stale.

use spinetail_protocol::ini::{Dialect, Ini};
use spinetail_ring::read_conf_file;

use super::node::Node;

/// A file that is missing or broken has no realms.
pub(crate) async fn read_realms(node: &Node) -> Ini {
    let path = node.config().swift_dir.join("container-sync-realms.conf");
    let read = move || {
        let mut realms = Ini::new(Dialect::Cluster);
        if path.exists() {
            let read = read_conf_file(&path, "make it readable")
                .and_then(|bytes| realms.read(&path.to_string_lossy(), &bytes));
            read.unwrap_or_else(|error| tracing::error!("{error}"));
        }
        realms
    };
    node.workers.run(read).await
}
