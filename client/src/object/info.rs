//! What a server's reply says about an object.

use spinetail_protocol::conditional::unquote_etag;
use spinetail_protocol::{Deadline, Digest, Headers, Timestamp, header};

/// Headers that start so describe the reply or the fragment, and not the object.
const NOT_METADATA: [&str; 14] = [
    "Accept-Ranges",
    "Connection",
    "Content-Length",
    "Content-Range",
    "Date",
    "Etag",
    "Keep-Alive",
    "Last-Modified",
    "Server",
    "Transfer-Encoding",
    "X-Backend-",
    "X-Object-Sysmeta-Ec-",
    "X-Timestamp",
    "X-Trans-Id",
];

/// One version of an object, the same under any policy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// Of the whole object, in bytes.
    pub length: u64,
    /// The MD5 of the whole object.
    pub etag: Digest,
    /// Of the PUT, offset included.
    pub data_timestamp: Timestamp,
    /// Of the last POST, or else of the PUT.
    pub meta_timestamp: Timestamp,
    /// What a PUT needs to store the object again: `Content-Type`, `X-Delete-At`, user and system
    /// metadata.
    pub metadata: Headers,
}

impl ObjectInfo {
    /// When the object expires.
    pub fn deadline(&self) -> Option<Deadline> {
        self.metadata.parsed(header::DELETE_AT)
    }

    pub(super) fn parse(headers: &Headers, is_coded: bool) -> Option<Self> {
        let (length, etag) = if is_coded {
            (headers.parsed(header::EC_CONTENT_LENGTH)?, header::EC_ETAG)
        } else if let Some(range) = headers.text("Content-Range") {
            (range.rsplit_once('/')?.1.parse().ok()?, header::ETAG)
        } else {
            (headers.parsed(header::CONTENT_LENGTH)?, header::ETAG)
        };
        let is_metadata = |name: &[u8]| {
            NOT_METADATA.iter().all(|start| header::strip_prefix(name, start).is_none())
        };
        Some(Self {
            length,
            etag: Digest::from_hex(unquote_etag(headers.get(etag)?))?,
            data_timestamp: headers.parsed(header::DATA_TIMESTAMP)?,
            meta_timestamp: headers.parsed(header::BACKEND_TIMESTAMP)?,
            metadata: headers.iter().filter(|(name, _)| is_metadata(name)).collect(),
        })
    }

    /// Whether bytes of the one can stand in for bytes of the other.
    pub(super) fn has_data_of(&self, other: &Self) -> bool {
        (self.data_timestamp, self.etag, self.length)
            == (other.data_timestamp, other.etag, other.length)
    }
}
