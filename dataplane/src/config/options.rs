//! Typed options of one section, with Swift's two orders of precedence.

use std::net::{IpAddr, ToSocketAddrs};
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use spinetail_client::Timeouts;
use spinetail_protocol::ini::{Ini, IniError, Section, Setting};
use spinetail_protocol::{Reserve, header};
use tracing::level_filters::LevelFilter;

/// Long enough to mean "never", and short enough to add to any time.
const MAX_SECONDS: f64 = 100.0 * 365.0 * 86_400.0;

#[derive(Clone, Copy)]
pub(super) struct Options<'a> {
    section: Section<'a>,
    /// Set for an app or filter, where `[DEFAULT]` beats the section.
    paste_defaults: Option<Section<'a>>,
}

impl<'a> Options<'a> {
    /// The section beats `[DEFAULT]`.
    pub(super) fn daemon(ini: &'a Ini, section: &str) -> Self {
        Self { section: ini.section(section).unwrap_or(ini.defaults()), paste_defaults: None }
    }

    /// `[DEFAULT]` beats the section, unless the section says `set option = value`.
    pub(super) fn paste(ini: &'a Ini, section: &str) -> Self {
        Self { paste_defaults: Some(ini.defaults()), ..Self::daemon(ini, section) }
    }

    pub(super) fn section_name(self) -> &'a str {
        self.section.name()
    }

    pub(super) fn or<T: FromSetting>(self, key: &str, default: T) -> Result<T, IniError> {
        Ok(self.get(key)?.unwrap_or(default))
    }

    pub(super) fn seconds(self, key: &str, default: f64) -> Result<Duration, IniError> {
        self.or(key, Duration::from_secs_f64(default))
    }

    /// A whole number above zero.
    pub(super) fn count(self, key: &str, default: usize) -> Result<usize, IniError> {
        Ok(self.get(key)?.map_or(default, NonZeroUsize::get))
    }

    /// `conn_timeout` and `node_timeout`, with their defaults in seconds.
    pub(super) fn timeouts(self, connect: f64, silence: f64) -> Result<Timeouts, IniError> {
        Ok(Timeouts {
            connect: self.seconds("conn_timeout", connect)?,
            silence: self.seconds("node_timeout", silence)?,
        })
    }

    /// A replicator's `interval`, which used to be called `run_pause`.
    pub(super) fn replication_interval(self) -> Result<Duration, IniError> {
        self.or("interval", self.seconds("run_pause", 30.0)?)
    }

    pub(super) fn required<T: FromSetting>(self, key: &str) -> Result<T, IniError> {
        let missing = || self.section.error(format_args!("{key} is missing; set it in [DEFAULT]"));
        self.get(key)?.ok_or_else(missing)
    }

    pub(super) fn get<T: FromSetting>(self, key: &str) -> Result<Option<T>, IniError> {
        self.setting(key)?.as_ref().map(T::from_setting).transpose()
    }

    pub(super) fn setting(self, key: &str) -> Result<Option<Setting>, IniError> {
        let Some(defaults) = self.paste_defaults else { return self.section.get(key) };
        if defaults.keys().any(|written| written.eq_ignore_ascii_case(key)) {
            return self
                .prefixed("set ", key)?
                .map_or_else(|| defaults.get(key), |it| Ok(Some(it)));
        }
        match self.prefixed("get ", key)? {
            Some(alias) => {
                let unknown = || alias.invalid("the name of an option in [DEFAULT]");
                defaults.get(&alias.value)?.ok_or_else(unknown).map(Some)
            }
            None => {
                self.section.get(key)?.map_or_else(|| self.prefixed("set ", key), |it| Ok(Some(it)))
            }
        }
    }

    /// Every option whose name starts with `prefix`, in any case.
    pub(super) fn settings_under(self, prefix: &str) -> Result<Vec<Setting>, IniError> {
        let keys = self.section.keys().filter(|key| header::is_under(key.as_bytes(), prefix));
        keys.filter_map(|key| self.setting(key).transpose()).collect()
    }

    fn prefixed(self, prefix: &str, key: &str) -> Result<Option<Setting>, IniError> {
        let written = self.section.keys().filter(|written| {
            written.split_at_checked(prefix.len()).is_some_and(|(start, rest)| {
                start.eq_ignore_ascii_case(prefix) && rest.trim().eq_ignore_ascii_case(key)
            })
        });
        written.last().map_or(Ok(None), |written| self.section.get(written))
    }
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
    Reserve => "a number of bytes, or a percentage such as 1%",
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

impl FromSetting for LevelFilter {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        match setting.value.to_ascii_uppercase().as_str() {
            "TRACE" => Ok(Self::TRACE),
            "DEBUG" | "NOTSET" => Ok(Self::DEBUG),
            "INFO" | "NOTICE" | "" => Ok(Self::INFO),
            "WARNING" | "WARN" => Ok(Self::WARN),
            "ERROR" | "CRITICAL" | "FATAL" => Ok(Self::ERROR),
            _ => Err(setting.invalid("DEBUG, INFO, WARNING or ERROR")),
        }
    }
}
