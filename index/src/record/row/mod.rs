//! The rows of listings, and how two versions of one merge. Nothing here touches a table.

mod container;
mod merge;
mod object;

pub use container::ContainerRow;
pub(crate) use container::CountedRow;
pub(crate) use merge::{Contribution, KEY_POLICY, Row};
pub use object::{Etag, Expiry, ObjectRow};
