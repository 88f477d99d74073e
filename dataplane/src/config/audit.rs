//! `[object-auditor]` and `[object-expirer]`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use spinetail_auditor::Delays;
use spinetail_protocol::constraints::Tier;

use super::file::{self, ConfFile};
use super::options::{FromSetting, Options};
use super::{ConfigError, SWIFT_DIR};

#[derive(Clone, Debug)]
pub(crate) struct AuditConfig {
    pub scrub_interval: Duration,
    /// For each device. Zero is no limit.
    pub files_per_second: f64,
    pub bytes_per_second: f64,
    /// The pause between passes over the queue of Swift's expirer.
    pub queue_interval: Duration,
    pub delays: Delays,
    /// The stock expirer's own files, whose delays count too.
    pub delay_files: BTreeSet<PathBuf>,
}

impl AuditConfig {
    pub(super) fn read(file: &ConfFile) -> Result<Self, ConfigError> {
        let (auditor, expirer) = (file.daemon("object-auditor"), file.daemon("object-expirer"));
        let delay_files = expirer_files(file)?;
        let own_files =
            delay_files.iter().map(|it| file::read(it)).collect::<Result<Vec<_>, _>>()?;
        let sections =
            own_files.iter().map(|ini| Options::daemon(ini, "object-expirer")).chain([expirer]);
        let settings = sections
            .map(|section| section.settings_under(Delays::OPTION_PREFIX))
            .collect::<Result<Vec<_>, _>>()?;
        let mut delays = Delays::default();
        for setting in settings.into_iter().flatten() {
            if !delays.insert(
                &setting.key[Delays::OPTION_PREFIX.len()..],
                Duration::from_setting(&setting)?,
            ) {
                return Err(setting.error(
                    "write it as delay_reaping_<account> or delay_reaping_<account>/<container>",
                ));
            }
        }
        Ok(Self {
            scrub_interval: auditor.seconds("interval", 30.0)?,
            files_per_second: auditor.or("files_per_second", 20.0)?,
            bytes_per_second: auditor.or("bytes_per_second", 10e6)?,
            queue_interval: expirer.seconds("interval", 300.0)?,
            delays,
            delay_files,
        })
    }
}

/// A stock expirer may have had a file of its own. Missing its delays would destroy objects early.
fn expirer_files(file: &ConfFile) -> Result<BTreeSet<PathBuf>, ConfigError> {
    let swift_dir: PathBuf = file.app().or("swift_dir", SWIFT_DIR.into())?;
    let names = ["object-expirer.conf", "object-expirer.conf.d"];
    let paths =
        names.into_iter().flat_map(|name| [file.path.with_file_name(name), swift_dir.join(name)]);
    Ok(paths
        .filter(|_| file.tier == Tier::Object)
        .filter_map(|it| it.canonicalize().ok())
        .collect())
}
