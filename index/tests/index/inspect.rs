use std::fs;
use std::path::Path;

use spinetail_index::{IndexError, Inspector, ObjectRow};
use spinetail_protocol::constraints::Tier;
use tempfile::TempDir;

use crate::device::*;

/// As a kill would leave it. An environment can't be open twice in one process.
fn files_of(device: &Device) -> TempDir {
    let copy = TempDir::new().expect("a directory");
    fs::create_dir(copy.path().join("listings")).expect("a directory");
    for file in FILES.map(|file| Path::new("listings").join(file)) {
        fs::copy(device.directory.path().join(&file), copy.path().join(&file)).expect("a copy");
    }
    copy
}

#[test]
fn the_log_is_laid_over_the_checkpoint_and_neither_is_changed() {
    let device = Device::with_container();
    device.merge(2, (0..2500).map(|number| (format!("{number:04}"), upload(2, 1))));
    let device = device.reopened();
    device.merge(4, [("0007", ObjectRow::tombstone(at(4))), ("brief", expiring(upload(4, 7), 50))]);
    device.post(5, &[("X-Container-Meta-Late", "yes")]).unwrap();
    let copy = files_of(&device);
    let read = || FILES.map(|file| fs::read(copy.path().join("listings").join(file)).unwrap());
    let before = read();
    let mut inspector = Inspector::open(copy.path(), Tier::Container).unwrap();
    for now in [49, 50] {
        let mut listings = Vec::new();
        let mut names = Vec::new();
        let keep = |listing| {
            listings.push(listing);
            Ok::<_, IndexError>(())
        };
        inspector.listings(at(now), keep).unwrap();
        assert_eq!((listings.len(), &*listings[0].container), (1, "c"));
        assert_eq!(listings[0].summary, device.summary(container("c"), now));
        let keep = |row: spinetail_index::FeedEntry| {
            names.push(row.name);
            Ok::<_, IndexError>(())
        };
        inspector.rows(&listings[0], keep).unwrap();
        assert_eq!((names.len(), names[2498..].join(" ")), (2501, "2499 0007 brief".into()));
    }
    assert!(read() == before && fs::read_dir(copy.path().join("listings")).unwrap().count() == 2);
}
