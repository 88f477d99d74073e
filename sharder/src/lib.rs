//! Splitting containers into shards, and joining shards again.
//!
//! [`plan`] has the decisions, as pure functions. [`Sharder`] carries them out for one device's
//! replicas, through Swift's own requests, so stock sharders may work on the same container.
//! [`manage`] is what `spinetail shard` does, from outside the nodes.
//!
//! | Module | Its job |
//! |---|---|
//! | `pass` | Finds the containers that need a visit, and takes each through the steps |
//! | `visit` | One replica's state during that visit, and its exchanges with its peers |
//! | `mover` | The one routine that sends rows to other containers |
//! | `split` | Enables sharding, finds the ranges and creates the shards |
//! | `cleave` | Copies a container's rows to its shards or acceptors, and then drops them |
//! | `misplaced` | Moves the rows that belong elsewhere |
//! | `root`, `shard` | The audit and the decisions of a root; the audit and the reports of a shard |
//!
//! No listing misses a row, because the steps keep this order:
//!
//! 1. A replica that has the rows of a majority copies a range to a majority of its shard.
//! 2. Those replicas of the shard are told that they may list it.
//! 3. The range becomes `cleaved`, after all ranges before it. Listings now go to the shard.
//! 4. After the last range, the container's other replicas get the final ranges.
//! 5. The replica drops its rows, but only those that it has copied itself.

mod cleave;
mod error;
mod findings;
pub mod manage;
mod misplaced;
mod mover;
mod options;
mod pass;
pub mod plan;
mod root;
mod shard;
mod split;
mod sync_points;
mod visit;

pub use findings::{Candidate, Findings, Progress};
pub use options::SharderOptions;
pub use pass::Sharder;
