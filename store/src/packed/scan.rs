//! Finding a volume's records without its directory, a window at a time. `format` has the rules.
//! No I/O.

use std::io;
use std::ops::Range;

use super::change::Change;
use super::format::{FIRST_RECORD, Frame, MAX_FRAME_BYTES, VolumeHeader, VolumeScan, lies_within};
use super::payload::ChecksumSeed;

const WINDOW_BYTES: u64 = if cfg!(test) { 64 << 10 } else { 4 << 20 };

/// A volume that is being scanned. A running node may be writing it.
pub(super) trait VolumeBytes {
    /// No record starts beyond this.
    fn written_bytes(&self) -> io::Result<u64>;

    fn length(&self) -> io::Result<u64>;

    fn read(&mut self, range: Range<u64>) -> io::Result<&[u8]>;
}

#[derive(Default)]
struct Scanner {
    scan: VolumeScan,
    /// The end of the last sync marker.
    synced: u64,
}

impl Scanner {
    /// Returns the end of the record.
    fn add(&mut self, frame: Frame) -> u64 {
        let end = frame.end();
        let scan = &mut self.scan;
        let previous_run_end = frame.previous_run_end();
        if frame.is_sync_marker() {
            self.synced = end;
        }
        scan.has_several_runs |= previous_run_end.is_some();
        if scan.end < previous_run_end.unwrap_or(u64::MAX).min(frame.start) {
            scan.damage.push(scan.end..frame.start);
        }
        scan.changes.extend(frame.change.map(|change| (frame.label_end, change)));
        scan.end = end;
        end
    }

    /// After the last sync marker a write may have been torn, so there only whole records count,
    /// and gaps are not damage.
    fn finish(self, volume: &mut impl VolumeBytes) -> io::Result<VolumeScan> {
        let Self { mut scan, synced } = self;
        let length = volume.length()?;
        scan.damage.retain(|gap| gap.end < synced);
        for (label_end, change) in std::mem::take(&mut scan.changes) {
            let is_synced = label_end < synced;
            if !lies_within(&change, length) {
                scan.damage.extend(is_synced.then(|| label_end - 1..label_end));
            } else if is_synced || is_whole(volume, &change)? {
                scan.changes.push((label_end, change));
            }
        }
        Ok(scan)
    }
}

pub(super) fn scan(header: VolumeHeader, volume: &mut impl VolumeBytes) -> io::Result<VolumeScan> {
    let written = volume.written_bytes()?;
    let length = volume.length()?;
    let mut scanner = Scanner::default();
    scanner.scan.end = FIRST_RECORD;
    let mut next = FIRST_RECORD;
    'volume: while next < written {
        let base = next;
        let starts_end = written.min(base + WINDOW_BYTES);
        // With all of any label that starts in the window.
        let window = volume.read(base..written.min(starts_end + MAX_FRAME_BYTES))?;
        while let Some(frame) = header.first_frame(window, base, next..starts_end) {
            if frame.end() > length {
                break 'volume;
            }
            next = scanner.add(frame);
        }
        next = next.max(starts_end);
    }
    scanner.finish(volume)
}

fn is_whole(volume: &mut impl VolumeBytes, change: &Change) -> io::Result<bool> {
    let Some((entry, range)) = change.added.zip(change.payload_range()) else { return Ok(true) };
    let seed = ChecksumSeed::new(change.key.hash(), entry.version.timestamp);
    let (metadata, body) = volume.read(range)?.split_at(entry.metadata_bytes as usize);
    let (content, sums) = body.split_at(body.len().min(entry.length as usize));
    Ok(seed.decode_metadata(metadata).is_ok() && seed.check_blocks(0, content, sums).is_ok())
}

#[cfg(any(test, feature = "fuzzing"))]
impl VolumeBytes for Vec<u8> {
    fn written_bytes(&self) -> io::Result<u64> {
        self.length()
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.len() as u64)
    }

    fn read(&mut self, range: Range<u64>) -> io::Result<&[u8]> {
        Ok(&self[range.start as usize..range.end as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packed::change::Location;
    use crate::packed::key::RowKey;

    const HEADER: VolumeHeader = VolumeHeader { number: 1, secret: 2, base_power: None };

    fn add_removal(volume: &mut Vec<u8>) {
        let mut removal =
            Change { removed: vec![Location::default()], ..Change::none(RowKey([0; 20])) };
        HEADER.append(volume, 0, &mut removal, None);
    }

    #[test]
    fn records_are_found_across_the_edges_of_windows() {
        let mut volume = vec![0; FIRST_RECORD as usize];
        (0..10_000).for_each(|_| add_removal(&mut volume));
        HEADER.append_sync_marker(&mut volume, 0, None);
        let found = scan(HEADER, &mut volume).unwrap();
        assert_eq!((found.changes.len(), found.damage.len()), (10_000, 0));
    }

    #[test]
    fn the_space_between_runs_is_no_damage_unless_a_run_has_lost_its_end() {
        let mut volume = vec![0; FIRST_RECORD as usize];
        (0..2).for_each(|_| add_removal(&mut volume));
        let run_end = volume.len();
        // The marker that followed the batch was never synced, and is lost.
        volume.resize(200_000, 0);
        HEADER.append_sync_marker(&mut volume, 0, Some(run_end as u64));
        assert_eq!(scan(HEADER, &mut volume).unwrap().damage, []);

        volume[run_end - 1] ^= 1;
        let found = scan(HEADER, &mut volume).unwrap();
        assert_eq!((found.changes.len(), found.damage.len()), (1, 1));
    }
}
