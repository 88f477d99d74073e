//! `delay_reaping_<account>[/<container>]`: how long an expired object is kept, so that it can be
//! rescued.

use std::collections::BTreeMap;
use std::time::Duration;

use spinetail_protocol::path::unquote;
use spinetail_protocol::{Deadline, ObjectName};

/// Keyed by `account` or `account/container`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Delays(BTreeMap<String, Duration>);

impl Delays {
    pub const OPTION_PREFIX: &str = "delay_reaping_";

    /// `scope` is what follows the prefix, percent-encoded. Returns whether it is well formed.
    #[must_use]
    pub fn insert(&mut self, scope: &str, delay: Duration) -> bool {
        let scope = String::from_utf8(unquote(scope.as_bytes()).into_owned()).ok();
        let scope = scope
            .filter(|scope| scope.split('/').count() <= 2 && !scope.split('/').any(str::is_empty));
        scope.map(|scope| self.0.insert(scope, delay)).is_some()
    }

    /// Gives each account and container the longer of its delays here and in `other`.
    pub fn lengthen_to(&mut self, other: Self) {
        let scopes = self.0.keys().chain(other.0.keys());
        let longer = |scope: &String| (scope.clone(), self.delay(scope).max(other.delay(scope)));
        self.0 = scopes.map(longer).collect();
    }

    /// Takes over all of `other`'s delays. No container is left with less than `other` gives it.
    pub fn override_with(&mut self, other: Self) {
        for (scope, delay) in &mut self.0 {
            *delay = other.delay(scope).max(*delay);
        }
        self.0.extend(other.0);
    }

    /// A container without a delay of its own has its account's.
    fn delay(&self, scope: &str) -> Duration {
        let of_account = || self.0.get(scope.split_once('/')?.0);
        self.0.get(scope).or_else(of_account).copied().unwrap_or_default()
    }

    /// The second from which the object may go.
    pub fn reap_time(&self, name: &ObjectName, deadline: Deadline) -> Deadline {
        let container = &name.as_str()[1..name.account().len() + name.container().len() + 2];
        Deadline::from_secs(deadline.timestamp().plus(self.delay(container)).ceil_secs())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_containers_delay_beats_its_accounts() {
        let mut delays = Delays::default();
        assert!(
            delays.insert("AUTH_a", Duration::from_millis(2500))
                && delays.insert("AUTH_a/c%20d", Duration::ZERO)
        );
        let at = |path| {
            delays.reap_time(&ObjectName::parse(path).unwrap(), Deadline::from_secs(10)).secs()
        };
        assert_eq!(["/AUTH_a/c/o", "/AUTH_a/c d/o", "/auth_a/c/o"].map(at), [13, 10, 10]);
        assert!(
            ["", "a/", "/c", "a/c/o"].iter().all(|scope| !delays.insert(scope, Duration::ZERO))
        );
    }
}
