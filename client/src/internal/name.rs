//! The name of an account or of a container.

use std::fmt;

use spinetail_protocol::Digest;
use spinetail_protocol::shard::ShardRange;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListingName {
    pub account: String,
    /// Empty for an account.
    pub container: String,
}

impl ListingName {
    pub fn new(account: &str, container: &str) -> Self {
        Self { account: account.into(), container: container.into() }
    }

    pub fn of_range(range: &ShardRange) -> Self {
        Self::new(range.account(), range.container())
    }

    pub fn is_account(&self) -> bool {
        self.container.is_empty()
    }

    pub fn of_account(&self) -> Self {
        Self::new(&self.account, "")
    }

    pub fn parts(&self) -> Vec<&str> {
        [&*self.account, &self.container].into_iter().filter(|part| !part.is_empty()).collect()
    }

    /// Spreads names evenly. It uses no salt, so it is the same in every cluster.
    pub(super) fn digest(&self) -> u128 {
        u128::from_be_bytes(Digest::of(self.parts().join("/")).0)
    }
}

/// Quoted and escaped.
impl fmt::Display for ListingName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.parts().join("/"))
    }
}
