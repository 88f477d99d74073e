//! Looks up the storage policy that `--policy` names.

use anyhow::bail;
use spinetail_protocol::PolicyIndex;
use spinetail_ring::Policies;

pub(crate) fn find_policy(policies: &Policies, name: &str) -> anyhow::Result<PolicyIndex> {
    let in_use = policies.iter().filter(|policy| !policy.deprecated);
    let choices = in_use.map(|policy| &*policy.name).collect::<Vec<_>>().join(", ");
    match policies.by_name(name) {
        Some(policy) if !policy.deprecated => Ok(policy.index),
        Some(_) => bail!("the policy {name:?} is deprecated; choose one of: {choices}"),
        None => bail!("swift.conf has no policy {name:?}; choose one of: {choices}"),
    }
}
