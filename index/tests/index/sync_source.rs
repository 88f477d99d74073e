//! The containers that container sync visits, and their progress.

use spinetail_index::{Address, ContainerPut, SyncProgress, SyncSource};
use spinetail_protocol::header::SYNC_TO;

use crate::device::*;

fn synced(device: &Device) -> Vec<Address> {
    let mut all = Vec::new();
    let mut cursor = Some(0);
    while let Some(from) = cursor {
        let page;
        (page, cursor) = ask(device.index.synced_containers(from, at(9))).expect("a page");
        all.extend(page);
    }
    all
}

fn source(device: &Device) -> SyncSource {
    ask(device.index.sync_source(container("c"), at(9))).expect("an answer").expect("a target")
}

#[test]
fn only_containers_with_a_target_are_found() {
    let device = Device::with_container();
    let others = Vec::from_iter((0..300).map(|number| number.to_string()));
    for name in &others {
        let listing = new_listing(name, 1, 0);
        let metadata = metadata(&[(SYNC_TO, "there")]);
        let put = ContainerPut { listing, policy_is_explicit: false, metadata };
        ask(device.index.put_container(container(name), put, at(1))).unwrap();
    }
    let others = Vec::from_iter(others.iter().map(|name| container(name)));
    assert_eq!(synced(&device), others);
    device.post(2, &[(SYNC_TO, "there")]).unwrap();
    assert_eq!(synced(&device)[0], container("c"));
    device.delete(3).unwrap();
    assert_eq!(synced(&device), others);
}

#[test]
fn progress_lasts_until_the_target_changes() {
    let device = Device::with_container();
    device.post(2, &[(SYNC_TO, "there")]).unwrap();
    let mut begun = source(&device);
    begun.progress = SyncProgress { shared: 9, covered: 8, failed: vec![1..2, 4..6], retried: 1 };
    assert_eq!(ask(device.index.save_sync_progress(&begun, at(2))), Ok(true));
    device.post(3, &[(SYNC_TO, "there"), ("X-Container-Sync-Key", "new")]).unwrap();
    assert_eq!(source(&device.after_crash()).progress, begun.progress);

    device.post(4, &[(SYNC_TO, "elsewhere")]).unwrap();
    device.post(5, &[(SYNC_TO, "there")]).unwrap();
    assert_eq!(ask(device.index.save_sync_progress(&begun, at(5))), Ok(false));
    assert_eq!(source(&device).progress, SyncProgress::default());
}
