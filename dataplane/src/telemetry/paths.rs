//! Tells the paths that monitoring asks for from those of traffic.

use spinetail_protocol::http::Method;

/// What follows `/recon/`, unless that is a partition on a device of that name.
fn recon_check(path: &[u8]) -> Option<&[u8]> {
    path.strip_prefix(b"/recon/").filter(|check| !check.first().is_some_and(u8::is_ascii_digit))
}

fn is_report(path: &[u8]) -> bool {
    path == b"/metrics" || recon_check(path).is_some()
}

/// Whether a request comes from monitoring, and so is neither counted nor logged as traffic.
pub(crate) fn is_monitoring(target: &[u8]) -> bool {
    let path = &target[..memchr::memchr(b'?', target).unwrap_or(target.len())];
    is_report(path) || path == b"/healthcheck"
}

pub(crate) fn asks_for_report(method: Method, path: &str) -> bool {
    is_report(path.as_bytes()) && matches!(method, Method::Get | Method::Head)
}
