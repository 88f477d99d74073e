//! What the fuzz targets check of this crate's private parsers. Each check panics if it fails.

use spinetail_protocol::{pickle, ssync};
use spinetail_runtime::net::Connection;

use crate::objects::{parse_hashes, read_section};

/// Reads a pickle as a peer's suffix hashes.
pub fn suffix_hashes(input: &[u8]) {
    if let Some(hashes) = parse_hashes(input) {
        let scheme = spinetail_store::Scheme::Coded { fragments: u8::MAX };
        assert_eq!(parse_hashes(&pickle::encode(&hashes.to_pickle(scheme))), Some(hashes));
    }
}

/// What an ssync sender makes of a receiver's answer to four offers.
pub async fn ssync_reply(connection: &mut Connection) -> Result<Vec<Vec<u8>>, String> {
    let exchange = async {
        let wants = read_section(connection, ssync::CHECK_START, ssync::CHECK_END, 4).await?;
        assert!(wants.len() <= 4);
        read_section(connection, ssync::UPDATES_START, ssync::UPDATES_END, 0).await.map(|_| wants)
    };
    exchange.await.map_err(|error| error.to_string())
}
