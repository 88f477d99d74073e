//! What an operator does to a container's ranges, through the rings and Swift's own requests.
//!
//! [`ContainerRanges`] is what the primaries say, taken together. Its methods plan a change, and
//! [`ContainerRanges::apply`] gives that to the primaries, whose sharders then carry it out.

mod changes;
mod error;
mod ranges;
mod scan;

pub use error::ManageError;
pub use ranges::{ContainerRanges, Primary, PrimaryState};
