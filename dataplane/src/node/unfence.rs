//! Lifts the fence of devices, for `spinetail unfence`.

use crate::state::Node;

/// Returns the devices that were fenced. This blocks.
pub(crate) fn lift(node: &Node, only: Option<&str>) -> Result<Vec<String>, String> {
    let mut lifted = Vec::new();
    let mut is_found = false;
    for server in &node.config().servers {
        let mut devices = node.devices.all(server);
        devices.retain(|device| only.is_none_or(|name| name == device.name.as_str()));
        is_found |= !devices.is_empty();
        for device in devices {
            let fence = device.fence(server.tier);
            let name = &device.name;
            let failed = |error| format!("can't change the record on {name}: {error}");
            fence.load().map_err(failed)?;
            if fence.fence_reason(server.reclaim_age).is_some() {
                fence.lift().map_err(failed)?;
                if let Some(fence_reason) = fence.fence_reason(server.reclaim_age) {
                    return Err(format!("{name} stays fenced: {fence_reason}"));
                }
                tracing::warn!("an operator has unfenced the {}s on {name}", server.tier.name());
                lifted.push(name.to_string());
            }
        }
    }
    let absent = "no such device is in service; check the name, and `spinetail status`";
    if is_found { Ok(lifted) } else { Err(absent.into()) }
}
