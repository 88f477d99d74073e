//! A storage node for OpenStack Swift clusters.
//!
//! Each module uses only those below it in this table.
//!
//! | Module | What it holds |
//! |---|---|
//! | [`node`] | Start-up, reload, restart, the admin socket and systemd |
//! | [`server`] | The object, container and account servers, and the monitoring endpoints |
//! | [`jobs`] | The scheduler, and which job runs on which device and core |
//! | [`state`] | What the node and each core hold: settings, rings and open devices |
//! | [`device`] | Opening, health, fencing and release of a disk |
//! | [`telemetry`] | Logs, metrics and the node's status |
//! | [`config`] | Swift's configuration files, as typed settings |
//!
//! What is public here is for the `spinetail` command, the simulation and the fuzzer. It may change
//! with any release.

#![cfg_attr(not(test), deny(clippy::print_stdout, clippy::print_stderr))]

pub mod config;
pub mod device;
pub mod jobs;
pub mod node;
pub mod server;
pub mod state;
pub mod telemetry;
