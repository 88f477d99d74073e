//! Which lines of a server's file took effect, and why the others did not.

use std::path::PathBuf;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::{DEFAULT_SECTION, Section, Setting};

use super::OWN_SECTION;
use super::file::{ConfFile, daemons};
use super::server_files::ServerFiles;

const FILTERS: [&str; 2] = ["healthcheck", "recon"];

/// Swift's options, by a part of their names. The first match counts.
const REASONS: &[(&[&str], &str)] = &[
    (&["cert_file", "key_file"], "the servers don't speak TLS"),
    (&["rsync"], "this node sends nothing by rsync"),
    (&["statsd"], "metrics are served at /metrics"),
    (&["log_level", "recon_cache_path", "swift_dir", "devices"], "daemons use the server's value"),
    (&["stats_interval", "report_interval", "log_time"], "each pass logs its own summary"),
    (&["log_"], "the node has one log, on standard error"),
    (&["eventlet", "worker", "process", "daemonize"], "one process serves from every core"),
    (&["max_clients"], "connections are bounded by the limit on open files"),
    (&["nice_"], "set Nice= or IOSchedulingClass= in the systemd unit"),
    (&["ring_check_interval"], "rings are checked every second"),
    (&["internal_client", "request_tries"], "jobs go straight to the rings' servers"),
    (&["chunk_size", "keep_cache", "per_sync", "splice", "cooperative"], "it tunes Python's I/O"),
    (&["etag_validate"], "every read is verified"),
    (&["dequeue_from_legacy"], "the expirer's queue is always worked off"),
    (&["run_pause"], "`interval` takes its place"),
    (&["db_"], "listings are not kept in SQLite"),
];

pub struct Explanation {
    pub path: PathBuf,
    pub tier: Tier,
    /// False for a server's second file.
    pub is_main: bool,
    pub asks_for_tls: bool,
    /// Each as `[section] option = value`.
    pub understood: Vec<String>,
    /// A section or an option, and why. Never a value, which may be a secret.
    pub ignored: Vec<(String, &'static str)>,
}

impl Explanation {
    /// One for each file. Call this after every option has been read.
    pub(super) fn of_all(files: &ServerFiles) -> impl Iterator<Item = Self> {
        files.all().map(|file| Self::of(file, files))
    }

    fn of(file: &ConfFile, files: &ServerFiles) -> Self {
        let is_main = std::ptr::eq(file, &files.main);
        let mut understood = Vec::new();
        let mut ignored = Vec::new();
        for section in file.sections() {
            let name = section.name().escape_debug();
            if let Some(why) = why_section_is_ignored(file, section) {
                ignored.push((format!("[{name}]"), why));
                continue;
            }
            for setting in section.written() {
                let option = format!("[{name}] {}", setting.key.escape_debug());
                if setting.is_used() {
                    let words: Vec<_> = setting.value.split_whitespace().collect();
                    understood.push(format!("{option} = {}", words.join(" ").escape_debug()));
                } else {
                    ignored.push((option, why_option_is_ignored(file, files, section, setting)));
                }
            }
        }
        let asks_for_tls = matches!(file.app().setting("cert_file"), Ok(Some(_)));
        Self {
            path: file.path().into(),
            tier: file.tier,
            is_main,
            asks_for_tls,
            understood,
            ignored,
        }
    }
}

fn why_section_is_ignored(file: &ConfFile, section: Section<'_>) -> Option<&'static str> {
    let name = section.name();
    let is_foreign =
        Tier::ALL.iter().any(|&tier| tier != file.tier && name.starts_with(tier.name()));
    let is_filter = |filter| file.filter_section(filter) == Some(name);
    let daemon = name.strip_prefix(file.tier.name()).and_then(|rest| rest.strip_prefix('-'));
    let is_read = [DEFAULT_SECTION, OWN_SECTION].contains(&name)
        || file.app_section() == Some(name)
        || file.has_server() && name.starts_with("pipeline")
        || FILTERS.into_iter().any(is_filter)
        || daemon.is_some_and(|daemon| daemons(file.tier).contains(&daemon))
        || !is_foreign
            && daemon.is_none()
            && !name.contains(':')
            && section.written().any(Setting::is_used);
    (!is_read).then(|| match daemon {
        Some("relinker") => "it is for swift-object-relinker",
        Some(daemon) if daemon.contains(":watcher:") => "the scrub runs no watchers",
        _ if is_foreign => "it counts only in that server's file",
        _ if !file.has_server() && name.contains(':') => "jobs go straight to the rings' servers",
        _ if file.has_filter(name) => "no middleware runs but healthcheck and recon",
        _ if name.starts_with("filter:") || name.starts_with("app:") => "it is not in the pipeline",
        _ => "this server has no such section; the case of its name counts",
    })
}

/// Without paste's `set` in front.
fn bare_key(setting: &Setting) -> String {
    setting.key.split_whitespace().last().unwrap_or_default().to_ascii_lowercase()
}

fn why_option_is_ignored(
    file: &ConfFile,
    files: &ServerFiles,
    section: Section<'_>,
    setting: &Setting,
) -> &'static str {
    let key = bare_key(setting);
    let has_winner_in = |file: &ConfFile, name: &str| {
        let mut settings =
            file.sections().filter(|it| it.name() == name).flat_map(Section::written);
        settings.any(|other| other.is_used() && bare_key(other) == key)
    };
    let has_winner = |name: &str| has_winner_in(file, name);
    let is_second_server = !std::ptr::eq(file, &files.main)
        && (section.name() == DEFAULT_SECTION || section.name().contains(':'));
    let is_paste = section.name().contains(':');
    let known = REASONS.iter().find(|(parts, _)| parts.iter().any(|part| key.contains(part)));
    if has_winner(section.name()) {
        "another line of this section sets it too, and wins"
    } else if is_paste && has_winner(DEFAULT_SECTION) {
        "[DEFAULT] wins over this section, unless the line starts with `set`"
    } else if section.name() == DEFAULT_SECTION && file.sections().any(|it| has_winner(it.name())) {
        "a section sets it too, and wins"
    } else if !is_paste && setting.key.contains(char::is_whitespace) {
        "`set` and `get` work only in [app:...] and [filter:...]"
    } else if files.all().any(|other| has_winner_in(other, section.name())) {
        "another file for this server sets it too, and wins"
    } else if let Some((_, why)) = known {
        why
    } else if is_second_server {
        "a second file gives the server only an address and the options of replication"
    } else {
        "spinetail has no such option here"
    }
}
