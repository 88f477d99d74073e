//! Choosing storage policies by name.

use spinetail_ring::{Policy, SwiftConf};

/// The policy that `--policy` names, or else all of them.
pub fn chosen_policies<'a>(
    swift: &'a SwiftConf,
    name: Option<&str>,
) -> anyhow::Result<Vec<&'a Policy>> {
    let Some(name) = name else { return Ok(swift.policies.iter().collect()) };
    let policy = swift.policies.by_name(name).ok_or_else(|| {
        let known: Vec<_> = swift.policies.iter().map(|policy| policy.name.as_str()).collect();
        anyhow::anyhow!("swift.conf has no policy {name:?}; use one of {}", known.join(", "))
    })?;
    Ok(vec![policy])
}
