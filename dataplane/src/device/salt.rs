//! Whether the hash salt in `swift.conf` is the one that the devices were written with.
//!
//! Under another salt every name has another hash, so requests find nothing and the scrub takes
//! every object for misplaced. The stored names themselves are the evidence, so this needs no
//! record of ours, and works on the disks of stock Swift too.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use spinetail_index::Inspector;
use spinetail_migrate::Databases;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{HashSalt, NameHash, Timestamp};
use spinetail_ring::{Policy, SwiftConf};
use spinetail_store::{QuarantineListing, SampledName, sample_object_names};

/// From each policy, index and directory of databases.
const NAMES_PER_SOURCE: usize = 32;
/// This many names that fit, with none that doesn't, end the search. So a sound device costs only
/// a few dozen seeks.
const CONVINCING_NAMES: usize = 4;

struct StoredName {
    /// What it is stored under.
    hash: NameHash,
    /// Without the leading slash.
    name: String,
    /// Known only for objects.
    written: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SaltFit {
    /// The device has no name that can be read.
    Unknown,
    Fits,
    /// Its only name does not fit, or all are in quarantine. Damage could explain that as well.
    Doubtful,
    Foreign,
}

/// What a node's devices share.
#[derive(Default)]
pub(super) struct SaltCheck {
    is_disabled: bool,
    /// Set once any device has fitted the salt.
    is_confirmed: AtomicBool,
}

impl SaltCheck {
    pub(super) fn disabled() -> Self {
        Self { is_disabled: true, ..Self::default() }
    }

    /// It changes nothing on the device. This blocks.
    pub(super) fn sample(&self, device: &Path, swift: &SwiftConf) -> SaltSample {
        if self.is_disabled {
            return SaltSample::default();
        }
        let sample = SaltSample::take(device, swift);
        self.is_confirmed.fetch_or(sample.fit() == SaltFit::Fits, SeqCst);
        sample
    }

    pub(super) fn refuses(&self, sample: &SaltSample) -> bool {
        match sample.fit() {
            SaltFit::Unknown | SaltFit::Fits => false,
            SaltFit::Doubtful => !self.is_confirmed.load(SeqCst),
            SaltFit::Foreign => true,
        }
    }
}

/// Some of one device's names, tried with the salt.
#[derive(Default)]
pub(crate) struct SaltSample {
    fitting: BTreeSet<NameHash>,
    foreign: BTreeSet<NameHash>,
    oldest_foreign: Option<Timestamp>,
    is_all_quarantined: bool,
    fits_without_quotes: bool,
}

impl SaltSample {
    fn take(device: &Path, swift: &SwiftConf) -> Self {
        let mut sample = Self::default();
        let salt = &swift.salt;
        for policy in swift.policies.iter() {
            sample.add(salt, || sample_object_names(device, policy).map(of_object));
        }
        for tier in [Tier::Container, Tier::Account] {
            sample.add(salt, || Databases::new(device, tier).sample_names().map(of_listing));
            sample.add(salt, || listing_names(device, tier).into_iter().map(of_listing));
        }
        if sample.fit() != SaltFit::Fits {
            let names = swift.policies.iter().flat_map(|policy| quarantined_names(device, policy));
            sample.add_quarantined(salt, names.collect());
        }
        sample
    }

    /// A node that once ran with a wrong salt may have objects of either salt in quarantine. The
    /// right salt came first, so only an object that is older than all foreign ones speaks for it.
    fn add_quarantined(&mut self, salt: &HashSalt, names: Vec<StoredName>) {
        let (fitting, foreign): (Vec<_>, Vec<_>) = names.into_iter().partition(|it| fits(salt, it));
        let has_other_names = self.fit() != SaltFit::Unknown;
        let oldest_foreign =
            self.oldest_foreign.or_else(|| foreign.iter().filter_map(|it| it.written).min());
        let is_older = |it: &&StoredName| oldest_foreign.is_none() || it.written < oldest_foreign;
        let mut older = fitting.iter().filter(is_older);
        if has_other_names {
            self.fitting.extend(older.map(|it| it.hash));
        } else if older.next().is_none() {
            self.is_all_quarantined = true;
            foreign.iter().for_each(|name| self.add_foreign(salt, name));
        }
    }

    fn add_foreign(&mut self, salt: &HashSalt, name: &StoredName) {
        self.foreign.insert(name.hash);
        self.oldest_foreign = self.oldest_foreign.into_iter().chain(name.written).min();
        self.fits_without_quotes |= fits(&without_quotes(salt), name);
    }

    fn add<I: IntoIterator<Item = StoredName>>(&mut self, salt: &HashSalt, read: impl Fn() -> I) {
        if self.is_convincing() {
            return;
        }
        for name in read().into_iter().take(NAMES_PER_SOURCE) {
            if fits(salt, &name) {
                self.fitting.insert(name.hash);
            } else {
                self.add_foreign(salt, &name);
            }
            if self.is_convincing() {
                return;
            }
        }
    }

    fn is_convincing(&self) -> bool {
        self.fitting.len() >= CONVINCING_NAMES && self.foreign.is_empty()
    }

    /// No name fits a salt by chance, so those that do weigh more than those that don't.
    pub(crate) fn fit(&self) -> SaltFit {
        match (self.fitting.len(), self.foreign.len()) {
            (0, 0) => SaltFit::Unknown,
            (0, foreign) if foreign == 1 || self.is_all_quarantined => SaltFit::Doubtful,
            (fitting, foreign) if foreign > 2 * fitting => SaltFit::Foreign,
            _ => SaltFit::Fits,
        }
    }

    /// What is wrong with `device`, for a sample that does not fit.
    pub(crate) fn describe(&self, device: &Path) -> String {
        let foreign = self.foreign.len();
        let all = self.foreign.len() + self.fitting.len();
        let hint = if self.fits_without_quotes {
            " (they would fit without the quotes or the comment, which count as part of the salt)"
        } else {
            ""
        };
        format!(
            "{foreign} of {all} names tried on {device:?} are stored under hashes of another \
             salt{hint}"
        )
    }
}

/// Whether the salt is wrong, and not just some devices from elsewhere.
pub(crate) fn is_salt_wrong(devices: &[SaltFit]) -> bool {
    let count = |wanted| devices.iter().filter(|&&fit| fit == wanted).count();
    match count(SaltFit::Fits) {
        0 => count(SaltFit::Foreign) + count(SaltFit::Doubtful) > 0,
        fitting => count(SaltFit::Foreign) > fitting,
    }
}

fn fits(salt: &HashSalt, stored: &StoredName) -> bool {
    salt.hash(&[&stored.name]) == stored.hash
}

/// The salt that was probably meant, if quotes or a comment slipped into `swift.conf`.
fn without_quotes(salt: &HashSalt) -> HashSalt {
    let strip = |written: &[u8]| {
        let comment = written.windows(2).position(|pair| pair == b" #" || pair == b" ;");
        match written[..comment.unwrap_or(written.len())].trim_ascii() {
            [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner.to_vec(),
            bare => bare.to_vec(),
        }
    };
    HashSalt { prefix: strip(&salt.prefix), suffix: strip(&salt.suffix) }
}

fn of_object(object: SampledName) -> StoredName {
    let name = object.name.as_str()[1..].into();
    StoredName { hash: object.hash, name, written: Some(object.timestamp) }
}

fn of_listing((hash, name): (NameHash, String)) -> StoredName {
    StoredName { hash, name, written: None }
}

fn listing_names(device: &Path, tier: Tier) -> Vec<(NameHash, String)> {
    Inspector::open(device, tier).and_then(|mut it| it.names(NAMES_PER_SOURCE)).unwrap_or_default()
}

fn quarantined_names(device: &Path, policy: &Policy) -> impl Iterator<Item = StoredName> {
    let listing = QuarantineListing::read(device, policy).into_iter();
    let objects = listing.flat_map(|listing| listing.into_objects(None)).take(NAMES_PER_SOURCE);
    objects.flatten().filter_map(|it| {
        let timestamp = it.current_versions(&[]).first()?.timestamp;
        Some(of_object(SampledName { hash: it.hash, name: it.name()?, timestamp }))
    })
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::SaltFit::*;
    use super::*;

    fn salt(suffix: &str) -> HashSalt {
        HashSalt { prefix: Vec::new(), suffix: suffix.into() }
    }

    /// An object that was written under the salt `suffix`, `number` seconds after the epoch.
    fn object(suffix: &str, number: usize) -> StoredName {
        let name = format!("a/c/{number}");
        let written = Some(Timestamp::from_secs(number as u64));
        StoredName { hash: salt(suffix).hash(&[&name]), name, written }
    }

    /// Of a device with `foreign` names of the salt `other`, and then `fitting` ones of `ours`.
    fn sample(ours: &str, foreign: usize, fitting: usize) -> SaltSample {
        let name = |number: usize| object(if number < foreign { "other" } else { ours }, number);
        let mut sample = SaltSample::default();
        sample.add(&salt(ours), || (0..foreign + fitting).map(name));
        sample
    }

    #[test]
    fn a_device_is_foreign_if_over_two_thirds_of_its_names_are() {
        let cases = [(0, 0), (1, 0), (2, 0), (1, 1), (20, 10), (21, 10), (0, 1)];
        let fits = cases.map(|(foreign, fitting)| sample("ours", foreign, fitting).fit());
        assert_eq!(fits, [Unknown, Doubtful, Foreign, Fits, Fits, Foreign, Fits]);
    }

    /// How the right and the wrong salt fit a node that wrote objects 20 to 39 under the wrong one.
    fn fits_after_mistake(in_service: Range<usize>, quarantined: Range<usize>) -> [SaltFit; 2] {
        let name =
            |number| object(if (20..40).contains(&number) { "wrong" } else { "right" }, number);
        ["right", "wrong"].map(|suffix| {
            let mut sample = SaltSample::default();
            sample.add(&salt(suffix), || in_service.clone().map(name));
            if sample.fit() != Fits {
                sample.add_quarantined(&salt(suffix), quarantined.clone().map(name).collect());
            }
            sample.fit()
        })
    }

    #[test]
    fn the_quarantine_speaks_only_for_the_salt_that_came_first() {
        assert_eq!(fits_after_mistake(20..40, 0..20)[0], Fits);
        assert_eq!(fits_after_mistake(0..20, 20..40), [Fits, Foreign]);
    }

    #[test]
    fn a_device_with_everything_in_quarantine_casts_doubt_on_another_salt() {
        assert_eq!(fits_after_mistake(0..0, 0..20), [Unknown, Doubtful]);
        assert_eq!(fits_after_mistake(0..0, 0..40), [Unknown, Doubtful]);
        assert_eq!(fits_after_mistake(0..0, 0..0), [Unknown, Unknown]);
    }

    #[test]
    fn the_search_is_bounded() {
        assert_eq!(sample("ours", 0, 1000).fitting.len(), CONVINCING_NAMES);
        assert_eq!(sample("ours", 1000, 0).foreign.len(), NAMES_PER_SOURCE);
    }

    #[test]
    fn quotes_and_comments_are_named_only_where_they_are_the_cause() {
        let mistakes = ["\"other\"", "'other' # old", "other ; old", "\"ours\""];
        assert_eq!(
            mistakes.map(|it| sample(it, 1, 0).fits_without_quotes),
            [true, true, true, false]
        );
    }

    #[test]
    fn the_salt_is_blamed_unless_as_many_devices_fit_it() {
        assert!(is_salt_wrong(&[Doubtful, Unknown]) && is_salt_wrong(&[Foreign, Foreign, Fits]));
        assert!(!is_salt_wrong(&[Foreign, Fits]) && !is_salt_wrong(&[Doubtful, Doubtful, Fits]));
        assert!(!is_salt_wrong(&[Unknown]) && !is_salt_wrong(&[]));
    }
}
