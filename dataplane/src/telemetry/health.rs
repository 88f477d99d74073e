//! Whether a server answers its requests with nothing but 500, in which case `/healthcheck` fails.
//!
//! A 503 or a 507 is how a sound server reports a device's trouble, so such a reply doesn't count.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use spinetail_protocol::Status;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};

use super::paths::is_monitoring;

/// Fewer may be one client's retries of one damaged object.
const FAILING_AFTER: u32 = 5;

/// By tier, how many requests in a row have ended in 500. While all is well, cores only read it.
static INTERNAL_ERRORS: [AtomicU32; 3] = [const { AtomicU32::new(0) }; 3];

pub(crate) fn record(tier: Tier, head: &RequestHead, status: Status) {
    let errors = &INTERNAL_ERRORS[tier as usize];
    let in_a_row = errors.load(Relaxed);
    if status == Status::INTERNAL_ERROR {
        if in_a_row < FAILING_AFTER && !is_monitoring(&head.target) {
            errors.fetch_add(1, Relaxed);
        }
    } else if in_a_row > 0 && has_used_a_device(head, status) {
        errors.store(0, Relaxed);
    }
}

/// A server that can serve nothing still refuses bad requests, and answers those about itself.
fn has_used_a_device(head: &RequestHead, status: Status) -> bool {
    let is_served = matches!(status.0, 200..400 | 404 | 409);
    is_served && head.method != Method::Options && !is_monitoring(&head.target)
}

/// For a server that is known to fail before any request has shown it. One that it serves undoes
/// this.
pub(crate) fn mark_failing(tier: Tier) {
    INTERNAL_ERRORS[tier as usize].store(FAILING_AFTER, Relaxed);
}

pub(crate) fn is_failing(tier: Tier) -> bool {
    INTERNAL_ERRORS[tier as usize].load(Relaxed) >= FAILING_AFTER
}
