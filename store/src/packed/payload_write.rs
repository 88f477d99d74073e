//! A core writes large payloads to the volume by itself, on its ring, and then sends the log only
//! their labels. The payloads that become ready in one round share one write.
//!
//! This only saves work. If there is no space, or the write fails, the payload goes to the log with
//! its label, and the log reports whatever is wrong.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use smallvec::smallvec;
use spinetail_runtime::{Receiver, Sender, disk, is_in_background, oneshot, yield_now};

use super::change::Location;
use super::layout::lay_out;
use super::payload::{Payload, payload_bytes};
use super::space::{AreaSize, PayloadArea};
use super::volume_store::VolumeStore;
use crate::device::direct_io::Alignment;
use crate::error::{IoContext, StoreError};

/// Smaller content is copied to the log's batch, since aligning it would waste over an eighth.
pub(super) const MIN_APART_BYTES: u64 = 64 << 10;
/// A write of this size keeps a device busy, and is gathered no further.
const MAX_GATHERED_BYTES: u64 = 2 << 20;

/// A payload that is in its volume, but is not synced yet.
pub(super) struct WrittenPayload {
    pub(super) location: Location,
    pub(super) area: Arc<PayloadArea>,
}

impl WrittenPayload {
    /// Its `bytes` from the volume, which may have been sealed or removed. This blocks.
    pub(super) fn read_back(&self, bytes: u64) -> Result<Payload, StoreError> {
        let handle = &self.area.space.handle;
        let start = self.location.offset;
        let payload = handle.read_blocking(start..start + bytes)?;
        if payload.len() as u64 == bytes {
            Ok(smallvec![payload])
        } else {
            Err(handle.ends_early())
        }
    }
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
    let alignment = volume_alignment(store).await?;
    let layout = lay_out(payloads, alignment);
    let bodies = payloads.iter().flat_map(|payload| payload.iter().skip(1));
    let body_bytes: u64 = bodies.map(|piece| piece.len() as u64).sum();
    // With sectors larger than a page, even these payloads may be too small for their padding.
    if layout.bytes - body_bytes > body_bytes.max(MIN_APART_BYTES) / 4 {
        return None;
    }
    let area = reserve(store, AreaSize { bytes: layout.bytes, body_bytes }, alignment).await?;
    let space = &area.space;
    let written = disk::write_gathered(space.handle.file(), area.start, layout.pieces).await;
    match written.doing("write", &space.handle.path) {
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
        area: area.clone(),
    }))
}

/// `None` if there is no volume to write to, and none can be begun.
pub(super) async fn volume_alignment(store: &Arc<VolumeStore>) -> Option<Alignment> {
    let known = store.payload_space.load().as_ref().map(|space| space.alignment);
    match known {
        Some(alignment) => Some(alignment),
        None => Some(grow_and_reserve(store, AreaSize::default()).await?.space.alignment),
    }
}

/// `size` is for a volume of that `alignment`.
pub(super) async fn reserve(
    store: &Arc<VolumeStore>,
    size: AreaSize,
    alignment: Alignment,
) -> Option<PayloadArea> {
    store.device_io.check_health().ok()?;
    let at_once = store.payload_space.load().as_ref().and_then(|it| it.reserve_payloads(size));
    let area = match at_once {
        Some(area) => area,
        None => grow_and_reserve(store, size).await?,
    };
    (area.space.alignment == alignment).then_some(area)
}

async fn grow_and_reserve(store: &Arc<VolumeStore>, size: AreaSize) -> Option<PayloadArea> {
    let reserve = move |store: &Arc<VolumeStore>| {
        let mut log = store.log.lock();
        store.device_io.check_health()?;
        log.reserve_payloads(store.partitioning().base, size)
    };
    store.run(reserve).await.ok()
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
