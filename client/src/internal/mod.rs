//! What spinetail's own jobs and commands share. It may change in any release.

#![allow(missing_docs)]

mod answers;
mod name;
mod queue;
mod replicas;
mod request;
mod retirement;
mod union;

pub use answers::{Answers, Failure};
pub use name::ListingName;
pub use queue::{Note, Queue, Shard};
pub use replicas::{Replicas, RowUpdate};
pub use request::{exchange_limit, object_request};
pub use retirement::{RetiredInstance, report_deletion, retire};
pub use union::Union;
