//! Bringing the index up to the end of the log: the tail after a restart, and all of it if the
//! index is lost. These calls block.

use std::sync::Arc;

use spinetail_runtime::clock;

use super::active::ActiveVolume;
use super::change::{Change, Location, Row};
use super::db::{Db, Watermark};
use super::index::Replayed;
use super::log::{CHECKPOINT_CHANGES, LogTail};
use super::overlay::{self, Rows};
use super::volumes::{self, VolumeContents, Volumes};
use crate::device::io::DeviceIo;
use crate::error::StoreError;

/// A normal restart finds at most two checkpoints' worth of rows, and so can serve without writing
/// them first.
const MAX_ROWS_IN_MEMORY: usize = 4 * CHECKPOINT_CHANGES;

struct Replay<'a> {
    device_io: &'a Arc<DeviceIo>,
    volumes: &'a Volumes,
    db: Option<Db>,
    watermark: Watermark,
    rows: Rows,
    changes: usize,
    has_gaps: bool,
}

pub(super) fn replay(
    device_io: &Arc<DeviceIo>,
    volumes: &Volumes,
) -> Result<(Replayed, LogTail), StoreError> {
    match Replay::open(device_io, volumes).and_then(Replay::run) {
        Err(error @ StoreError::IndexDamaged(_)) => {
            tracing::error!("{error}");
            rebuild(device_io, volumes)
        }
        replayed => replayed,
    }
}

pub(super) fn rebuild(
    device_io: &Arc<DeviceIo>,
    volumes: &Volumes,
) -> Result<(Replayed, LogTail), StoreError> {
    Db::discard(&volumes.dir)?;
    Replay::open(device_io, volumes)?.run()
}

impl<'a> Replay<'a> {
    fn open(device_io: &'a Arc<DeviceIo>, volumes: &'a Volumes) -> Result<Self, StoreError> {
        let db =
            match Db::exists(&volumes.dir).then(|| Db::open(device_io, &volumes.dir)).transpose() {
                // The device filled up as the file was being made.
                Err(StoreError::NoSpace) => Db::discard(&volumes.dir).map(|()| None),
                opened => opened,
            }?;
        let watermark = db.as_ref().map_or(Ok(Watermark::default()), Db::watermark)?;
        Ok(Self {
            device_io,
            volumes,
            db,
            watermark,
            rows: Rows::new(),
            changes: 0,
            has_gaps: false,
        })
    }

    fn run(mut self) -> Result<(Replayed, LogTail), StoreError> {
        let numbers = volumes::list(&self.volumes.dir)?;
        let first = self.watermark.applied.volume;
        for &number in numbers.iter().filter(|&&number| number >= first) {
            self.replay_volume(number)?;
        }
        let Watermark { applied, counted, mut usage } = self.watermark;
        // If the index has live records in a volume that is gone, it must be rebuilt without them,
        // so that repair restores those objects.
        let is_gone = |number: &u32| numbers.binary_search(number).is_err();
        if usage.0.iter().any(|(number, counts)| is_gone(number) && counts.live_bytes > 0) {
            return Err(StoreError::IndexDamaged(self.volumes.dir.clone()));
        }
        usage.0 = numbers.iter().map(|n| (*n, usage.0.remove(n).unwrap_or_default())).collect();
        let tail =
            LogTail { position: counted, usage, changes: self.changes, has_gaps: self.has_gaps };
        Ok((Replayed { db: self.db, applied, rows: self.rows }, tail))
    }

    fn replay_volume(&mut self, number: u32) -> Result<(), StoreError> {
        let contents = self.volumes.contents(number)?;
        let is_damaged = contents.is_damaged();
        let VolumeContents { header, scan, is_sealed } = contents;
        self.has_gaps |= is_damaged;
        // A seal would hide the damage, and cut off records that can't be read just now.
        if let Some(header) = header.filter(|_| !is_sealed && !is_damaged) {
            // No run appends to another's volume, so a torn tail stays the end of it.
            ActiveVolume::seal_scanned(self.device_io, self.volumes.path(number), header, &scan)?;
            if scan.has_several_runs || scan.used_bytes() > scan.end {
                self.watermark.usage.count_unlisted_payloads(number, 0, clock::now());
            }
        }
        let location = |offset| Location { volume: number, offset };
        let applied = self.watermark.applied;
        let mut changes = scan.changes;
        changes.retain(|(offset, _)| location(*offset) > applied);
        // In the index's order, so that a cold one is read from end to end.
        changes.sort_by_key(|(_, change)| change.key);
        for (offset, change) in &changes {
            self.apply(change, location(*offset))?;
        }
        self.watermark.counted = self.watermark.counted.max(location(scan.end));
        if self.rows.len() >= MAX_ROWS_IN_MEMORY && self.watermark.counted.volume == number {
            match self.checkpoint() {
                // It is better to serve from memory than not at all.
                Err(StoreError::NoSpace) => {}
                written => written?,
            }
        }
        Ok(())
    }

    fn apply(&mut self, change: &Change, location: Location) -> Result<(), StoreError> {
        let mut row = match (self.rows.get(&change.key), &self.db) {
            (Some(row), _) => overlay::decode(row),
            (None, Some(db)) => db.row(change.key)?,
            (None, None) => Row::default(),
        };
        let removed = change.apply(&mut row);
        if location > self.watermark.counted {
            self.watermark.usage.count(location.volume, change, &removed, clock::now());
        }
        self.rows.insert(change.key, row.encode());
        self.changes += 1;
        Ok(())
    }

    fn checkpoint(&mut self) -> Result<(), StoreError> {
        let db = match &self.db {
            Some(db) => db,
            None => self.db.insert(Db::open(self.device_io, &self.volumes.dir)?),
        };
        let rows: Vec<_> = self.rows.iter().map(|(key, row)| (key, &**row)).collect();
        db.checkpoint(&rows, &[], &self.watermark, || ())?;
        self.watermark.applied = self.watermark.counted;
        self.rows = Rows::new();
        self.changes = 0;
        Ok(())
    }
}
