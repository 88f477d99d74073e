//! Rings and `swift.conf`, checked against what stock Swift makes of them.

#![cfg(test)]

mod files;
mod reload;
mod swift_conf;
