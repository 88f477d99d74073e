//! `ACCOUNT[/CONTAINER[/OBJECT]]`, and errors that say what to do about one.

use std::fmt;
use std::str::FromStr;

use anyhow::anyhow;
use spinetail_client::{Client, Error, Object};
use spinetail_protocol::PolicyIndex;

pub(crate) const ANY: &str = "ACCOUNT[/CONTAINER[/OBJECT]]";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub account: String,
    /// Empty in an account's name.
    pub container: String,
    /// Empty in an account's or a container's name.
    pub object: String,
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut parts = text.strip_prefix('/').unwrap_or(text).splitn(3, '/');
        let [account, container, object] = [(); 3].map(|()| parts.next().unwrap_or("").to_owned());
        if account.is_empty() || (container.is_empty() && !object.is_empty()) {
            return Err("a part of it is empty; write it like AUTH_test/notes/hello.txt");
        }
        Ok(Self { account, container, object })
    }
}

/// Quoted and escaped.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.path())
    }
}

impl Name {
    pub(crate) fn path(&self) -> String {
        let parts = [&*self.account, &self.container, &self.object];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")
    }

    /// The name of the account or container, without the object's part.
    pub(crate) fn listing(&self) -> Self {
        Self { object: String::new(), ..self.clone() }
    }

    /// The object under its container's policy.
    pub(crate) async fn find(&self, client: &Client) -> anyhow::Result<(Object, PolicyIndex)> {
        let find = async {
            let container = client.container(&self.account, &self.container)?;
            let policy = container.head().await?.0.policy;
            Ok((container.object(&self.object, policy)?, policy))
        };
        find.await.map_err(|error| self.listing().explain("open the container", &error))
    }

    pub(crate) fn explain(&self, action: &str, error: &Error) -> anyhow::Error {
        anyhow!("can't {action} {self}: {error}{}", self.advice(error))
    }

    fn advice(&self, error: &Error) -> &'static str {
        match error {
            Error::NotFound { .. } if self.container.is_empty() => "; `spinetail put` creates it",
            Error::NotFound { .. } => "; `spinetail ls` shows what there is",
            Error::Conflict(_) => {
                "; a later timestamp is stored there, so compare this host's clock with the others'"
            }
            Error::NoQuorum(_) | Error::TimedOut(_) => {
                "; check that those servers run and that the rings are current, then try again"
            }
            Error::Corrupt(_) => "; try again, and have the devices checked if it stays so",
            _ => "",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_objects_name_keeps_its_slashes() {
        let path = |text: &str| text.parse::<Name>().map(|name| name.path()).ok();
        assert_eq!(path("/a/").as_deref(), Some("a"));
        assert_eq!(path("a/c/").as_deref(), Some("a/c"));
        assert_eq!(path("a/c//o/").as_deref(), Some("a/c//o/"));
        assert_eq!([path(""), path("//c"), path("a//o")], [None, None, None]);
    }
}
