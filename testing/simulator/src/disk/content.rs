//! One file's bytes: those that are on the disk, and the changes that may not be yet.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::{random, record};

/// A write reaches the disk in whole sectors, in any order.
const SECTOR_BYTES: usize = 512;
const PAGE_BYTES: usize = 4096;
/// About the length of a record.
const NEARBY_BYTES: usize = 48;

enum Change {
    Write { offset: u64, bytes: Vec<u8> },
    Resize(u64),
}

#[derive(Default)]
pub(super) struct Content {
    /// By number. Those that only ever held zeros are left out.
    pages: BTreeMap<u64, Vec<u8>>,
    synced_length: u64,
    unsynced: Vec<Change>,
    /// With the unsynced changes.
    length: u64,
}

/// Cuts `bytes` at each multiple of `unit` in the file.
fn pieces(mut offset: u64, mut bytes: &[u8], unit: usize) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || {
        let piece = bytes.split_off(..bytes.len().min(unit - offset as usize % unit))?;
        offset += piece.len() as u64;
        (!piece.is_empty()).then_some((offset - piece.len() as u64, piece))
    })
}

impl Content {
    /// Truncating and allocating are not intercepted, and show only in the length.
    pub(super) fn notice_length(&mut self, length: u64) {
        if std::mem::replace(&mut self.length, length) != length {
            self.unsynced.push(Change::Resize(length));
        }
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8], is_synced: bool) {
        self.length = self.length.max(offset + bytes.len() as u64);
        if is_synced {
            self.store(offset, bytes);
        }
        if !is_synced || !self.unsynced.is_empty() {
            self.unsynced.push(Change::Write { offset, bytes: bytes.into() });
        }
    }

    pub(super) fn sync(&mut self) {
        self.settle(|| true);
    }

    /// Each sector of the unsynced changes either reaches the disk now, or never will.
    pub(super) fn tear(&mut self) {
        if self.unsynced.is_empty() {
            return;
        }
        match random::below(4) {
            0 => self.sync(),
            1 => {
                record::count("lost writes");
                self.unsynced.clear();
            }
            _ => {
                record::count("torn writes");
                let loss_odds = *random::pick(&[2, 10]);
                self.settle(|| !random::one_in(loss_odds));
            }
        }
    }

    /// The page cache is gone.
    pub(super) fn lose_power(&mut self) {
        self.tear();
        self.length = self.synced_length;
    }

    fn settle(&mut self, arrives: impl Fn() -> bool) {
        for change in std::mem::take(&mut self.unsynced) {
            match change {
                Change::Write { offset, bytes } => pieces(offset, &bytes, SECTOR_BYTES)
                    .filter(|_| arrives())
                    .for_each(|(offset, sector)| self.store(offset, sector)),
                Change::Resize(length) if arrives() => self.resize(length),
                Change::Resize(_) => {}
            }
        }
    }

    fn store(&mut self, offset: u64, bytes: &[u8]) {
        self.synced_length = self.synced_length.max(offset + bytes.len() as u64);
        for (offset, piece) in pieces(offset, bytes, PAGE_BYTES) {
            let number = offset / PAGE_BYTES as u64;
            let start = offset as usize % PAGE_BYTES;
            if *piece != [0; PAGE_BYTES][..piece.len()] || self.pages.contains_key(&number) {
                let page = self.pages.entry(number).or_insert_with(|| vec![0; PAGE_BYTES]);
                page[start..][..piece.len()].copy_from_slice(piece);
            }
        }
    }

    fn resize(&mut self, length: u64) {
        self.synced_length = length;
        self.pages.split_off(&length.div_ceil(PAGE_BYTES as u64));
        if let Some(last) = self.pages.get_mut(&(length / PAGE_BYTES as u64)) {
            last[length as usize % PAGE_BYTES..].fill(0);
        }
    }

    /// Fills an empty `file` with what a reader would see.
    pub(super) fn copy_to(&self, file: &File) -> io::Result<()> {
        for (number, page) in &self.pages {
            file.write_all_at(page, number * PAGE_BYTES as u64)?;
        }
        file.set_len(self.synced_length)?;
        self.unsynced.iter().try_for_each(|change| match change {
            Change::Write { offset, bytes } => file.write_all_at(bytes, *offset),
            Change::Resize(length) => file.set_len(*length),
        })
    }

    /// Flips a synced bit that is not in the padding of a page.
    pub(super) fn flip_bit(&mut self, file: &File) -> io::Result<bool> {
        let skipped = random::index(self.pages.len().max(1));
        let Some((&number, page)) = self.pages.iter().nth(skipped) else { return Ok(false) };
        let Some(last) = page.iter().rposition(|&byte| byte != 0) else { return Ok(false) };
        self.flip_bit_at(file, number, random::index(last + 1)).map(|()| true)
    }

    /// Flips a bit in every copy of `text`, or shortly before it.
    pub(super) fn flip_bits_near(&mut self, file: &File, text: &[u8]) -> io::Result<bool> {
        let before_end = random::index(text.len() + NEARBY_BYTES);
        let mut offsets = Vec::new();
        for (&number, page) in &self.pages {
            let ends = (text.len()..=PAGE_BYTES).filter(|&end| page[..end].ends_with(text));
            offsets.extend(ends.filter_map(|end| Some((number, end.checked_sub(1 + before_end)?))));
        }
        offsets.iter().try_for_each(|&(number, at)| self.flip_bit_at(file, number, at))?;
        Ok(!offsets.is_empty())
    }

    /// In `file` too, if the byte shows there.
    fn flip_bit_at(&mut self, file: &File, page_number: u64, at: usize) -> io::Result<()> {
        let byte = &mut self.pages.get_mut(&page_number).expect("the page is synced")[at];
        let offset = page_number * PAGE_BYTES as u64 + at as u64;
        let mut cached = [0];
        let shows = file.read_at(&mut cached, offset)? == 1 && cached[0] == *byte;
        *byte ^= 1 << random::below(8);
        if shows { file.write_all_at(&[*byte], offset) } else { Ok(()) }
    }
}
