//! One server's configuration, laid out as paste.deploy has it: a pipeline of filters that ends
//! in an app, beside a section for each daemon.

use std::collections::HashSet;
use std::path::Path;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::ini::{Ini, IniError, Section};

use super::options::Options;
use super::source::{self, PATH_ADVICE, Source};

/// The roles of a tier's daemons, whose sections are named as in `[object-auditor]`.
pub(super) fn daemons(tier: Tier) -> &'static [&'static str] {
    match tier {
        Tier::Account => &["auditor", "reaper", "replicator", "zones"],
        Tier::Container => &[
            "auditor",
            "collector",
            "reconciler",
            "replicator",
            "sharder",
            "sync",
            "updater",
            "zones",
        ],
        Tier::Object => &["auditor", "expirer", "reconstructor", "replicator", "updater"],
    }
}

pub(super) struct ConfFile {
    pub source: Source,
    pub tier: Tier,
    /// The name of the server's section. `None` in a file that is only for daemons.
    app: Option<String>,
    /// Section names.
    filters: Vec<String>,
}

impl ConfFile {
    pub(super) fn load(path: &Path) -> Result<Self, IniError> {
        if source::parts(path)?.is_empty() {
            let problem = format!("the directory holds no .conf file; {PATH_ADVICE}");
            return Err(IniError::new(path.display(), problem));
        }
        let source = Source::read(path)?;
        if let Some(tier) = tier_of_daemons_alone(&source) {
            return Ok(Self { source, tier, app: None, filters: Vec::new() });
        }
        let (filters, app) = pipeline(path, &source.ini)?;
        let tier = tier(app)?;
        let filters = filters.iter().map(|filter| filter.name().into()).collect();
        Ok(Self { tier, app: Some(app.name().into()), filters, source })
    }

    pub(super) fn path(&self) -> &Path {
        &self.source.path
    }

    pub(super) fn has_server(&self) -> bool {
        self.app.is_some()
    }

    pub(super) fn app_section(&self) -> Option<&str> {
        self.app.as_deref()
    }

    /// The server's own options. Without a server, those of `[DEFAULT]`.
    pub(super) fn app(&self) -> Options<'_> {
        Options::paste(&self.source, self.app_section().unwrap_or_default())
    }

    /// The section of one of Swift's middlewares, if the pipeline has it.
    pub(super) fn filter_section(&self, middleware: &str) -> Option<&str> {
        let mut sections = self.filters.iter().filter_map(|name| self.source.ini.section(name));
        sections.find(|&section| runs(section, middleware, middleware)).map(Section::name)
    }

    /// The options of that middleware, or else the server's.
    pub(super) fn filter_or_app(&self, middleware: &str) -> Options<'_> {
        self.filter_section(middleware)
            .map_or_else(|| self.app(), |section| Options::paste(&self.source, section))
    }

    /// The options of a section such as `[object-updater]`, which need not exist.
    pub(super) fn daemon(&self, section: &str) -> Options<'_> {
        Options::daemon(&self.source, section)
    }

    /// `[DEFAULT]`, and then the others.
    pub(super) fn sections(&self) -> impl Iterator<Item = Section<'_>> {
        [self.source.ini.defaults()].into_iter().chain(self.source.ini.sections())
    }

    /// Whether the pipeline has the filter of that section.
    pub(super) fn has_filter(&self, section: &str) -> bool {
        self.filters.iter().any(|name| name == section)
    }

    /// Refuses a misspelt option. Swift's sections can't be checked, as they hold Swift's too.
    pub(super) fn check_known(&self, section: &str, known: &[&str]) -> Result<(), IniError> {
        let Some(section) = self.source.ini.section(section) else { return Ok(()) };
        let allowed = self.source.ini.defaults().keys().chain(known.iter().copied());
        let allowed: HashSet<_> = allowed.map(str::to_ascii_lowercase).collect();
        match section.keys().find(|key| !allowed.contains(&key.to_ascii_lowercase())) {
            None => Ok(()),
            Some(key) => Err(section
                .error(format_args!("no option is called {key:?}; use {}", known.join(", ")))),
        }
    }
}

/// A daemon needs no pipeline, but for the proxy that the expirer and the reconciler embed.
fn tier_of_daemons_alone(source: &Source) -> Option<Tier> {
    let is_paste = |section: Section<'_>| {
        ["pipeline", "app"].iter().any(|kind| section.name().starts_with(kind))
    };
    let embeds_proxy = pipeline(&source.path, &source.ini)
        .is_ok_and(|(_, app)| runs(app, "proxy", "proxy.server"));
    if source.ini.sections().any(is_paste) && !embeds_proxy {
        return None;
    }
    let has_daemon = |tier: &Tier| {
        daemons(*tier).iter().any(|role| source.has_section(&format!("{}-{role}", tier.name())))
    };
    let mut tiers = Tier::ALL.into_iter().filter(has_daemon);
    tiers.next().filter(|_| tiers.next().is_none())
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
        let missing =
            || IniError::new(path.display(), format!("no [pipeline:main]; {PATH_ADVICE}"));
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
