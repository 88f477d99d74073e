//! Erasure coding as Swift does it, byte for byte, with no I/O.
//!
//! Swift cuts an object into *segments*. A [`Codec`] encodes each into *fragments*: a [`Header`]
//! and a payload. A node stores an *archive*: the fragments of one index, end to end, at the
//! offsets that a [`Layout`] gives. A [`Decoder`] gets a segment or a lost fragment back from any
//! `data` fragments.
//!
//! ```
//! use bytes::Bytes;
//! use spinetail_ec::{Codec, Fragment, Header};
//!
//! let codec = Codec::new("isa_l_rs_cauchy", 4, 2)?;
//! let segment = Bytes::from_static(b"one segment of an object");
//! let fragments: Vec<_> = codec.encode(&segment)?.iter().map(Fragment::to_vec).collect();
//! assert_eq!(Header::verify(&fragments[5])?.index(), 5);
//!
//! // Keep one decoder for a whole object: it remembers the matrices it has worked out.
//! let mut decoder = codec.decoder();
//! let survivors = &fragments[1..];
//! assert_eq!(decoder.cross_check(survivors)?, 1);
//! assert_eq!(decoder.decode(survivors)?, segment);
//! assert_eq!(decoder.rebuild(0, survivors)?, fragments[0]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![warn(missing_docs)]

mod codec;
mod decoder;
mod field;
mod header;
mod kernel;
mod layout;
mod matrix;
mod scheme;

pub use codec::{Codec, CodecError, Fragment};
pub use decoder::{DecodeError, Decoder};
pub use header::{Header, HeaderError};
pub use kernel::Kernel;
pub use layout::Layout;
