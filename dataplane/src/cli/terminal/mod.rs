//! What the commands print, for people and for programs.

#[macro_use]
mod say;

pub(crate) mod output;
pub(crate) mod progress;
pub(crate) mod table;
