//! Real connections over which given bytes arrive, in pieces of different sizes.

use std::cell::RefCell;
use std::fmt::Debug;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use spinetail_protocol::http::Framing;
use spinetail_runtime::net::Connection;
use spinetail_runtime::simulation::{self, Wire};

struct ReplayedWire {
    rest: RefCell<Bytes>,
    piece_bytes: usize,
}

impl Wire for ReplayedWire {
    fn send(&self, _: Bytes) {}

    fn receive(&self, limit: usize, _: Duration) -> LocalBoxFuture<'_, io::Result<Bytes>> {
        let mut rest = self.rest.borrow_mut();
        let count = rest.len().min(limit).min(self.piece_bytes);
        std::future::ready(Ok(rest.split_to(count))).boxed_local()
    }

    fn stop_sending(&self) {}

    fn is_quiet(&self) -> bool {
        false
    }
}

fn connection(wire: Vec<u8>, piece_bytes: usize) -> Connection {
    let replayed = ReplayedWire { rest: RefCell::new(wire.into()), piece_bytes };
    simulation::accept(Box::new(replayed), Duration::MAX)
}

/// What `read` makes of `wire`, which must not depend on how that arrives.
pub(crate) fn read_in_any_split<T: PartialEq + Debug>(
    wire: &[u8],
    read: impl AsyncFn(&mut Connection) -> T,
) -> T {
    assert_same_outcome(wire, read, |piece_bytes| connection(wire.into(), piece_bytes))
}

/// What `read` makes of a chunked `body`, which must not depend on the size of its chunks.
pub(crate) fn read_in_any_chunks<T: PartialEq + Debug>(
    body: &[u8],
    read: impl AsyncFn(&mut Connection) -> T,
) -> T {
    assert_same_outcome(body, read, |chunk_bytes| {
        let frame =
            |chunk: &[u8]| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat();
        let wire = body.chunks(chunk_bytes).chain([&[][..]]).flat_map(frame).collect();
        let mut connection = connection(wire, chunk_bytes.saturating_mul(3));
        connection.begin_body(Framing::Chunked);
        connection
    })
}

fn assert_same_outcome<T: PartialEq + Debug>(
    input: &[u8],
    read: impl AsyncFn(&mut Connection) -> T,
    deliver: impl Fn(usize) -> Connection,
) -> T {
    let outcome = |size| read(&mut deliver(size)).now_or_never().expect("nothing is waited for");
    let whole = outcome(usize::MAX);
    // Byte by byte while that is cheap.
    for size in [1 + input.len() / 256, 7 + input.len() / 16] {
        assert_eq!(outcome(size), whole, "in pieces of {size}");
    }
    whole
}
