//! Opening the drives at the start, side by side. One that is broken or hangs must not keep the
//! others from serving, but data that this configuration would hide stops the start.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use spinetail_index::Fault;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::clock;
use spinetail_store::StoreError;

use crate::config::ServerConfig;
use crate::drives::Drive;
use crate::node::Node;

/// Waits no longer than `device_timeout`. What is not open by then goes on opening.
pub(crate) fn open_drives(node: &Arc<Node>) -> anyhow::Result<()> {
    let (sender, outcomes) = mpsc::channel();
    for server in &node.config.servers {
        for drive in node.drives.all(server) {
            let (node, server, sender) = (node.clone(), server.clone(), sender.clone());
            drive.workers.clone().start(move || {
                if let Err(mpsc::SendError(Err(late))) = sender.send(open(&node, &server, &drive)) {
                    tracing::error!("{late}");
                }
            });
        }
    }
    drop(sender);
    let (started, timeout) = (clock::instant(), node.config.device_timeout);
    let patience = if timeout.is_zero() { Duration::MAX } else { timeout };
    loop {
        match outcomes.recv_timeout(patience.saturating_sub(clock::instant() - started)) {
            Ok(outcome) => outcome?,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            Err(RecvTimeoutError::Timeout) => {
                tracing::warn!("not all devices are open after {timeout:?}; serving the others");
                return Ok(());
            }
        }
    }
}

/// Logs what concerns only this device, and returns what should stop the start.
fn open(node: &Node, server: &ServerConfig, drive: &Drive) -> anyhow::Result<()> {
    if server.tier == Tier::Object {
        match drive.open_objects(server, node.swift()) {
            Err(error) if error.is_device_fault() || matches!(error, StoreError::Io { .. }) => {
                tracing::error!("{error}")
            }
            opened => drop(opened?),
        }
        return Ok(());
    }
    let stops_start =
        |fault: &Fault| matches!(fault, Fault::Locked | Fault::TooNew(_) | Fault::Incomplete(_));
    match drive.check_imported(server.tier).and_then(|()| drive.open_existing_listings(server.tier))
    {
        Err(error) if !stops_start(&error.fault) => tracing::error!("{error}"),
        opened => opened?,
    }
    Ok(())
}
