//! Reports how the servers' files and `swift.conf` are understood.

use std::path::{Path, PathBuf};

use spinetail::config::{Config, ServerConfig};
use spinetail::node::service::user;
use spinetail_protocol::HashSalt;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::{Section, Setting};
use spinetail_ring::{EngineKind, Policy, SwiftConf};

use super::report::Report;

pub(super) fn servers(paths: &[PathBuf], report: &mut Report) -> anyhow::Result<Config> {
    let (config, explanations) = Config::load_explained(paths)?;
    for file in explanations {
        let role = if file.is_main { "the" } else { "a second file for the" };
        report.heading(format_args!("{}: {role} {} server", file.path.display(), file.tier.name()));
        let server = config.server(file.tier).filter(|_| file.is_main);
        server.inspect(|server| report.line("serves", summary(server)));
        file.understood.iter().for_each(|option| report.line("used", option));
        for (option, why) in &file.ignored {
            report.line("ignored", format_args!("{option}: {why}"));
        }
        if file.asks_for_tls {
            report.problem("cert_file is set, but this server would speak plain HTTP; remove it");
        }
        let objects = server.filter(|server| server.tier == Tier::Object);
        for path in objects.into_iter().flat_map(|server| &server.expirer.found_files) {
            report.line(
                "used",
                format_args!("the delay_reaping options of {path:?}, and its queue's"),
            );
        }
    }
    if !config.warnings.is_empty() {
        report.heading("The servers' files");
        config.warnings.iter().for_each(|warning| report.warn(warning));
    }
    Ok(config)
}

/// The files may be meant for another host, so a user that can't be taken is no problem.
pub(super) fn as_user(config: &Config, report: &mut Report) {
    match user::switch_to(config.user.as_deref()) {
        Ok(()) => reload(config, report),
        Err(error) => {
            report.warn(format_args!("the files were not read as the node's user: {error}"))
        }
    }
}

/// A node reads its files as root only the first time. Call this as its user.
pub(super) fn reload(config: &Config, report: &mut Report) {
    let read = || {
        Config::load(&config.paths)?;
        SwiftConf::load(&config.swift_dir)?;
        anyhow::Ok(())
    };
    if let Err(error) = read() {
        report
            .problem(format_args!("every reload would fail: {error}; let the node's user read it"));
    }
}

fn summary(server: &ServerConfig) -> String {
    let mut address = match server.ring_ports_of {
        Some(host) => format!("{}, at each port that the rings give {host}", server.bind.ip()),
        None => server.bind.to_string(),
    };
    for second in &server.second_addresses {
        address += &format!(" and on {}", second.bind);
    }
    let kind = if server.mount_check { "mount points" } else { "directories" };
    format!("the {kind} in {:?}, on {address}", server.devices)
}

pub(super) fn swift_conf(swift_dir: &Path, report: &mut Report) -> anyhow::Result<()> {
    let (conf, source) = SwiftConf::load_with_source(swift_dir)?;
    report.heading(swift_dir.join("swift.conf").display());
    let fingerprint = conf.salt.hash(&["fingerprint"]).to_string();
    report.line("salt", format_args!("fingerprint {fingerprint:.8}, which every node must share"));
    for policy in conf.policies.iter() {
        let is_default = policy.index == conf.policies.default_policy().index;
        report.line("policy", describe(policy, is_default));
    }
    for section in source.sections() {
        explain(section, &conf.salt, report);
    }
    Ok(())
}

fn describe(policy: &Policy, is_default: bool) -> String {
    let code = policy.coding.as_ref().map_or("replicated".into(), |it| {
        let data = it.data_fragments;
        let parity = it.parity_fragments;
        let copies = it.duplication;
        let bytes = it.segment_bytes;
        format!("{} {data}+{parity} x{copies} in segments of {bytes}", it.ec_type)
    });
    let engine = if policy.engine == EngineKind::Packed { "packed" } else { "fs" };
    let note = match (is_default, policy.deprecated) {
        (true, _) => ", the default",
        (_, true) => ", deprecated",
        _ => "",
    };
    let names = policy.names().collect::<Vec<_>>().join(" or ");
    format!("{} is {names}: {code}, {engine} engine{note}", policy.index)
}

/// The salts are secret, and a policy's section holds nothing that is ignored.
fn explain(section: Section<'_>, salt: &HashSalt, report: &mut Report) {
    let name = section.name();
    if name.starts_with("storage-policy:") {
        return;
    } else if !["swift-hash", "swift-constraints"].contains(&name) {
        let name = name.escape_debug();
        return report.line("ignored", format_args!("[{name}]: swift.conf has no such section"));
    }
    for setting in section.written() {
        let key = setting.key.escape_debug();
        match (name, setting.key.as_str()) {
            ("swift-hash", "swift_hash_path_prefix") => {
                warn_of_salt_typo(setting, &salt.prefix, report)
            }
            ("swift-hash", "swift_hash_path_suffix") => {
                warn_of_salt_typo(setting, &salt.suffix, report)
            }
            _ if setting.is_used() => report
                .line("used", format_args!("[{name}] {key} = {}", setting.value.escape_debug())),
            _ => report.line("ignored", format_args!("[{name}] {key}: nodes have no such option")),
        }
    }
}

/// Swift takes a salt byte for byte, and so must we. A typo in it changes every hash.
fn warn_of_salt_typo(written: &Setting, read: &[u8], report: &mut Report) {
    let key = &written.key;
    let value = &written.value;
    if read.is_empty() && !value.is_empty() {
        report.warn(format_args!("{key} is not read, as in Swift: an odd space follows its name"));
    } else if value.starts_with(['"', '\'']) || value.contains(" #") || value.contains(" ;") {
        report.warn(format_args!("the quotes or the comment in {key} are part of it, as in Swift"));
    }
}
