//! A core writes large payloads to the volume by itself, on its ring, and then sends the log only
//! their labels. The payloads that become ready in one round share one write.
//!
//! This only saves work. If there is no space, or the write fails, the payload goes to the log with
//! its label, and the log reports whatever is wrong.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use spinetail_runtime::{Receiver, Sender, disk, is_in_background, oneshot, yield_now};

use super::change::Location;
use super::layout::{Layout, lay_out};
use super::payload::{Payload, payload_bytes};
use super::space::{AreaSize, PayloadArea, VolumeSpace};
use super::volume_store::VolumeStore;
use crate::error::{IoContext, StoreError};

/// Smaller content is copied to the log's batch, since aligning it would waste over an eighth.
pub(super) const MIN_APART_BYTES: u64 = 64 << 10;
/// A write of this size keeps a device busy, and is gathered no further.
const MAX_GATHERED_BYTES: u64 = 2 << 20;

/// A payload that is in its volume, but is not synced yet.
pub(super) struct WrittenPayload {
    pub(super) location: Location,
    _area: Arc<PayloadArea>,
}

/// The payloads of one write. All but the first wait for its outcome.
struct Gathering {
    payloads: Vec<Payload>,
    bytes: u64,
    waiting: Vec<Sender<WrittenPayload>>,
}

/// One core's writer for one log. It refers to the write that is being gathered, which belongs to
/// the request that began it.
#[derive(Default)]
pub(super) struct PayloadWriter(RefCell<Weak<RefCell<Gathering>>>);

impl PayloadWriter {
    pub(super) async fn write(
        &self,
        store: &Arc<VolumeStore>,
        payload: Payload,
    ) -> Option<WrittenPayload> {
        let bytes = payload_bytes(&payload);
        // Requests must not wait for a job to get its turn.
        if is_in_background() || bytes > MAX_GATHERED_BYTES / 2 {
            return write_all(store, &[payload]).await?.next();
        }
        let gathering = self.0.borrow().upgrade();
        match gathering.filter(|it| it.borrow().bytes + bytes <= MAX_GATHERED_BYTES) {
            Some(gathering) => join(gathering, payload, bytes).await.ok(),
            None => self.gather_and_write(store, payload, bytes).await,
        }
    }

    async fn gather_and_write(
        &self,
        store: &Arc<VolumeStore>,
        payload: Payload,
        bytes: u64,
    ) -> Option<WrittenPayload> {
        let gathering = Gathering { payloads: vec![payload], bytes, waiting: Vec::new() };
        let gathering = Rc::new(RefCell::new(gathering));
        self.0.replace(Rc::downgrade(&gathering));
        yield_now().await;
        let Gathering { payloads, waiting, .. } = Rc::into_inner(gathering)?.into_inner();
        let mut written = write_all(store, &payloads).await?;
        let own = written.next();
        for (sender, written) in waiting.into_iter().zip(written) {
            // That request may have been given up.
            let _ = sender.send(written);
        }
        own
    }
}

fn join(
    gathering: Rc<RefCell<Gathering>>,
    payload: Payload,
    bytes: u64,
) -> Receiver<WrittenPayload> {
    let (sender, receiver) = oneshot();
    let mut gathering = gathering.borrow_mut();
    gathering.payloads.push(payload);
    gathering.bytes += bytes;
    gathering.waiting.push(sender);
    receiver
}

async fn write_all(
    store: &Arc<VolumeStore>,
    payloads: &[Payload],
) -> Option<impl Iterator<Item = WrittenPayload> + use<>> {
    let (layout, area) = reserve(store, payloads).await?;
    let space = &area.space;
    let written = disk::write_gathered(&space.file, area.start, layout.pieces).await;
    match written.doing("write", &space.path) {
        Ok(()) => {}
        Err(StoreError::NoSpace) => return None,
        Err(error) => {
            tracing::warn!("{error}");
            return None;
        }
    }
    let area = Arc::new(area);
    Some(layout.offsets.into_iter().map(move |offset| WrittenPayload {
        location: Location { volume: area.space.number, offset: area.start + offset },
        _area: area.clone(),
    }))
}

async fn reserve(store: &Arc<VolumeStore>, payloads: &[Payload]) -> Option<(Layout, PayloadArea)> {
    store.device_io.check_health().ok()?;
    let space = match store.payload_space.load_full() {
        Some(space) => space,
        None => store.run(|store| store.begin_payloads()).await.ok()?,
    };
    let layout = lay_out(payloads, space.alignment);
    let payload_bytes = payloads.iter().map(payload_bytes).sum();
    let size = AreaSize { bytes: layout.bytes, payload_bytes };
    // With sectors larger than a page, even these payloads may be too small for their padding.
    if size.bytes - payload_bytes > payload_bytes.max(MIN_APART_BYTES) / 4 {
        return None;
    }
    let area = match space.reserve_payloads(size) {
        Some(area) => area,
        None => store.run(move |store| store.grow_for_payloads(size)).await.ok()?,
    };
    (area.space.alignment == space.alignment).then_some((layout, area))
}

/// These calls block.
impl VolumeStore {
    /// The volume that is to take payloads, when none does yet.
    fn begin_payloads(&self) -> Result<Arc<VolumeSpace>, StoreError> {
        self.grow_for_payloads(AreaSize::default()).map(|area| area.space.clone())
    }

    fn grow_for_payloads(&self, size: AreaSize) -> Result<PayloadArea, StoreError> {
        let mut log = self.log.lock();
        self.device_io.check_health()?;
        log.reserve_payloads(self.partitioning().base, size)
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::{Headers, PolicyIndex};
    use spinetail_runtime::block_on;

    use super::*;
    use crate::engine::Engine;
    use crate::object::{FragmentSelector, Kind, Metadata, Scheme};
    use crate::packed::PackedEngine;
    use crate::packed::group_commit::Prepared;
    use crate::packed::log::Priority;
    use crate::packed::upload::{UploadBody, edit_adding};
    use crate::tests::{Rig, key, name, time};

    #[test]
    fn a_payload_whose_volume_is_sealed_before_its_label_comes_is_written_again() {
        let mut rig = Rig::packed();
        rig.close();
        let engine =
            PackedEngine::open(rig.device_io(), PolicyIndex(0), Scheme::Replicated).unwrap();
        let store = &engine.0.store;
        let row_key = engine.key(key(0));
        let headers = Headers::new().with("Content-Length", "0").with("ETag", "none");
        let metadata = Metadata { name: name(0), headers };
        let edit = edit_adding(row_key, Kind::Data.at(time(0)), &metadata, UploadBody::default());
        block_on(async {
            let payload = edit.payload().unwrap().clone();
            let written = PayloadWriter::default().write(store, payload).await.unwrap();
            assert_eq!(written.location.volume, 1);
            store.log.lock().seal().unwrap();
            let prepared = Prepared::Payload(written);
            engine.submit_prepared(vec![(row_key, edit)], Priority::Store, prepared).await.unwrap();
            assert_eq!(engine.row(row_key).await.unwrap().0[0].location.volume, 2);
            let found = engine.open_cold(key(0), &FragmentSelector::default()).await.unwrap();
            assert!(matches!(found, crate::Found::Object(..)));
        });
    }
}
