//! What the commands print, for people and for programs.

#[macro_use]
mod macros;

pub(crate) mod output;
pub(crate) mod progress;
pub(crate) mod table;
