//! `X-Container-Sync-To`: where a container may ask to be copied.

use crate::ini::Ini;
use crate::{Refusal, Status};

/// Checks a target: `//realm/cluster/account/container`, or a URL on one of `allowed_hosts`.
/// `realms` is `container-sync-realms.conf`.
pub fn check(target: &str, allowed_hosts: &[String], realms: &Ini) -> Result<(), Refusal> {
    let target = target.trim_end_matches('/');
    let checked = match target.strip_prefix("//") {
        Some(path) => check_realm(path, realms),
        None if target.is_empty() => Ok(()),
        None => check_url(target, allowed_hosts),
    };
    checked.map_err(|why| Status::BAD_REQUEST.because(format!("X-Container-Sync-To: {why}")))
}

fn check_realm(path: &str, realms: &Ini) -> Result<(), String> {
    let [realm, cluster, _account, _container] = path.split('/').collect::<Vec<_>>()[..] else {
        return Err("expected //realm/cluster/account/container".into());
    };
    let section = realms.sections().find(|section| section.name().eq_ignore_ascii_case(realm));
    let has = |key: &str| {
        let setting = section.and_then(|section| section.get(key).ok().flatten());
        setting.is_some_and(|setting| !setting.value.is_empty())
    };
    if !has("key") {
        Err(format!("No realm key for {realm:?}"))
    } else if !has(&format!("cluster_{cluster}")) {
        Err(format!("No cluster endpoint for {realm:?} {cluster:?}"))
    } else {
        Ok(())
    }
}

fn check_url(url: &str, allowed_hosts: &[String]) -> Result<(), String> {
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    if !["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known)) {
        return Err(format!("Invalid scheme {scheme:?}, must be \"//\", \"http\" or \"https\""));
    }
    let (authority, path) = rest.split_once('/').ok_or("Path required")?;
    if rest.contains(['?', '#']) || path.rsplit('/').next().is_some_and(|last| last.contains(';')) {
        return Err("Params, queries and fragments are not allowed".into());
    }
    let address = authority.rsplit_once('@').map_or(authority, |(_, address)| address);
    let host = match address.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']').map(|(host, _)| host),
        None => address.split(':').next(),
    };
    match host.unwrap_or(address) {
        host if allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host)) => Ok(()),
        host => Err(format!("Invalid host {host:?}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ini::Dialect;

    #[test]
    fn only_known_realms_and_allowed_hosts_pass() {
        let mut realms = Ini::new(Dialect::Cluster);
        let text = "[us]\nkey = k\ncluster_east = http://e.test/v1/\n[keyless]\ncluster_east = x\n";
        realms.read("realms", text.as_bytes()).unwrap();
        let passes = |target| check(target, &["ok.test".into(), "::1".into()], &realms).is_ok();
        for target in ["", "/", "//US/East/a/c/", "https://u@OK.test:1/a/c", "http://[::1]:1/a/c"] {
            assert!(passes(target), "{target}");
        }
        for target in [
            "//us/east/a",
            "//us/west/a/c",
            "//keyless/east/a/c",
            "ftp://ok.test/a/c",
            "http://ok.test/",
            "http://ok.test/a/c?x",
            "http://ok.test/a/c;x",
            "http://ok.test@other.test/a/c",
        ] {
            assert!(!passes(target), "{target}");
        }
    }
}
