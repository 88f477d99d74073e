//! `X-Container-Sync-To`: where a container may ask to be copied.

use std::fmt;
use std::str::FromStr;

use crate::ini::{Ini, Section};
use crate::path::{quote, unquote};
use crate::{Endpoint, Refusal, Status};

/// An `http` or `https` URL. Any user name and password in it are dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub is_secure: bool,
    pub server: Endpoint,
    /// Without a last slash, and encoded as Swift's proxy spells a path to check its signature.
    pub path: String,
}

/// A container in another cluster.
pub struct Target {
    pub url: Url,
    /// `None` if the container's key is to be sent as it is.
    pub realm: Option<Realm>,
}

/// Clusters that sign their requests to each other. It is not `Debug`, to keep its keys out of logs.
pub struct Realm {
    pub name: String,
    /// `key`, and then any `key2`.
    pub keys: Vec<String>,
}

/// Checks a header, which may also be empty to end the copying.
pub fn check(target: &str, allowed_hosts: &[String], realms: &Ini) -> Result<(), Refusal> {
    let checked = Target::parse(target, allowed_hosts, realms).map(drop);
    checked.map_err(|why| Status::BAD_REQUEST.because(format!("X-Container-Sync-To: {why}")))
}

impl Target {
    /// Reads `//realm/cluster/account/container`, or a URL on one of `allowed_hosts`.
    /// `realms` is `container-sync-realms.conf`.
    pub fn parse(
        text: &str,
        allowed_hosts: &[String],
        realms: &Ini,
    ) -> Result<Option<Self>, String> {
        let text = text.trim_end_matches('/');
        match text.strip_prefix("//") {
            Some(path) => Self::in_realm(path, realms).map(Some),
            None if text.is_empty() => Ok(None),
            None => Self::at_url(text.parse()?, allowed_hosts).map(Some),
        }
    }

    fn in_realm(path: &str, realms: &Ini) -> Result<Self, String> {
        let [realm, cluster, account, container] = path.split('/').collect::<Vec<_>>()[..] else {
            return Err("expected //realm/cluster/account/container".into());
        };
        let section = realms.sections().filter(|it| it.name().eq_ignore_ascii_case(realm)).last();
        let key = option(section, "key").ok_or_else(|| format!("No realm key for {realm:?}"))?;
        let endpoint = option(section, &format!("cluster_{cluster}"))
            .ok_or_else(|| format!("No cluster endpoint for {realm:?} {cluster:?}"))?;
        let mut url: Url = endpoint
            .parse()
            .map_err(|why| format!("Invalid cluster endpoint for {realm:?} {cluster:?}: {why}"))?;
        url.path += &normalise_quoting(&format!("/{account}/{container}"));
        let keys = [key].into_iter().chain(option(section, "key2")).collect();
        Ok(Self { url, realm: Some(Realm { name: realm.to_uppercase(), keys }) })
    }

    fn at_url(url: Url, allowed_hosts: &[String]) -> Result<Self, String> {
        let host = &url.server.host;
        if url.path.is_empty() {
            Err("Path required".into())
        } else if !allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host)) {
            Err(format!("Invalid host {host:?}"))
        } else {
            Ok(Self { url, realm: None })
        }
    }
}

fn option(section: Option<Section<'_>>, key: &str) -> Option<String> {
    Some(section?.get(key).ok()??.value).filter(|value| !value.is_empty())
}

fn normalise_quoting(path: &str) -> String {
    quote(&unquote(path.as_bytes())).into_owned()
}

impl Url {
    /// The host and the port, as `CONNECT` has them.
    pub fn authority(&self) -> String {
        let Endpoint { host, port } = &self.server;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    /// The value of `Host`.
    pub fn host(&self) -> String {
        let authority = self.authority();
        let default = format!(":{}", default_port(self.is_secure));
        authority.strip_suffix(&default).unwrap_or(&authority).into()
    }
}

fn default_port(is_secure: bool) -> u16 {
    if is_secure { 443 } else { 80 }
}

/// An error never quotes the text, which may hold a password.
impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let is_secure = scheme.eq_ignore_ascii_case("https");
        if !is_secure && !scheme.eq_ignore_ascii_case("http") {
            return Err("Invalid scheme, must be \"http\" or \"https\"");
        }
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if rest.contains(['?', '#']) || path.rsplit('/').next().is_some_and(|it| it.contains(';')) {
            return Err("Params, queries and fragments are not allowed");
        }
        let address = authority.rsplit_once('@').map_or(authority, |(_, address)| address);
        let (host, port) =
            address.rsplit_once(':').filter(|_| !address.ends_with(']')).unwrap_or((address, ""));
        let port = if port.is_empty() { Ok(default_port(is_secure)) } else { port.parse() };
        let server =
            Endpoint::new(host, port.map_err(|_| "Invalid port")?).ok_or("Invalid host")?;
        Ok(Self { is_secure, server, path: normalise_quoting(path.trim_end_matches('/')) })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.is_secure { "https" } else { "http" };
        write!(f, "{scheme}://{}{}", self.host(), self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ini::Dialect;

    fn parse(text: &str) -> Result<Option<Target>, String> {
        let mut realms = Ini::new(Dialect::Cluster);
        let file = "[us]\nkey = k\nkey2 = old\ncluster_east = http://e.test/v1/\ncluster_odd = x\n\
                    [keyless]\ncluster_east = http://e.test/v1/\n";
        realms.read("realms", file.as_bytes()).unwrap();
        Target::parse(text, &["ok.test".into(), "::1".into()], &realms)
    }

    #[test]
    fn a_target_leads_to_a_url() {
        for (text, url) in [
            ("//US/East/a/c/", "http://e.test/v1/a/c"),
            ("//us/east/a%20b/é ?", "http://e.test/v1/a%20b/%C3%A9%20%3F"),
            ("https://u:secret@OK.test:1/a/c", "https://OK.test:1/a/c"),
            ("HTTPS://ok.test:443/a/%7e", "https://ok.test/a/~"),
            ("http://[::1]:1/a/c", "http://[::1]:1/a/c"),
            ("http://[::1]/a/c", "http://[::1]/a/c"),
        ] {
            assert_eq!(parse(text).unwrap().unwrap().url.to_string(), url);
        }
        assert!(parse("").unwrap().is_none() && parse("/").unwrap().is_none());
    }

    #[test]
    fn a_realm_brings_both_its_keys() {
        let realm = parse("//us/east/a/c").unwrap().unwrap().realm.unwrap();
        assert_eq!((&*realm.name, realm.keys), ("US", vec!["k".into(), "old".into()]));
    }

    #[test]
    fn only_known_realms_and_allowed_hosts_pass() {
        for text in [
            "//us/east/a",
            "//us/west/a/c",
            "//us/odd/a/c",
            "//keyless/east/a/c",
            "ftp://ok.test/a/c",
            "http://ok.test/",
            "http://ok.test:port/a/c",
            "http://ok.test/a/c?x",
            "http://ok.test/a/c;x",
            "http://ok.test@other.test/a/c",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
