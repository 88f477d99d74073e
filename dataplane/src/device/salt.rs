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
use spinetail_protocol::{HashSalt, NameHash, ObjectName};
use spinetail_ring::{Policy, SwiftConf};
use spinetail_store::{QuarantineListing, sample_object_names};

/// From each policy, index and directory of databases.
const NAMES_PER_SOURCE: usize = 32;
/// This many names that fit, with none that doesn't, end the search. So a sound device costs only
/// a few dozen seeks.
const CONVINCING_NAMES: usize = 4;

/// The hash that something is stored under, and its name without the leading slash.
type StoredName = (NameHash, String);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SaltFit {
    /// The device has no name that can be read.
    Unknown,
    Fits,
    /// Its only name does not fit, which damage could explain as well.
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
            sample.add(salt, || Databases::new(device, tier).sample_names());
            sample.add(salt, || listing_names(device, tier));
        }
        // A node that once ran with a wrong salt has the objects of the right one in quarantine.
        for policy in swift.policies.iter() {
            if matches!(sample.fit(), SaltFit::Doubtful | SaltFit::Foreign) {
                let names = quarantined_names(device, policy).take(NAMES_PER_SOURCE);
                sample.fitting.extend(names.filter(|it| fits(salt, it)).map(|(hash, _)| hash));
            }
        }
        sample
    }

    fn add<I: IntoIterator<Item = StoredName>>(&mut self, salt: &HashSalt, read: impl Fn() -> I) {
        if self.is_convincing() {
            return;
        }
        for name in read().into_iter().take(NAMES_PER_SOURCE) {
            if fits(salt, &name) {
                self.fitting.insert(name.0);
            } else {
                self.foreign.insert(name.0);
                self.fits_without_quotes |= fits(&without_quotes(salt), &name);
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
            (0, 1) => SaltFit::Doubtful,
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

fn fits(salt: &HashSalt, (hash, name): &StoredName) -> bool {
    salt.hash(&[name]) == *hash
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

fn of_object((hash, name): (NameHash, ObjectName)) -> StoredName {
    (hash, name.as_str()[1..].into())
}

fn listing_names(device: &Path, tier: Tier) -> Vec<StoredName> {
    Inspector::open(device, tier).and_then(|mut it| it.names(NAMES_PER_SOURCE)).unwrap_or_default()
}

fn quarantined_names(device: &Path, policy: &Policy) -> impl Iterator<Item = StoredName> {
    let listing = QuarantineListing::read(device, policy).into_iter();
    let objects = listing.flat_map(|listing| listing.into_objects(None)).take(NAMES_PER_SOURCE);
    objects.flatten().filter_map(|it| Some(of_object((it.hash, it.name()?))))
}

#[cfg(test)]
mod tests {
    use super::SaltFit::*;
    use super::*;

    fn salt(suffix: &str) -> HashSalt {
        HashSalt { prefix: Vec::new(), suffix: suffix.into() }
    }

    /// Of a device with `foreign` names of the salt `other`, and then `fitting` ones of `ours`.
    fn sample(ours: &str, foreign: usize, fitting: usize) -> SaltSample {
        let name = |number: usize| {
            let name = format!("a/c/{number}");
            (salt(if number < foreign { "other" } else { ours }).hash(&[&name]), name)
        };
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
