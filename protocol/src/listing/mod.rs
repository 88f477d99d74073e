//! Container and account listings on the wire: what a request asks for, and the reply's body.

mod format;
mod page;
mod query;
mod total;

pub use format::Format;
pub use page::{ContainerItem, ObjectItem, Page};
pub use query::{Params, Query};
pub use total::Total;
