//! One server's configuration, laid out as paste.deploy has it: a pipeline of filters that ends
//! in an app, beside a section for each daemon.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::{Dialect, Ini, IniError, Section};
use spinetail_ring::read_conf_file;

use super::options::Options;

const MEND_PATH: &str = "name an object-, container- or account-server.conf, or its conf.d";

pub(super) struct ConfFile {
    pub path: PathBuf,
    pub tier: Tier,
    ini: Ini,
    /// Section names.
    app: String,
    filters: Vec<String>,
}

impl ConfFile {
    pub(super) fn load(path: &Path) -> Result<Self, IniError> {
        let ini = read(path)?;
        let (filters, app) = pipeline(path, &ini)?;
        let tier = tier(app)?;
        let filters = filters.iter().map(|filter| filter.name().into()).collect();
        Ok(Self { path: path.into(), tier, app: app.name().into(), filters, ini })
    }

    /// The server's own options.
    pub(super) fn app(&self) -> Options<'_> {
        Options::paste(&self.ini, &self.app)
    }

    /// The options of one of Swift's middlewares, if the pipeline has it.
    pub(super) fn filter(&self, middleware: &str) -> Option<Options<'_>> {
        let mut sections = self.filters.iter().filter_map(|name| self.ini.section(name));
        let section = sections.find(|&section| runs(section, middleware, middleware))?;
        Some(Options::paste(&self.ini, section.name()))
    }

    /// The options of a section such as `[object-updater]`, which need not exist.
    pub(super) fn daemon(&self, section: &str) -> Options<'_> {
        Options::daemon(&self.ini, section)
    }

    /// The same for this server's own daemon of that `role`, such as `updater`.
    pub(super) fn own_daemon(&self, role: &str) -> Options<'_> {
        self.daemon(&format!("{}-{role}", self.tier.name()))
    }

    /// `[DEFAULT]`, and then the others.
    pub(super) fn sections(&self) -> impl Iterator<Item = Section<'_>> {
        [self.ini.defaults()].into_iter().chain(self.ini.sections())
    }

    /// Whether the pipeline has the filter of that section.
    pub(super) fn has_filter(&self, section: &str) -> bool {
        self.filters.iter().any(|name| name == section)
    }

    /// Refuses a misspelt option. Swift's sections can't be checked, as they hold Swift's too.
    pub(super) fn check_known(&self, section: &str, known: &[&str]) -> Result<(), IniError> {
        let Some(section) = self.ini.section(section) else { return Ok(()) };
        let allowed = self.ini.defaults().keys().chain(known.iter().copied());
        let allowed: HashSet<_> = allowed.map(str::to_ascii_lowercase).collect();
        match section.keys().find(|key| !allowed.contains(&key.to_ascii_lowercase())) {
            None => Ok(()),
            Some(key) => Err(section
                .error(format_args!("no option is called {key:?}; use {}", known.join(", ")))),
        }
    }
}

pub(super) fn read(path: &Path) -> Result<Ini, IniError> {
    let unreadable = |error| IniError::new(path.display(), format_args!("{error}; {MEND_PATH}"));
    let absolute = std::path::absolute(path).map_err(unreadable)?;
    let (here, files) = if path.is_dir() {
        (absolute.as_path(), snippets(path).map_err(unreadable)?)
    } else {
        (absolute.parent().unwrap_or(&absolute), vec![path.into()])
    };
    let mut ini = Ini::new(Dialect::Server);
    ini.define("here", &here.to_string_lossy().replace('%', "%%"));
    ini.define("__file__", &absolute.to_string_lossy().replace('%', "%%"));
    for file in files {
        ini.read(&file.to_string_lossy(), &read_conf_file(&file, MEND_PATH)?)?;
    }
    Ok(ini)
}

/// The files of a `conf.d` directory, in the order that they override one another.
fn snippets(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(directory)? {
        names.push(entry?.file_name());
    }
    names.retain(|name| name.as_encoded_bytes().ends_with(b".conf"));
    names.retain(|name| !name.as_encoded_bytes().starts_with(b"."));
    names.sort();
    if names.is_empty() {
        return Err(io::Error::other("the directory holds no .conf file"));
    }
    Ok(names.iter().map(|name| directory.join(name)).collect())
}

/// The section `[kind:name]`.
fn find<'a>(ini: &'a Ini, kinds: &[&str], name: &str) -> Option<Section<'a>> {
    ini.sections().find(|section| {
        let (kind, label) = section.name().split_once(':').unwrap_or((section.name(), "main"));
        kinds.contains(&kind) && label.trim() == name
    })
}

fn pipeline<'a>(path: &Path, ini: &'a Ini) -> Result<(Vec<Section<'a>>, Section<'a>), IniError> {
    const APP: &[&str] = &["app", "application"];
    let Some(section) = find(ini, &["pipeline"], "main") else {
        let missing = || IniError::new(path.display(), format!("no [pipeline:main]; {MEND_PATH}"));
        return Ok((Vec::new(), find(ini, APP, "main").ok_or_else(missing)?));
    };
    let empty = || section.error("no pipeline; add one, such as `pipeline = object-server`");
    let setting = section.get("pipeline")?.ok_or_else(empty)?;
    let mut names = setting.value.split_whitespace();
    let last = names.next_back().ok_or_else(empty)?;
    let app = find(ini, APP, last).ok_or_else(|| {
        setting.error(format_args!("it ends in {last:?}, which has no [app:...] section; add one"))
    })?;
    Ok((names.filter_map(|name| find(ini, &["filter"], name)).collect(), app))
}

/// Whether the section loads Swift's entry point of that name, or the Python module behind it.
fn runs(section: Section<'_>, entry_point: &str, module: &str) -> bool {
    let keys = ["use", "paste.app_factory", "paste.filter_factory"];
    keys.iter().filter_map(|key| section.get(key).ok()?).any(|setting| {
        let target = setting.value.to_ascii_lowercase();
        target.strip_prefix("egg:swift#") == Some(entry_point)
            || target.contains("swift.") && target.contains(&format!(".{module}:"))
    })
}

fn tier(app: Section<'_>) -> Result<Tier, IniError> {
    const EXPECTED: &str = "egg:swift#object, egg:swift#container or egg:swift#account";
    let module = |tier| match tier {
        Tier::Account => "account.server",
        Tier::Container => "container.server",
        Tier::Object => "obj.server",
    };
    match Tier::ALL.into_iter().find(|&tier| runs(app, tier.name(), module(tier))) {
        Some(tier) => Ok(tier),
        None => Err(match app.get("use")? {
            Some(setting) => setting.invalid(EXPECTED),
            None => app.error(format_args!("`use` is missing; set it to {EXPECTED}")),
        }),
    }
}
