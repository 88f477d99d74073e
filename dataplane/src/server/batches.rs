//! The JSON bodies that container and account servers take, and the memory that they may have.
//!
//! Parsed, a body can be a hundred times its size, so its memory is estimated first.

use bytes::Bytes;
use spinetail_protocol::http::Method;
use spinetail_protocol::{Refusal, Status, shard};
use spinetail_runtime::memory::{Kind, Reservation};

use crate::server::http::Request;
use crate::state::Core;

const MAX_BYTES: usize = 32 << 20;
/// A CALL is parsed on the core.
const MAX_CALL_BYTES: usize = 8 << 20;
/// Bodies up to this size are estimated on the core.
const MAX_ON_CORE_BYTES: usize = 256 << 10;
/// For one body and its parsed form, however large the memory budget is.
const MAX_PARSED_BYTES: usize = 256 << 20;
/// What the parser allocates for a JSON object, and for any other value.
const MAP_BYTES: usize = 700;
const VALUE_BYTES: usize = 128;

/// The request's body, which is empty for a method that takes none, and the memory to parse it.
pub(crate) async fn receive(
    core: &Core,
    request: &mut Request<'_>,
) -> Result<(Bytes, Reservation), Refusal> {
    let mut reservation = Reservation::new(Kind::Request);
    let max_bytes = match request.head.method {
        Method::Update | Method::Replicate => MAX_BYTES,
        Method::Put if has_shard_ranges(request) => MAX_BYTES,
        Method::Call => MAX_CALL_BYTES,
        _ => return Ok((Bytes::new(), reservation)),
    };
    let body = request.whole_body(max_bytes).await?;
    reservation.resize(body.len());
    let estimate = match body.clone() {
        json if json.len() <= MAX_ON_CORE_BYTES => estimate_memory(&json),
        json => core.node.workers.run(move || estimate_memory(&json)).await,
    };
    if estimate > MAX_PARSED_BYTES {
        return Err(Status::TOO_LARGE.because("The body has too many values"));
    }
    reservation.resize_or_refuse(estimate)?;
    Ok((body, reservation))
}

fn has_shard_ranges(request: &Request) -> bool {
    request.head.headers.get(shard::RECORD_TYPE).is_some_and(|it| it.eq_ignore_ascii_case(b"shard"))
}

/// About the memory that `json` takes, together with its parsed form.
fn estimate_memory(json: &[u8]) -> usize {
    let mut estimate = 2 * json.len();
    let mut is_quoted = false;
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (is_quoted, byte) {
            (_, b'"') => is_quoted = !is_quoted,
            (true, b'\\') => _ = bytes.next(),
            (false, b'{') => estimate += MAP_BYTES,
            (false, b'[' | b',') => estimate += VALUE_BYTES,
            _ => {}
        }
    }
    estimate
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_structure_takes_more_memory_than_its_text() {
        let extra = |json: &str| estimate_memory(json.as_bytes()) - 2 * json.len();
        assert_eq!(extra(r#""{[,\"{[,""#), 0);
        assert_eq!(extra(r#"["\\",{}]"#), 2 * VALUE_BYTES + MAP_BYTES);
    }
}
