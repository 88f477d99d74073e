//! The node as a process: start-up, reload, restart, the admin socket and systemd.

pub mod admin;
pub mod memory_limit;
pub mod opening;
pub mod release;
pub mod restore;
pub mod serve;
pub mod service;
mod unfence;
