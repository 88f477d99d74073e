//! A cluster's storage policies, and the rules that hold between them.

use spinetail_protocol::PolicyIndex;
use spinetail_protocol::ini::{Ini, IniError, Section};

use crate::policy::{Policy, flag};

/// Never empty: there is always a policy 0 and a default.
#[derive(Clone, Debug)]
pub struct Policies {
    /// Sorted by index.
    policies: Vec<Policy>,
    default: PolicyIndex,
}

impl Policies {
    pub fn get(&self, index: PolicyIndex) -> Option<&Policy> {
        self.iter().find(|policy| policy.index == index)
    }

    /// By name or alias, in any case.
    pub fn by_name(&self, name: &str) -> Option<&Policy> {
        self.iter().find(|policy| policy.is_named(name))
    }

    /// For new containers that name no policy. Whatever predates policies is in policy 0 instead.
    pub fn default_policy(&self) -> &Policy {
        self.get(self.default).expect("the default is one of the policies")
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Policy> {
        self.policies.iter()
    }

    pub(crate) fn parse(file: &str, ini: &Ini) -> Result<Self, IniError> {
        let mut known = Self { policies: Vec::new(), default: PolicyIndex(0) };
        let mut default = None;
        for section in ini.sections() {
            let Some(index) = section.name().strip_prefix("storage-policy:") else { continue };
            let bad_index = |_| section.error("the index must be a whole number, 0 or above");
            let policy = Policy::parse(index.trim().parse().map_err(bad_index)?, section)?;
            known.check_unique(&policy, section)?;
            if flag(section, "default")? {
                check_default(&policy, default, section)?;
                default = Some(policy.index);
            }
            known.policies.push(policy);
        }
        known.complete(default).map_err(|problem| IniError::new(file, problem))
    }

    fn check_unique(&self, policy: &Policy, section: Section<'_>) -> Result<(), IniError> {
        if let Some(other) = self.get(policy.index) {
            let problem = format!("{} has the same index; give each policy its own", other.name);
            return Err(section.error(problem));
        }
        match policy.names().find_map(|name| Some((name, self.by_name(name)?.index))) {
            Some((name, other)) => Err(section
                .error(format_args!("policy {other} is also called {name}; rename one of them"))),
            None => Ok(()),
        }
    }

    fn complete(mut self, default: Option<PolicyIndex>) -> Result<Self, &'static str> {
        if self.policies.is_empty() {
            self.policies.push(Policy::legacy());
        }
        if self.get(PolicyIndex(0)).is_none() {
            return Err("there are policies but no [storage-policy:0]; add that section");
        }
        if self.iter().all(|policy| policy.deprecated) {
            return Err("every [storage-policy:N] is deprecated; keep at least one in use");
        }
        if default.is_none() && self.policies.len() > 1 {
            return Err("no [storage-policy:N] is the default; set default = yes in one");
        }
        self.default = default.unwrap_or_default();
        self.policies.sort_by_key(|policy| policy.index);
        Ok(self)
    }
}

fn check_default(
    policy: &Policy,
    earlier: Option<PolicyIndex>,
    section: Section<'_>,
) -> Result<(), IniError> {
    if policy.deprecated {
        Err(section.error("a deprecated policy can't be the default; move default = yes"))
    } else if let Some(other) = earlier {
        Err(section.error(format_args!("policy {other} is the default too; keep one")))
    } else {
        Ok(())
    }
}
