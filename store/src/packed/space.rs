//! The free space at the end of an unsealed volume, which the log and the cores share. Each takes
//! whole blocks, and so never writes to one that another is writing to.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::file_handle::FileHandle;
use crate::device::direct_io::Alignment;

pub(super) struct VolumeSpace {
    pub(super) number: u32,
    pub(super) handle: FileHandle,
    pub(super) alignment: Alignment,
    /// A core takes this once for each gathered write. It is never held during a system call.
    state: Mutex<SpaceState>,
}

#[derive(Clone, Copy)]
pub(super) struct SpaceState {
    /// All before this has been handed out.
    pub(super) used: u64,
    /// The file has blocks up to here.
    pub(super) allocated: u64,
    /// The size of the content and sums that have been given space.
    pub(super) body_bytes: u64,
    /// How many [`PayloadArea`]s exist.
    pub(super) areas_in_use: usize,
    pub(super) takes_payloads: bool,
}

impl SpaceState {
    fn take(&mut self, bytes: u64) -> Option<Range<u64>> {
        let range = self.used..self.used + bytes;
        (range.end <= self.allocated).then(|| self.used = range.end)?;
        Some(range)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct AreaSize {
    /// In whole blocks.
    pub(super) bytes: u64,
    /// Only the content and the sums.
    pub(super) body_bytes: u64,
}

/// Space for a streamed payload, or for those of one gathered write. While it exists, their labels may still come.
pub(super) struct PayloadArea {
    pub(super) space: Arc<VolumeSpace>,
    pub(super) start: u64,
    pub(super) end: u64,
}

impl Drop for PayloadArea {
    fn drop(&mut self) {
        self.space.state.lock().areas_in_use -= 1;
    }
}

impl VolumeSpace {
    /// `free` is the part of the file that has blocks and is not in use.
    pub(super) fn new(number: u32, handle: FileHandle, free: Range<u64>) -> Arc<Self> {
        let state = Mutex::new(SpaceState {
            used: free.start,
            allocated: free.end,
            body_bytes: 0,
            areas_in_use: 0,
            takes_payloads: true,
        });
        let alignment = handle.direct.unwrap_or(Alignment::PAGE);
        Arc::new(Self { number, handle, alignment, state })
    }

    pub(super) fn state(&self) -> SpaceState {
        *self.state.lock()
    }

    pub(super) fn set_allocated(&self, allocated: u64) {
        self.state.lock().allocated = allocated;
    }

    /// `None` if the volume has to grow first, or takes no more payloads.
    pub(super) fn reserve_payloads(self: &Arc<Self>, size: AreaSize) -> Option<PayloadArea> {
        let mut state = self.state.lock();
        let Range { start, end } = state.takes_payloads.then(|| state.take(size.bytes))??;
        state.body_bytes += size.body_bytes;
        state.areas_in_use += 1;
        Some(PayloadArea { space: self.clone(), start, end })
    }

    /// Space for `bytes` of records. They go on from the start of `spare`, which the log has left
    /// from earlier, unless a core has taken the space after that. If the volume has to grow first,
    /// the error is the size that it needs.
    pub(super) fn reserve_records(&self, spare: Range<u64>, bytes: u64) -> Result<Range<u64>, u64> {
        let mut state = self.state.lock();
        let start = if state.used == spare.end { spare.start } else { state.used };
        let end = self.alignment.round_up(start + bytes).max(state.used);
        let more = end - state.used;
        state.take(more).map(|_| start..end).ok_or(end)
    }

    /// From now on no core gets space here.
    pub(super) fn stop_payloads(&self) -> SpaceState {
        let mut state = self.state.lock();
        state.takes_payloads = false;
        *state
    }
}

#[cfg(test)]
mod tests {
    use spinetail_runtime::Workers;

    use super::*;
    use crate::packed::file_handle::ReadMode;

    #[test]
    fn records_go_on_where_they_ended_unless_a_payload_has_come_between() {
        let file = tempfile::tempfile().unwrap();
        let handle = FileHandle::new(file, "1".into(), ReadMode::Cache, &Workers::new("test"));
        let space = VolumeSpace::new(1, handle, 8192..32_768);
        assert_eq!(space.reserve_records(8000..8192, 1000), Ok(8000..12_288));
        let size = |bytes| AreaSize { bytes, body_bytes: 2 };
        let area = space.reserve_payloads(size(8192)).unwrap();
        assert_eq!(area.start, 12_288);
        assert_eq!(space.reserve_records(9000..12_288, 4000), Ok(20_480..24_576));
        assert_eq!(space.reserve_records(24_000..24_576, 9000), Err(36_864));
        assert!(space.reserve_payloads(size(12_288)).is_none());

        let stopped = space.stop_payloads();
        assert_eq!((stopped.used, stopped.body_bytes, stopped.areas_in_use), (24_576, 2, 1));
        assert!(space.reserve_payloads(size(4096)).is_none());
        drop(area);
        assert_eq!(space.state().areas_in_use, 0);
    }
}
