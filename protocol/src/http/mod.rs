//! HTTP/1.1 as Swift's servers speak it.

pub mod date;
mod framing;
mod head;

pub use framing::{Framing, parse_chunk_size};
pub use head::{HeadLimits, Method, RequestHead, ResponseHead, find_head_end, parse_headers};
