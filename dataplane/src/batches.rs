//! The JSON bodies that container and account servers take, and the memory that they may have.
//!
//! Parsed, a body can be a hundred times its size, so it is weighed first.

use std::cell::Cell;

use bytes::Bytes;
use spinetail_protocol::http::{Framing, Method};
use spinetail_protocol::{Refusal, Status};

use crate::core::Core;
use crate::http::Request;

const MAX_BYTES: usize = 32 << 20;
/// A CALL is parsed on the core.
const MAX_CALL_BYTES: usize = 8 << 20;
/// Bodies up to this size are neither weighed nor counted.
const SMALL_BYTES: usize = 16 << 10;
/// Those up to this size are weighed on the core.
const QUICK_BYTES: usize = 256 << 10;
/// For all of one core's bodies, as they arrive and once parsed.
const BUDGET_BYTES: usize = 256 << 20;
/// What the parser allocates for a JSON object, and for any other value.
const MAP_BYTES: usize = 700;
const VALUE_BYTES: usize = 128;

#[derive(Default)]
pub(crate) struct Budget(Cell<usize>);

/// Counts against the budget until it is dropped.
pub(crate) struct Claim<'a>(&'a Budget, usize);

impl Claim<'_> {
    fn resize(&mut self, bytes: usize) -> Result<(), Refusal> {
        let total = self.0.0.get() - self.1 + bytes;
        if bytes > BUDGET_BYTES {
            Err(Status::TOO_LARGE.because("The body has too many values"))
        } else if total > BUDGET_BYTES {
            Err(Status::UNAVAILABLE.because("Too many batches of rows at once"))
        } else {
            self.0.0.set(total);
            self.1 = bytes;
            Ok(())
        }
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.0.set(self.0.0.get() - self.1);
    }
}

/// The request's body, which is empty for a method that takes none.
pub(crate) async fn receive<'a>(
    core: &'a Core,
    request: &mut Request<'_>,
) -> Result<(Bytes, Claim<'a>), Refusal> {
    let mut claim = Claim(&core.batches, 0);
    let max_bytes = match request.head.method {
        Method::Update | Method::Replicate => MAX_BYTES,
        Method::Call => MAX_CALL_BYTES,
        _ => return Ok((Bytes::new(), claim)),
    };
    let expected = match request.framing {
        Framing::Length(length) if length <= max_bytes as u64 => length as usize,
        Framing::Chunked => max_bytes,
        _ => 0,
    };
    if expected > SMALL_BYTES {
        claim.resize(expected)?;
    }
    let body = request.whole_body(max_bytes).await?;
    let weight = match body.clone() {
        json if json.len() <= SMALL_BYTES => 0,
        json if json.len() <= QUICK_BYTES => weigh(&json),
        json => core.node.workers.run(move || weigh(&json)).await,
    };
    claim.resize(weight).map(|()| (body, claim))
}

/// About the memory that `json` takes, together with its parsed form.
fn weigh(json: &[u8]) -> usize {
    let (mut weight, mut is_quoted, mut bytes) = (2 * json.len(), false, json.iter());
    while let Some(byte) = bytes.next() {
        match (is_quoted, byte) {
            (_, b'"') => is_quoted = !is_quoted,
            (true, b'\\') => _ = bytes.next(),
            (false, b'{') => weight += MAP_BYTES,
            (false, b'[' | b',') => weight += VALUE_BYTES,
            _ => {}
        }
    }
    weight
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_structure_weighs_more_than_its_text() {
        let extra = |json: &str| weigh(json.as_bytes()) - 2 * json.len();
        assert_eq!(extra(r#""{[,\"{[,""#), 0);
        assert_eq!(extra(r#"["\\",{}]"#), 2 * VALUE_BYTES + MAP_BYTES);
    }
}
