//! The real binary on loopback, alone, beside stock servers and behind the stock proxy.
//!
//! One test binary with a module for each subject, since every binary costs a link.

#![cfg(test)]

mod bad_requests;
mod bench;
mod client;
mod cluster_migration;
mod container_sync;
mod cores;
mod damage;
mod deletion;
mod dev;
mod expiry;
mod faults;
mod lifecycle;
mod listings;
mod lmdb_damage;
mod monitoring;
mod operations;
mod packed;
mod proxy;
mod quarantine;
mod replication;
mod salt;
mod scrub;
mod sharded;
mod sharder;
mod space;
mod stock_disks;
mod takeover;
mod updates;

use spinetail_harness as harness;
