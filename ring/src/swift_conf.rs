//! `swift.conf`: what every node of a cluster must agree on.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::str::FromStr;

use spinetail_protocol::HashSalt;
use spinetail_protocol::constraints::Constraints;
use spinetail_protocol::ini::{Dialect, Ini, IniError, Section};

use crate::Policies;

const MAX_CONF_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct SwiftConf {
    pub salt: HashSalt,
    pub constraints: Constraints,
    pub policies: Policies,
}

impl SwiftConf {
    pub fn load(swift_dir: &Path) -> Result<Self, IniError> {
        Self::load_with_source(swift_dir).map(|(conf, _)| conf)
    }

    /// Also gives the file's options, which know whether they were used.
    pub fn load_with_source(swift_dir: &Path) -> Result<(Self, Ini), IniError> {
        let path = swift_dir.join("swift.conf");
        let advice = "copy it from another node, or set swift_dir to the directory that holds it";
        Self::read(&path.to_string_lossy(), &read_conf_file(&path, advice)?)
    }

    /// `file` names the text in errors.
    pub fn parse(file: &str, bytes: &[u8]) -> Result<Self, IniError> {
        Self::read(file, bytes).map(|(conf, _)| conf)
    }

    fn read(file: &str, bytes: &[u8]) -> Result<(Self, Ini), IniError> {
        let mut ini = Ini::new(Dialect::Cluster);
        ini.read(file, bytes)?;
        let constraints = ini.section("swift-constraints").map(constraints).transpose()?;
        let conf = Self {
            salt: salt(file, bytes)?,
            constraints: constraints.unwrap_or_default(),
            policies: Policies::parse(file, &ini)?,
        };
        Ok((conf, ini))
    }
}

/// Reads a configuration file of bounded size. `advice` says what to do if it can't be read.
pub fn read_conf_file(path: &Path, advice: &str) -> Result<Vec<u8>, IniError> {
    let mut bytes = Vec::new();
    let problem = match File::open(path)
        .and_then(|file| file.take(MAX_CONF_BYTES + 1).read_to_end(&mut bytes))
    {
        Ok(length) if length as u64 <= MAX_CONF_BYTES => return Ok(bytes),
        Ok(_) => "over 1 MiB, so not a configuration file".into(),
        Err(error) => error.to_string(),
    };
    Err(IniError::new(path.display(), format_args!("{problem}; {advice}")))
}

fn salt(file: &str, bytes: &[u8]) -> Result<HashSalt, IniError> {
    let mut ini = Ini::new(Dialect::Latin1);
    ini.read(file, bytes)?;
    let raw = |key| -> Result<Vec<u8>, IniError> {
        let setting = ini.section("swift-hash").map(|section| section.get(key)).transpose()?;
        let text = setting.flatten().map(|setting| setting.value).unwrap_or_default();
        Ok(text.chars().map(|latin1| latin1 as u8).collect())
    };
    let salt =
        HashSalt { prefix: raw("swift_hash_path_prefix")?, suffix: raw("swift_hash_path_suffix")? };
    if salt == HashSalt::default() {
        return Err(IniError::new(
            format_args!("{file}: [swift-hash]"),
            "no salt; set swift_hash_path_prefix and swift_hash_path_suffix as on the other nodes",
        ));
    }
    Ok(salt)
}

fn constraints(section: Section<'_>) -> Result<Constraints, IniError> {
    fn read<T: FromStr>(section: Section<'_>, key: &str, limit: &mut T) -> Result<(), IniError> {
        if let Some(setting) = section.get(key)? {
            *limit = setting.parse("a whole number")?;
        }
        Ok(())
    }
    let mut limits = Constraints::default();
    read(section, "max_file_size", &mut limits.max_file_size)?;
    read(section, "auto_create_account_prefix", &mut limits.auto_create_account_prefix)?;
    for (key, limit) in [
        ("max_meta_name_length", &mut limits.max_meta_name_length),
        ("max_meta_value_length", &mut limits.max_meta_value_length),
        ("max_meta_count", &mut limits.max_meta_count),
        ("max_meta_overall_size", &mut limits.max_meta_overall_size),
        ("max_header_size", &mut limits.max_header_size),
        ("max_request_line", &mut limits.max_request_line),
        ("max_object_name_length", &mut limits.max_object_name_length),
        ("max_account_name_length", &mut limits.max_account_name_length),
        ("max_container_name_length", &mut limits.max_container_name_length),
        ("container_listing_limit", &mut limits.container_listing_limit),
        ("account_listing_limit", &mut limits.account_listing_limit),
    ] {
        read(section, key, limit)?;
    }
    // Swift takes a count below zero for none.
    let mut extra_header_count = 0_isize;
    read(section, "extra_header_count", &mut extra_header_count)?;
    limits.extra_header_count = extra_header_count.try_into().unwrap_or(0);
    Ok(limits)
}
