//! A Swift cluster as seen through its rings.
//!
//! A [`Client`] does what Swift's proxy does behind its middleware: it finds a name's devices,
//! writes to a quorum of them, falls back on handoffs, and codes or decodes fragments. The proxy
//! reads what it writes, and the reverse. Bodies stream, so memory does not grow with their size.
//!
//! Everything `async` here runs on a core: see [`spinetail_runtime::block_on`].
//!
//! ```no_run
//! use spinetail_client::{Change, Client, Extent};
//!
//! # fn main() -> Result<(), spinetail_client::Error> {
//! let client = Client::open("/etc/swift".as_ref())?;
//! spinetail_runtime::block_on(async {
//!     let notes = client.container("AUTH_test", "notes")?;
//!     let hello = notes.object("hello.txt", notes.create_if_missing(None).await?)?;
//!     hello.put_bytes(Change::default().with("Content-Type", "text/plain"), "Hello").await?;
//!     assert_eq!(hello.get(Extent::Whole).await?.bytes().await?, "Hello");
//!     Ok(())
//! })
//! # }
//! ```

#![warn(missing_docs)]

mod client;
mod error;
#[doc(hidden)]
pub mod internal;
mod listing;
mod object;
mod placement;
mod pool;
mod quorum_read;
mod quorum_write;
mod replies;
mod shard_map;
mod suspects;

pub use client::{Change, Client, Freshness};
pub use error::Error;
pub use listing::{
    Account, AccountInfo, Container, ContainerEntry, ContainerInfo, Entry, ListOptions, Listing,
    ObjectEntry,
};
pub use object::{Download, Extent, Object, ObjectInfo, Stored};
pub use pool::{LocalServers, Pool, Reply, RequestError, Timeouts, backend_target};
pub use replies::{Answer, Replies};
