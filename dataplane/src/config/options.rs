//! Typed options of one section, with Swift's two orders of precedence.
//!
//! Swift takes an empty value for some options, and one below zero for others. Each option is read
//! by the method that is as lenient as Swift is for it, so that a gap in a template, such as
//! `reclaim_age =`, is not mistaken for the default.

use std::fmt::Display;
use std::net::{IpAddr, ToSocketAddrs};
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use spinetail_client::Timeouts;
use spinetail_protocol::ini::{IniError, Section, Setting};
use spinetail_protocol::{Reserve, header};
use tracing::level_filters::LevelFilter;

use super::OWN_SECTION;
use super::source::Source;

/// Long enough to mean "never", and short enough to add to any time.
const MAX_SECONDS: f64 = 100.0 * 365.0 * 86_400.0;

/// A section, in each of the files that can set it. The first that sets an option wins.
#[derive(Clone, Default)]
pub(super) struct Options<'a>(Vec<FileSection<'a>>);

#[derive(Clone, Copy)]
struct FileSection<'a> {
    source: &'a Source,
    section: Section<'a>,
    /// Whether it is an app or a filter, where `[DEFAULT]` beats the section.
    is_paste: bool,
}

impl<'a> FromIterator<Self> for Options<'a> {
    fn from_iter<I: IntoIterator<Item = Self>>(all: I) -> Self {
        Self(all.into_iter().flat_map(|options| options.0).collect())
    }
}

impl<'a> Options<'a> {
    /// The section beats `[DEFAULT]`.
    pub(super) fn daemon(source: &'a Source, section: &str) -> Self {
        Self(vec![FileSection::new(source, section, false)])
    }

    /// `[DEFAULT]` beats the section, unless the section says `set option = value`.
    pub(super) fn paste(source: &'a Source, section: &str) -> Self {
        Self(vec![FileSection::new(source, section, true)])
    }

    pub(super) fn or<T: FromSetting>(&self, key: &str, default: T) -> Result<T, IniError> {
        Ok(self.get(key)?.unwrap_or(default))
    }

    /// `None` if the option is missing or empty.
    pub(super) fn unless_empty<T: FromSetting>(&self, key: &str) -> Result<Option<T>, IniError> {
        self.or(key, None)
    }

    pub(super) fn seconds(&self, key: &str, default: f64) -> Result<Duration, IniError> {
        self.or(key, Duration::from_secs_f64(default))
    }

    /// A time to wait, which is none if it is below zero.
    pub(super) fn pause(&self, key: &str, default: f64) -> Result<Duration, IniError> {
        self.at_least_zero(key, Duration::from_secs_f64(default))
    }

    pub(super) fn pause_unless_empty(&self, key: &str, default: f64) -> Result<Duration, IniError> {
        let pause = self.unless_empty(key)?.map(|AtLeastZero(pause)| pause);
        Ok(pause.unwrap_or(Duration::from_secs_f64(default)))
    }

    /// So many each second. Zero, for no limit, stands for any value below it too.
    pub(super) fn rate(&self, key: &str, default: f64) -> Result<f64, IniError> {
        self.at_least_zero(key, default)
    }

    pub(super) fn at_least_zero<T: FromSetting + Default>(
        &self,
        key: &str,
        default: T,
    ) -> Result<T, IniError> {
        Ok(self.or(key, AtLeastZero(default))?.0)
    }

    /// A whole number above zero.
    pub(super) fn count(&self, key: &str, default: usize) -> Result<usize, IniError> {
        Ok(self.get(key)?.map_or(default, NonZeroUsize::get))
    }

    /// `conn_timeout` and `node_timeout`, with their defaults in seconds.
    pub(super) fn timeouts(&self, connect: f64, silence: f64) -> Result<Timeouts, IniError> {
        Ok(Timeouts {
            connect: self.seconds("conn_timeout", connect)?,
            silence: self.seconds("node_timeout", silence)?,
        })
    }

    /// A replicator's `interval`, which used to be called `run_pause`.
    pub(super) fn replication_interval(&self) -> Result<Duration, IniError> {
        match self.unless_empty("interval")? {
            Some(AtLeastZero(interval)) => Ok(interval),
            None => self.pause_unless_empty("run_pause", 30.0),
        }
    }

    /// Swift takes any word that it doesn't know for `INFO`.
    pub(super) fn log_level(&self) -> Result<Option<LevelFilter>, IniError> {
        let Some(setting) = self.setting("log_level")? else { return Ok(None) };
        Ok(Some(match setting.value.to_ascii_uppercase().as_str() {
            "TRACE" => LevelFilter::TRACE,
            "DEBUG" | "NOTSET" => LevelFilter::DEBUG,
            "INFO" | "NOTICE" | "" => LevelFilter::INFO,
            "WARNING" | "WARN" => LevelFilter::WARN,
            "ERROR" | "CRITICAL" | "FATAL" => LevelFilter::ERROR,
            _ => {
                let text = "counts as INFO, as in Swift; set it to DEBUG, INFO, WARNING or ERROR";
                self.warn(&setting, format_args!("{:?} {text}", setting.value));
                LevelFilter::INFO
            }
        }))
    }

    pub(super) fn required<T: FromSetting>(&self, key: &str) -> Result<T, IniError> {
        let problem = format!("{key} is missing; set it in [DEFAULT]");
        self.get(key)?.ok_or_else(|| match self.0.first() {
            Some(first) => first.section.error(problem),
            None => IniError::new("[DEFAULT]", problem),
        })
    }

    pub(super) fn get<T: FromSetting>(&self, key: &str) -> Result<Option<T>, IniError> {
        self.setting(key)?.as_ref().map(T::from_setting).transpose()
    }

    pub(super) fn setting(&self, key: &str) -> Result<Option<Setting>, IniError> {
        let found = self.0.iter().find_map(|section| section.setting(key).transpose());
        let found = found.transpose()?;
        if let Some(setting) = found.as_ref().filter(|it| has_quotes_or_comment(&it.value)) {
            self.warn(setting, "the quotes or the comment are part of the value, as in Swift");
        }
        Ok(found)
    }

    /// Every option of a daemon whose name starts with `prefix`. The rest of the name holds an
    /// account's, so its case counts. Those that Swift would read come last.
    pub(super) fn settings_under(&self, prefix: &str) -> Result<Vec<Setting>, IniError> {
        let mut settings = Vec::new();
        for FileSection { source, section, .. } in &self.0 {
            for key in section.keys().filter(|key| header::is_under(key.as_bytes(), prefix)) {
                let Some(setting) = section.get_exact(key)? else { continue };
                if !key.starts_with(prefix) {
                    warn_of_capitals(
                        source,
                        &setting,
                        &format!("{prefix}{}", &key[prefix.len()..]),
                    );
                }
                settings.push(setting);
            }
        }
        settings.sort_by_key(|setting| setting.key.starts_with(prefix));
        Ok(settings)
    }

    /// The warning names the setting's own file, so it matters not which file keeps it.
    fn warn(&self, setting: &Setting, text: impl Display) {
        self.0.iter().take(1).for_each(|first| first.source.warn(setting, &text));
    }
}

impl<'a> FileSection<'a> {
    fn new(source: &'a Source, section: &str, is_paste: bool) -> Self {
        let section = source.ini.section(section).unwrap_or(source.ini.defaults());
        Self { source, section, is_paste }
    }

    fn setting(self, key: &str) -> Result<Option<Setting>, IniError> {
        if !self.is_paste {
            return self.plain(self.section, key);
        }
        let defaults = self.source.ini.defaults();
        if defaults.keys().any(|written| written.eq_ignore_ascii_case(key)) {
            return match self.prefixed("set ", key)? {
                None => self.plain(defaults, key),
                found => Ok(found),
            };
        }
        if let Some(alias) = self.prefixed("get ", key)? {
            let unknown = || alias.invalid("the name of an option in [DEFAULT]");
            return defaults.get(&alias.value)?.ok_or_else(unknown).map(Some);
        }
        match self.plain(self.section, key)? {
            None => self.prefixed("set ", key),
            found => Ok(found),
        }
    }

    fn plain(self, section: Section<'_>, key: &str) -> Result<Option<Setting>, IniError> {
        let setting = section.get(key)?;
        // Swift ignores the whole of our own section.
        let is_ours = section.name() == OWN_SECTION;
        if let Some(setting) = setting.as_ref().filter(|it| it.key != key && !is_ours) {
            warn_of_capitals(self.source, setting, key);
        }
        Ok(setting)
    }

    fn prefixed(self, prefix: &str, key: &str) -> Result<Option<Setting>, IniError> {
        let written = self.section.keys().filter(|written| {
            written.split_at_checked(prefix.len()).is_some_and(|(start, rest)| {
                start.eq_ignore_ascii_case(prefix) && rest.trim().eq_ignore_ascii_case(key)
            })
        });
        match written.last() {
            Some(written) => self.plain(self.section, &written.to_ascii_lowercase()),
            None => Ok(None),
        }
    }
}

fn warn_of_capitals(source: &Source, setting: &Setting, spelling: &str) {
    let spelling = spelling.escape_debug();
    let text = "it is used here, but Swift ignores it for its capitals";
    source.warn(setting, format_args!("{text}; write it as {spelling}"));
}

/// A number would be refused for them, but a path or a name would silently be another.
fn has_quotes_or_comment(value: &str) -> bool {
    let starts_comment = |word: &str| word.starts_with(['#', ';']);
    value.starts_with(['"', '\'']) || value.split_whitespace().any(starts_comment)
}

/// A number, or zero if it is below that.
pub(super) struct AtLeastZero<T>(pub T);

impl<T: FromSetting + Default> FromSetting for AtLeastZero<T> {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        Ok(Self(if is_below_zero(setting) { T::default() } else { T::from_setting(setting)? }))
    }
}

/// Of a number or a percentage.
pub(super) fn is_below_zero(setting: &Setting) -> bool {
    let number = setting.value.trim_end_matches('%').trim().replace('_', "");
    number.parse().is_ok_and(|number: f64| number < 0.0)
}

/// A type that an option can have.
pub(super) trait FromSetting: Sized {
    fn from_setting(setting: &Setting) -> Result<Self, IniError>;
}

macro_rules! parsed {
    ($($type:ty => $expected:literal,)*) => {$(
        impl FromSetting for $type {
            fn from_setting(setting: &Setting) -> Result<Self, IniError> {
                setting.parse($expected)
            }
        }
    )*};
}

parsed! {
    NonZeroU16 => "a port number from 1 to 65535",
    usize => "a whole number, 0 or above",
    i32 => "a whole number",
    NonZeroUsize => "a whole number above 0",
}

impl FromSetting for Reserve {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        if is_below_zero(setting) {
            return Ok(Self::Bytes(0));
        }
        setting.parse("a number of bytes, or a percentage such as 1%")
    }
}

impl FromSetting for bool {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        setting.flag()
    }
}

impl FromSetting for f64 {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        const EXPECTED: &str = "a number, 0 or above";
        let number: f64 = setting.parse(EXPECTED)?;
        if number >= 0.0 { Ok(number) } else { Err(setting.invalid(EXPECTED)) }
    }
}

impl FromSetting for Duration {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        let seconds =
            f64::from_setting(setting).map_err(|_| setting.invalid("a number of seconds"));
        Ok(Self::from_secs_f64(seconds?.min(MAX_SECONDS)))
    }
}

/// An empty value is `None`.
impl<T: FromSetting> FromSetting for Option<T> {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        (!setting.value.is_empty()).then(|| T::from_setting(setting)).transpose()
    }
}

impl FromSetting for PathBuf {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        let path = setting.value.trim_start();
        if path.is_empty() || path.contains('\n') {
            return Err(setting.invalid("a path"));
        }
        Ok(path.into())
    }
}

impl FromSetting for String {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        Ok(setting.value.trim_start().into())
    }
}

impl FromSetting for Vec<String> {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        Ok(setting.list().map(str::to_owned).collect())
    }
}

impl FromSetting for IpAddr {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        let host = setting.value.trim_matches(['[', ']']);
        let address = (host, 0).to_socket_addrs().ok().and_then(|mut found| found.next());
        Ok(address.ok_or_else(|| setting.invalid("an address of this machine, or 0.0.0.0"))?.ip())
    }
}
