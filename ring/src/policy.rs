//! One `[storage-policy:N]` section.

use std::num::{NonZeroU8, NonZeroU32};
use std::str::FromStr;

use spinetail_protocol::PolicyIndex;
use spinetail_protocol::ini::{IniError, Section, Setting};

/// The name of policy 0 in a cluster that defines no policies.
const LEGACY_NAME: &str = "Policy-0";
const REPLICATION: &str = "replication";
const ERASURE_CODING: &str = "erasure_coding";

const OPTIONS: [&str; 6] =
    ["name", "aliases", "policy_type", "default", "deprecated", "diskfile_module"];
const CODING_OPTIONS: [&str; 5] = [
    "ec_type",
    "ec_num_data_fragments",
    "ec_num_parity_fragments",
    "ec_object_segment_size",
    "ec_duplication_factor",
];
/// All that PyECLib knows. A node stores fragments of any of them without decoding.
const EC_TYPES: [&str; 11] = [
    "liberasurecode_rs_vand",
    "isa_l_rs_cauchy",
    "isa_l_rs_vand",
    "isa_l_rs_vand_inv",
    "isa_l_rs_lrc",
    "jerasure_rs_vand",
    "jerasure_rs_cauchy",
    "flat_xor_hd_3",
    "flat_xor_hd_4",
    "shss",
    "libphazr",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub index: PolicyIndex,
    pub name: String,
    /// Further names, without `name` itself.
    pub aliases: Vec<String>,
    pub deprecated: bool,
    pub engine: EngineKind,
    /// `None` for a replicated policy.
    pub coding: Option<Coding>,
}

/// How a device stores a policy's objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum EngineKind {
    Fs,
    Packed,
}

/// A policy's erasure code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coding {
    pub ec_type: String,
    pub data_fragments: u8,
    pub parity_fragments: u8,
    pub segment_bytes: usize,
    pub duplication: u8,
}

impl Policy {
    /// The only policy of a cluster that defines none.
    pub(crate) fn legacy() -> Self {
        Self {
            index: PolicyIndex(0),
            name: LEGACY_NAME.into(),
            aliases: Vec::new(),
            deprecated: false,
            engine: EngineKind::Fs,
            coding: None,
        }
    }

    /// The name, then the aliases.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&self.name).chain(&self.aliases).map(String::as_str)
    }

    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.names().any(|known| known.eq_ignore_ascii_case(name))
    }

    pub(crate) fn parse(index: PolicyIndex, section: Section<'_>) -> Result<Self, IniError> {
        let policy_type = policy_type(section)?;
        check_options(section, policy_type)?;
        let name = required(section, "name")?;
        check_name(index, &name.value, &name)?;
        let deprecated = flag(section, "deprecated")?;
        let coded = policy_type == ERASURE_CODING;
        let mut policy = Self {
            index,
            name: name.value,
            aliases: Vec::new(),
            deprecated,
            engine: engine(section, policy_type)?,
            coding: coded.then(|| Coding::parse(section, deprecated)).transpose()?,
        };
        if let Some(aliases) = section.get("aliases")? {
            policy.add_aliases(&aliases)?;
        }
        Ok(policy)
    }

    fn add_aliases(&mut self, setting: &Setting) -> Result<(), IniError> {
        for alias in setting.list() {
            if alias == self.name {
                continue;
            }
            check_name(self.index, alias, setting)?;
            if self.is_named(alias) {
                let problem = format!("the policy already has the name {alias}; remove the repeat");
                return Err(setting.error(problem));
            }
            self.aliases.push(alias.into());
        }
        Ok(())
    }
}

impl Coding {
    pub fn unique_fragments(&self) -> u8 {
        self.data_fragments.saturating_add(self.parity_fragments)
    }

    /// How many replicas the policy's ring must have.
    pub fn ring_replicas(&self) -> usize {
        usize::from(self.unique_fragments()) * usize::from(self.duplication)
    }

    fn parse(section: Section<'_>, deprecated: bool) -> Result<Self, IniError> {
        const COUNT: &str = "a whole number from 1 to 255";
        let ec_type = required(section, "ec_type")?;
        if !EC_TYPES.contains(&ec_type.value.as_str()) {
            return Err(ec_type.invalid(format_args!("one of {}", EC_TYPES.join(", "))));
        }
        let count = |key| required(section, key)?.parse(COUNT).map(NonZeroU8::get);
        let segment = optional(section, "ec_object_segment_size", "a number of bytes above 0")?;
        let coding = Self {
            ec_type: ec_type.value,
            data_fragments: count("ec_num_data_fragments")?,
            parity_fragments: count("ec_num_parity_fragments")?,
            segment_bytes: segment.map_or(1 << 20, NonZeroU32::get) as usize,
            duplication: optional(section, "ec_duplication_factor", COUNT)?
                .map_or(1, NonZeroU8::get),
        };
        if coding.data_fragments.checked_add(coding.parity_fragments).is_none() {
            return Err(section.error("over 255 data and parity fragments; use fewer"));
        }
        if coding.ec_type == "isa_l_rs_vand" && coding.parity_fragments >= 5 && !deprecated {
            return Err(section.error(
                "isa_l_rs_vand with 5 or more parity fragments can lose data; set deprecated = yes \
                 and move its objects to an isa_l_rs_cauchy policy",
            ));
        }
        Ok(coding)
    }
}

pub(crate) fn flag(section: Section<'_>, key: &str) -> Result<bool, IniError> {
    section.get(key)?.map_or(Ok(false), |setting| setting.flag())
}

fn required(section: Section<'_>, key: &str) -> Result<Setting, IniError> {
    section.get(key)?.ok_or_else(|| section.error(format_args!("{key} is missing; add it")))
}

fn optional<T: FromStr>(
    section: Section<'_>,
    key: &str,
    expected: &str,
) -> Result<Option<T>, IniError> {
    section.get(key)?.map(|setting| setting.parse(expected)).transpose()
}

fn policy_type(section: Section<'_>) -> Result<&'static str, IniError> {
    let Some(setting) = section.get("policy_type")? else { return Ok(REPLICATION) };
    let known = [REPLICATION, ERASURE_CODING].into_iter().find(|known| *known == setting.value);
    known.ok_or_else(|| setting.invalid("replication or erasure_coding"))
}

/// Stock daemons refuse to start on an unknown option, so we must not accept one either.
fn check_options(section: Section<'_>, policy_type: &str) -> Result<(), IniError> {
    let name = section.name().escape_debug();
    for key in section.keys().filter(|key| !OPTIONS.contains(key)) {
        let problem = if !CODING_OPTIONS.contains(&key) {
            format!("[{name}] takes no such option; remove it")
        } else if policy_type != ERASURE_CODING {
            format!("[{name}] is replicated; set policy_type = erasure_coding there")
        } else {
            continue;
        };
        return Err(required(section, key)?.error(problem));
    }
    Ok(())
}

fn check_name(index: PolicyIndex, name: &str, setting: &Setting) -> Result<(), IniError> {
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
        Err(setting.invalid("ASCII letters, digits and dashes"))
    } else if name.eq_ignore_ascii_case(LEGACY_NAME) && index.0 != 0 {
        Err(setting.error("only policy 0 may be called Policy-0; choose another name"))
    } else {
        Ok(())
    }
}

fn engine(section: Section<'_>, policy_type: &str) -> Result<EngineKind, IniError> {
    let Some(setting) = section.get("diskfile_module")? else { return Ok(EngineKind::Fs) };
    let (package, module) = setting.value.split_once('#').unwrap_or(("swift", &setting.value));
    let from_swift = ["swift", "egg:swift"].iter().any(|known| known.eq_ignore_ascii_case(package));
    match module.strip_prefix(policy_type).filter(|_| from_swift) {
        Some(".fs") => Ok(EngineKind::Fs),
        Some(".packed") => Ok(EngineKind::Packed),
        _ => Err(setting.invalid(format_args!("{policy_type}.fs or {policy_type}.packed"))),
    }
}
