//! The names and prefixes of headers that more than one part of the node uses.

pub const CONTENT_LENGTH: &str = "Content-Length";
pub const CONTENT_TYPE: &str = "Content-Type";
pub const CONTENT_TYPE_TIMESTAMP: &str = "Content-Type-Timestamp";
pub const DELETE_AT: &str = "X-Delete-At";
pub const ETAG: &str = "Etag";
pub const SYNC_TO: &str = "X-Container-Sync-To";
pub const TIMESTAMP: &str = "X-Timestamp";
pub const TRANS_ID: &str = "X-Trans-Id";

pub const BACKEND_TIMESTAMP: &str = "X-Backend-Timestamp";
pub const DATA_TIMESTAMP: &str = "X-Backend-Data-Timestamp";
pub const DURABLE_TIMESTAMP: &str = "X-Backend-Durable-Timestamp";
pub const FRAGMENTS: &str = "X-Backend-Fragments";
pub const FRAGMENT_PREFERENCES: &str = "X-Backend-Fragment-Preferences";
pub const OVERRIDE_DELETED: &str = "X-Account-Override-Deleted";
pub const POLICY_INDEX: &str = "X-Backend-Storage-Policy-Index";
pub const REPLICATION: &str = "X-Backend-Replication";

pub const EC_CONTENT_LENGTH: &str = "X-Object-Sysmeta-Ec-Content-Length";
pub const EC_ETAG: &str = "X-Object-Sysmeta-Ec-Etag";
pub const EC_FRAG_INDEX: &str = "X-Object-Sysmeta-Ec-Frag-Index";

pub const ROW_CONTENT_TYPE: &str = "X-Content-Type";
pub const ROW_CONTENT_TYPE_TIMESTAMP: &str = "X-Content-Type-Timestamp";
pub const ROW_ETAG: &str = "X-Etag";
pub const ROW_META_TIMESTAMP: &str = "X-Meta-Timestamp";
pub const ROW_SIZE: &str = "X-Size";
/// Our addition to a container update: the row's deadline, or [`NO_DEADLINE`].
/// Stock object servers omit it, which leaves the deadline unknown.
pub const ROW_EXPIRE_AT: &str = "X-Backend-Spinetail-Expire-At";
pub const NO_DEADLINE: &str = "none";
/// Our addition to a container's GET, UPDATE and DELETE: it is about the instance that was retired
/// at this time. In a reply, the name's last retirement.
pub const RETIRED_AT: &str = "X-Backend-Spinetail-Retired-At";

/// What follows `prefix` in `name`, if it starts so in any case.
pub fn strip_prefix<'a>(name: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (start, rest) = name.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}

/// Whether `name` is `prefix` and something more.
pub fn is_under(name: &[u8], prefix: &str) -> bool {
    strip_prefix(name, prefix).is_some_and(|rest| !rest.is_empty())
}

/// Metadata that only a PUT can change.
pub fn is_object_sysmeta(name: &[u8]) -> bool {
    is_under(name, "X-Object-Sysmeta-")
}

/// Metadata that every POST replaces.
pub fn is_object_post_meta(name: &[u8]) -> bool {
    is_under(name, "X-Object-Meta-") || is_under(name, "X-Object-Transient-Sysmeta-")
}

/// Swift's spellings of true, in headers, queries and configuration alike.
pub fn is_true(value: impl AsRef<[u8]>) -> bool {
    let value = value.as_ref();
    ["true", "1", "yes", "on", "t", "y"]
        .iter()
        .any(|yes| value.eq_ignore_ascii_case(yes.as_bytes()))
}

/// A header as Python holds it, and so writes it to JSON and pickles: one character a byte.
pub fn python_text(wire: &[u8]) -> String {
    wire.iter().copied().map(char::from).collect()
}

/// The inverse of [`python_text`]. Text that no header could have given is taken as UTF-8.
pub fn wire_bytes(text: &str) -> Vec<u8> {
    let bytes: Result<Vec<u8>, _> = text.chars().map(u8::try_from).collect();
    bytes.unwrap_or_else(|_| text.into())
}
