//! The names of shards, `.shards_ACCOUNT/ROOT-MD5(parent)-TIMESTAMP-INDEX`, and of their roots.

use super::{QUOTED_ROOT, ROOT, ROOT_INSTANCE};
use crate::{Digest, Headers, Timestamp, path};

pub(super) struct ShardName<'a> {
    pub root_container: &'a str,
    pub parent_digest: &'a str,
    pub timestamp: Timestamp,
}

impl<'a> ShardName<'a> {
    pub(super) fn parse(name: &'a str) -> Option<Self> {
        Self::parse_container(name.split_once('/')?.1)
    }

    fn parse_container(container: &'a str) -> Option<Self> {
        let mut parts = container.rsplitn(4, '-');
        let _index: u64 = parts.next()?.parse().ok()?;
        Some(Self {
            timestamp: parts.next()?.parse().ok()?,
            parent_digest: parts.next().filter(|hex| Digest::from_hex(hex).is_some())?,
            root_container: parts.next()?,
        })
    }
}

/// The hidden account that has the shards of `root_account`.
pub fn shards_account(auto_create_prefix: &str, root_account: &str) -> String {
    format!("{auto_create_prefix}shards_{root_account}")
}

pub fn shard_name(
    shards_account: &str,
    root_container: &str,
    parent_container: &str,
    at: Timestamp,
    index: usize,
) -> String {
    let parent = Digest::of(parent_container);
    format!("{shards_account}/{root_container}-{parent}-{}-{index}", at.normal())
}

/// When the shard `account/container` was named, if that is a shard's name.
pub fn name_timestamp(name: &str) -> Option<Timestamp> {
    ShardName::parse(name).map(|name| name.timestamp)
}

/// The value of [`QUOTED_ROOT`].
pub fn quoted_root(account: &str, container: &str) -> String {
    path::quote(&format!("{account}/{container}")).into_owned()
}

/// The account and the container that a shard's metadata names as its root.
pub fn root_of(metadata: &Headers) -> Option<(String, String)> {
    let value = |name| metadata.get(name).filter(|value| !value.is_empty());
    let root = value(QUOTED_ROOT).map(path::unquote).or_else(|| value(ROOT).map(Into::into))?;
    let (account, container) = split(str::from_utf8(&root).ok()?)?;
    Some((account.into(), container.into()))
}

/// The root that a shard's own name points to, for when its metadata is gone.
pub fn root_in_name(
    auto_create_prefix: &str,
    account: &str,
    container: &str,
) -> Option<(String, String)> {
    let root_account = account.strip_prefix(&shards_account(auto_create_prefix, ""))?;
    Some((root_account.into(), ShardName::parse_container(container)?.root_container.into()))
}

/// A time within the instance of its root that the shard `container` belongs to. The shard is
/// stale once the root has been retired later than that. Stock sharders leave only the name to go by.
pub fn root_instance_of(container: &str, metadata: &Headers) -> Option<Timestamp> {
    let named_at = || ShardName::parse_container(container).map(|name| name.timestamp);
    metadata.parsed(ROOT_INSTANCE).or_else(named_at)
}

/// The two parts of `account/container`.
pub(super) fn split(name: &str) -> Option<(&str, &str)> {
    let is_part = |part: &str| !part.is_empty() && !part.contains('/');
    name.split_once('/').filter(|(account, container)| is_part(account) && is_part(container))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_is_read_from_either_item_and_the_quoted_one_wins() {
        let root = |items: &[(&str, &str)]| root_of(&items.iter().copied().collect());
        let quoted = quoted_root("a", "\0é %");
        assert_eq!(
            root(&[(ROOT, "a/b"), (QUOTED_ROOT, &quoted)]),
            Some(("a".into(), "\0é %".into()))
        );
        assert_eq!(root(&[(ROOT, "a/%41")]), Some(("a".into(), "%41".into())));
        assert_eq!([root(&[]), root(&[(ROOT, "a")]), root(&[(ROOT, "a/b/c")])], [None, None, None]);
    }
}
