//! What several commands use. Nothing here imports a command.

#[macro_use]
pub(crate) mod terminal;

pub(crate) mod args;
pub(crate) mod remnants;
pub(crate) mod stopped_node;
pub(crate) mod verdict;
