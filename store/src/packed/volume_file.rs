//! Reading a volume's header, directory and records from its file. These calls block.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::format::{
    self, HEADER_BYTES, HEADER_OFFSETS, HeaderError, TRAILER_BYTES, VolumeHeader, VolumeScan,
};
use super::scan::{VolumeBytes, scan};
use crate::error::StoreError;

/// What one bad sector costs.
const PIECE_BYTES: usize = 4096;
/// A trailer that claims more is not one. A volume is sealed long before.
const MAX_DIRECTORY_BYTES: u64 = 64 << 20;

/// `None` if both copies are damaged.
pub(super) fn read_header(
    file: &File,
    path: &Path,
    number: u32,
) -> Result<Option<VolumeHeader>, StoreError> {
    for offset in HEADER_OFFSETS {
        let mut bytes = [0; HEADER_BYTES];
        match file.read_exact_at(&mut bytes, offset).map(|()| VolumeHeader::decode(&bytes)) {
            Ok(Ok(header)) if header.number == number => return Ok(Some(header)),
            Ok(Err(HeaderError::Newer(found))) => {
                return Err(StoreError::NewerFormat {
                    path: path.into(),
                    format: "volume",
                    found,
                    known: format::VERSION,
                });
            }
            _ => tracing::error!("{path:?} has a damaged header at byte {offset}"),
        }
    }
    Ok(None)
}

/// `None` unless the volume is sealed, and its directory is sound.
pub(super) fn read_directory(file: &File, header: VolumeHeader) -> Option<VolumeScan> {
    let end = file.metadata().ok()?.len();
    let trailer = end.checked_sub(TRAILER_BYTES as u64)?;
    let mut offset = [0; 8];
    file.read_exact_at(&mut offset, trailer).ok()?;
    let offset = u64::from_le_bytes(offset);
    let earliest = format::FIRST_RECORD.max(trailer.saturating_sub(MAX_DIRECTORY_BYTES));
    (earliest..=trailer).contains(&offset).then_some(())?;
    let mut sealed = vec![0; (end - offset) as usize];
    file.read_exact_at(&mut sealed, offset).ok()?;
    header.read_directory(offset, &sealed)
}

/// Scans the records themselves. What the disk can't read counts as damage.
pub(super) fn read_records(file: &File, header: VolumeHeader) -> io::Result<VolumeScan> {
    let mut volume = VolumeFile { file, window: Vec::new(), unreadable: Vec::new() };
    let mut scan = scan(header, &mut volume)?;
    volume.unreadable.dedup();
    scan.damage.extend(volume.unreadable);
    Ok(scan)
}

struct VolumeFile<'a> {
    file: &'a File,
    window: Vec<u8>,
    unreadable: Vec<Range<u64>>,
}

impl VolumeBytes for VolumeFile<'_> {
    /// Leaves out the blocks at the end that were allocated and never written.
    fn written_bytes(&self) -> io::Result<u64> {
        let mut end = 0;
        loop {
            match seek(self.file, SeekFrom::Data(end)) {
                Ok(start) => end = seek(self.file, SeekFrom::Hole(start))?,
                Err(Errno::NXIO) => return Ok(end),
                Err(_) => return self.length(),
            }
        }
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&mut self, range: Range<u64>) -> io::Result<&[u8]> {
        let start = range.start - range.start % PIECE_BYTES as u64;
        self.window.resize((range.end - start) as usize, 0);
        let read = |piece: &mut [u8], offset| self.file.read_exact_at(piece, offset);
        if read(&mut self.window, start).is_err() {
            self.unreadable.extend(read_skipping_bad_sectors(&mut self.window, start, read)?);
        }
        Ok(&self.window[(range.start - start) as usize..])
    }
}

/// Fills `bytes` from `offset` on, piece by piece. Returns the ranges that the disk can't read,
/// which are zeroed.
fn read_skipping_bad_sectors(
    bytes: &mut [u8],
    offset: u64,
    read: impl Fn(&mut [u8], u64) -> io::Result<()>,
) -> io::Result<Vec<Range<u64>>> {
    let mut unreadable = Vec::<Range<u64>>::new();
    for (piece, start) in bytes.chunks_mut(PIECE_BYTES).zip((offset..).step_by(PIECE_BYTES)) {
        match read(piece, start) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => {
                piece.fill(0);
                let adjoining = unreadable.pop_if(|last| last.end == start);
                let end = start + piece.len() as u64;
                unreadable.push(adjoining.map_or(start, |last| last.start)..end);
            }
            read => read?,
        }
    }
    Ok(unreadable)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_sector_costs_only_its_piece() {
        let failing = |errno: Errno| {
            move |piece: &mut [u8], offset: u64| {
                piece.fill(1);
                if [1, 2, 4].contains(&(offset / 4096)) { Err(errno.into()) } else { Ok(()) }
            }
        };
        let mut bytes = vec![9; 17_000];
        let unreadable = read_skipping_bad_sectors(&mut bytes, 0, failing(Errno::IO)).unwrap();
        assert_eq!(unreadable, [4096..12_288, 16_384..17_000]);
        assert!(bytes == [vec![1; 4096], vec![0; 8192], vec![1; 4096], vec![0; 616]].concat());
        assert!(read_skipping_bad_sectors(&mut bytes, 0, failing(Errno::NODEV)).is_err());
    }
}
