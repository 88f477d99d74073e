//! The free space at the end of an unsealed volume, which the log and the cores share. Each takes
//! whole blocks, and so never writes to one that another is writing to.

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::device::direct_io::Alignment;

pub(super) struct VolumeSpace {
    pub(super) number: u32,
    pub(super) file: Arc<File>,
    pub(super) path: PathBuf,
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
    /// The size of the payloads that have been given space.
    pub(super) payload_bytes: u64,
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
    /// Without the padding.
    pub(super) payload_bytes: u64,
}

/// Space for the payloads of one gathered write. While it exists, their labels may still come.
pub(super) struct PayloadArea {
    pub(super) space: Arc<VolumeSpace>,
    pub(super) start: u64,
}

impl Drop for PayloadArea {
    fn drop(&mut self) {
        self.space.state.lock().areas_in_use -= 1;
    }
}

impl VolumeSpace {
    /// `free` is the part of the file that has blocks and is not in use.
    pub(super) fn new(
        number: u32,
        file: File,
        path: PathBuf,
        alignment: Alignment,
        free: Range<u64>,
    ) -> Arc<Self> {
        let state = Mutex::new(SpaceState {
            used: free.start,
            allocated: free.end,
            payload_bytes: 0,
            areas_in_use: 0,
            takes_payloads: true,
        });
        Arc::new(Self { number, file: Arc::new(file), path, alignment, state })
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
        let start = state.takes_payloads.then(|| state.take(size.bytes))??.start;
        state.payload_bytes += size.payload_bytes;
        state.areas_in_use += 1;
        Some(PayloadArea { space: self.clone(), start })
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
    use super::*;

    #[test]
    fn records_go_on_where_they_ended_unless_a_payload_has_come_between() {
        let file = tempfile::tempfile().unwrap();
        let space = VolumeSpace::new(1, file, PathBuf::new(), Alignment::PAGE, 8192..32_768);
        assert_eq!(space.reserve_records(8000..8192, 1000), Ok(8000..12_288));
        let size = |bytes| AreaSize { bytes, payload_bytes: 2 };
        let area = space.reserve_payloads(size(8192)).unwrap();
        assert_eq!(area.start, 12_288);
        assert_eq!(space.reserve_records(9000..12_288, 4000), Ok(20_480..24_576));
        assert_eq!(space.reserve_records(24_000..24_576, 9000), Err(36_864));
        assert!(space.reserve_payloads(size(12_288)).is_none());

        let stopped = space.stop_payloads();
        assert_eq!((stopped.used, stopped.payload_bytes, stopped.areas_in_use), (24_576, 2, 1));
        assert!(space.reserve_payloads(size(4096)).is_none());
        drop(area);
        assert_eq!(space.state().areas_in_use, 0);
    }
}
