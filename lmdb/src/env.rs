//! An open file, and the start of its transactions.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use heed::types::Bytes;
use heed::{Database, MdbError, RoTxn, WithoutTls};
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use spinetail_runtime::disk;

use crate::checksum::{Checksums, Coverage};
use crate::error::{Error, Result, require};
use crate::file::{self, Access, RawEnv};
use crate::free_list::FreeList;
use crate::map::{Growth, Map, Pages, Sizing};
use crate::meta::{META_PAGES, Meta};
use crate::page::{Contents, Kind, Page};
use crate::registry::{self, Registration};
use crate::schema::{FIRST_TABLE, Schema, Table};
use crate::signals;
use crate::snapshot::{Commit, Snapshot};
use crate::watchdog::watched;

/// A reader that a commit overtakes as it begins tries again, a millisecond apart.
const MAX_BEGIN_ATTEMPTS: u32 = 2000;

pub(crate) type RawTable = Database<Bytes, Bytes>;

pub struct Env {
    /// Transactions hold it for reading, since the map can't move under them. `None` if it could
    /// not grow. This and the registration are dropped before LMDB unmaps the file.
    map: RwLock<Option<Map>>,
    pub(crate) registration: Registration,
    pub(crate) raw: RawEnv,
    /// `None` for a table that a read-only file lacks.
    tables: Vec<Option<RawTable>>,
    pub(crate) schema: &'static Schema,
    path: PathBuf,
    access: Access,
    sizing: Sizing,
    newest_commit: Mutex<Option<Arc<Commit>>>,
    /// The id of the last write transaction that has begun.
    pub(crate) newest_write_txn: Arc<AtomicU64>,
    has_logged_damage: AtomicBool,
}

impl Env {
    /// Makes a file whose first table has `records`, in place of none. It is built under another
    /// name, so a crash leaves all of it or nothing. The caller syncs the directory.
    pub fn create(path: &Path, schema: &Schema, records: &[(&[u8], &[u8])]) -> Result<()> {
        signals::install_handler();
        let temporary = path.with_file_name("draft.mdb");
        file::remove(&temporary)?;
        let built =
            build(&temporary, schema, records).map_err(|error| file::explain_write(path, error));
        let renamed = built.and_then(|()| {
            // Readers of a former file may still have its table of readers open.
            fs::rename(file::lock_path(&temporary), file::lock_path(path))?;
            Ok(fs::rename(&temporary, path)?)
        });
        match renamed {
            Ok(()) => registry::unmark_damaged(path),
            Err(_) => drop(file::remove(&temporary)),
        }
        renamed
    }

    /// The caller holds a lock that keeps other writers away from the file.
    pub fn open(path: &Path, schema: &'static Schema) -> Result<Self> {
        Self::open_as(path, schema, Access::ReadWrite)
    }

    /// Another process may be writing the file. Only LMDB's table of readers is written to.
    pub fn open_read_only(path: &Path, schema: &'static Schema) -> Result<Self> {
        Self::open_as(path, schema, Access::ReadOnly)
    }

    fn open_as(path: &Path, schema: &'static Schema, access: Access) -> Result<Self> {
        let sizing = Sizing::for_device(disk::space(file::directory_of(path))?.total_bytes);
        Self::open_sized(path, schema, access, sizing).inspect_err(|error| log_damage(path, error))
    }

    fn open_sized(
        path: &Path,
        schema: &'static Schema,
        access: Access,
        sizing: Sizing,
    ) -> Result<Self> {
        signals::install_handler();
        registry::require_unmarked(path)?;
        let file = File::open(path)?;
        let [older, newer] = file::read_metas(&file)?;
        // Only free pages can be missing from the end, and the list of them takes 8 bytes for each.
        let file_bytes = file.metadata()?.len();
        let max_pages = file_bytes / 8;
        require(newer.last_page.max(older.last_page) < max_pages, "it ends early")?;

        let registration = Registration::new(path)?;
        let map_bytes = sizing.map_bytes(newer.used_bytes());
        let mut env = Self {
            map: RwLock::new(None),
            raw: watched(&registration, || file::open_raw(path, schema, access, map_bytes))?,
            registration,
            tables: Vec::new(),
            schema,
            path: path.into(),
            access,
            sizing,
            newest_commit: Mutex::new(None),
            newest_write_txn: Arc::default(),
            // The caller logs what keeps the file from opening.
            has_logged_damage: AtomicBool::new(true),
        };
        if access == Access::ReadWrite {
            // After a kill in mid-commit the table of readers names the commit before. If another
            // process has kept that table open, only a writer brings it up to date.
            env.call(|| env.raw.write_txn().map(drop))?;
        }
        *env.map.get_mut() = Some(env.locate_map(&file, newer.page_bytes)?);
        env.tables = env.open_tables(&file, &older)?;
        *env.has_logged_damage.get_mut() = false;
        Ok(env)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn max_key_bytes(&self) -> usize {
        self.raw.max_key_size()
    }

    /// Syncs the pages that a large transaction has had to write early.
    pub fn sync(&self) -> Result<()> {
        self.call(|| self.raw.force_sync()).map_err(|error| self.explain_write(error))
    }

    /// LMDB does not tell where its map is, but the first table's name is at a known place in it.
    fn locate_map(&self, file: &File, page_bytes: usize) -> Result<Map> {
        let read_meta = |number| file::read_meta_page(file, number * page_bytes as u64);
        let (txn, meta) = self.begin_read(|txn_id| Meta::of_txn(txn_id, read_meta))?;
        let root = meta.directory.root.filter(|root| (META_PAGES..=meta.last_page).contains(root));
        let root = root.ok_or(Error::Damaged("it has no tables"))?;
        let root_offset = root * page_bytes as u64;
        let mut bytes = vec![0; page_bytes];
        file::read_at(file, root_offset, &mut bytes)?;
        let page = Page::new(&bytes, root, Kind::Leaf)?;
        page.verify_nodes(Contents::Directory)?;

        let first = self.call(|| {
            let directory: Option<RawTable> = self.raw.open_database(&txn, None)?;
            directory.map_or(Ok(None), |directory| directory.first(&txn))
        })?;
        let (name, _) = first.ok_or(Error::Damaged("it has no tables"))?;
        let start = name.as_ptr().wrapping_sub(root_offset as usize + page.key_offset(0));
        // SAFETY: LMDB's map starts there, and stays until `grow` or our drop, which drop this first.
        let map = unsafe { Map::new(start, self.raw.info().map_size, page_bytes) };
        self.registration.set_map(map.addresses());
        Ok(map)
    }

    fn open_tables(&self, file: &File, older: &Meta) -> Result<Vec<Option<RawTable>>> {
        let map = self.lock_map()?;
        let (txn, commit) = self.begin_read(|txn_id| self.commit(&map, txn_id))?;
        let missing_bytes = commit.meta.used_bytes().saturating_sub(file.metadata()?.len());
        let free_bytes = commit.free_list.count * commit.meta.page_bytes as u64;
        require(missing_bytes <= free_bytes, "it ends early")?;
        if self.access == Access::ReadWrite {
            // One wrong bit in the newer commit's number can make it pass for the older. A write of
            // the header that failed half-way looks the same, and costs the file too.
            let freed = FreeList::read(Pages::new(&map, older, None), older);
            let is_newer = freed.is_ok_and(|freed| freed.newest_txn_id > commit.meta.txn_id);
            require(!is_newer, "its two headers disagree")?;
        }

        let names = self.schema.tables.iter();
        let open = |name: &&str| self.call(|| self.raw.open_database(&txn, Some(name)));
        let tables: Vec<Option<RawTable>> = names.clone().map(open).collect::<Result<_>>()?;
        self.call(|| txn.commit())?;
        if self.access == Access::ReadOnly || tables.iter().all(Option::is_some) {
            return Ok(tables);
        }
        let created = self.call(|| {
            let mut txn = self.raw.write_txn()?;
            let create = |name: &&str| self.raw.create_database(&mut txn, Some(name)).map(Some);
            let tables = names.map(create).collect::<heed::Result<_>>()?;
            txn.commit().map(|()| tables)
        });
        created.map_err(|error| self.explain_write(error))
    }

    pub(crate) fn raw_table(&self, table: Table) -> Option<RawTable> {
        self.tables[table.0]
    }

    pub(crate) fn writable_table(&self, table: Table) -> RawTable {
        self.raw_table(table).expect("a file that can be written has every table")
    }

    pub(crate) fn lock_map(&self) -> Result<MappedRwLockReadGuard<'_, Map>> {
        let lost = |_| Error::Io(io::Error::other("its map could not grow"));
        RwLockReadGuard::try_map(self.map.read(), Option::as_ref).map_err(lost)
    }

    /// Begins a read transaction, and again for as long as `load` finds its commit overtaken.
    pub(crate) fn begin_read<T>(
        &self,
        load: impl Fn(u64) -> Result<Option<T>>,
    ) -> Result<(RoTxn<'_, WithoutTls>, T)> {
        for attempt in 0..MAX_BEGIN_ATTEMPTS {
            let txn = match self.call(|| Ok(self.raw.read_txn()))? {
                // The writer's process has grown the file past our map.
                Err(heed::Error::Mdb(MdbError::MapResized)) if self.access == Access::ReadOnly => {
                    return Err(Error::Busy);
                }
                begun => begun?,
            };
            if let Some(loaded) = load(txn.id() as u64)? {
                return Ok((txn, loaded));
            } else if attempt > 1 {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        Err(match self.access {
            Access::ReadOnly => Error::Busy,
            Access::ReadWrite => Error::Damaged("its two headers disagree"),
        })
    }

    /// The commit `txn_id`, which a transaction of the caller's keeps in place. `None` if a newer
    /// one has overtaken it.
    pub(crate) fn commit(&self, map: &Map, txn_id: u64) -> Result<Option<Arc<Commit>>> {
        let mut newest = self.newest_commit.lock();
        if let Some(commit) = newest.as_ref().filter(|commit| commit.meta.txn_id == txn_id)
            && Meta::parse(&map.meta_page(txn_id % META_PAGES))
                .is_ok_and(|meta| meta == commit.meta)
        {
            return Ok(Some(commit.clone()));
        }
        let Some(meta) = Meta::of_txn(txn_id, |number| Ok(map.meta_page(number)))? else {
            return Ok(None);
        };
        let commit = Commit::load(map, self.schema, meta)?;
        Ok(Some(newest.insert(Arc::new(commit)).clone()))
    }

    pub(crate) fn snapshot(&self, map: &Map, txn_id: u64) -> Result<Option<Snapshot>> {
        let was_loaded =
            self.newest_commit.lock().as_ref().is_some_and(|it| it.meta.txn_id == txn_id);
        let commit = self.commit(map, txn_id)?;
        Ok(commit.map(|commit| Snapshot::new(commit, self.schema, !was_loaded)))
    }

    /// Gives the next write transaction room to grow the file.
    pub(crate) fn grow_if_due(&self) -> Result<()> {
        let Some(meta) = self.newest_commit.lock().as_ref().map(|commit| commit.meta) else {
            return Ok(());
        };
        let map_bytes = self.lock_map()?.addresses().len();
        let map = match self.sizing.growth(meta.used_bytes(), map_bytes) {
            Growth::Needless => None,
            Growth::Due => self.map.try_write(),
            Growth::Urgent => Some(self.map.write()),
        };
        let Some(mut map) = map else { return Ok(()) };
        let file = self.raw.try_clone_inner_file()?;
        self.registration.clear_map();
        *map = None;
        // SAFETY: every transaction holds the lock on the map, so there is none.
        self.call(|| unsafe { self.raw.resize(self.sizing.map_bytes(meta.used_bytes())) })?;
        *map = Some(self.locate_map(&file, meta.page_bytes)?);
        Ok(())
    }

    /// Calls into LMDB.
    #[inline]
    pub(crate) fn call<T>(&self, call: impl FnOnce() -> heed::Result<T>) -> Result<T> {
        let outcome = watched(&self.registration, call);
        self.registration.require_readable()?;
        Ok(outcome?)
    }

    pub(crate) fn explain_write(&self, error: Error) -> Error {
        self.explain(file::explain_write(&self.path, error))
    }

    /// Every error that leaves the crate passes here, so that the log has the cause of any damage.
    #[cold]
    pub(crate) fn explain(&self, error: Error) -> Error {
        // The zeros that stand in for a lost page look like any other damage.
        let error = self.registration.require_readable().err().unwrap_or(error);
        if matches!(error, Error::Damaged(_)) && !self.has_logged_damage.swap(true, Relaxed) {
            log_damage(&self.path, &error);
        }
        error
    }

    pub(crate) fn log_lost_readers(&self) {
        let flag = &self.registration.has_lost_readers;
        if flag.load(Relaxed) && flag.swap(false, Relaxed) {
            tracing::error!(
                "SIGBUS: {:?} can't be written, so its device has failed. The others serve on; \
                 check `dmesg`, then `spinetail release` it",
                file::lock_path(&self.path)
            );
        }
    }
}

fn log_damage(path: &Path, error: &Error) {
    if let Error::Damaged(cause) = error {
        tracing::error!("{path:?} is damaged: {cause}");
    }
}

fn build(path: &Path, schema: &Schema, records: &[(&[u8], &[u8])]) -> Result<()> {
    let raw = file::open_raw(path, schema, Access::ReadWrite, Sizing::for_device(0).map_bytes(0))?;
    let mut txn = raw.write_txn()?;
    let tables = schema.tables.iter().map(|name| raw.create_database(&mut txn, Some(name)));
    let tables = tables.collect::<heed::Result<Vec<RawTable>>>()?;
    for (key, value) in records {
        let mut stored = value.to_vec();
        Checksums::of(schema, FIRST_TABLE, &Coverage::All).append(key, &mut stored);
        tables[FIRST_TABLE.0].put(&mut txn, key, &stored)?;
    }
    Ok(txn.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    static SCHEMA: Schema = Schema {
        tables: &["only"],
        version_key: b"version",
        parse_version: |_| None,
        newest_version: 1,
        version_without_checksums: None,
        checksums_cover_table: true,
    };

    #[test]
    fn a_file_grows_past_its_first_map_beside_a_reader() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("file.mdb");
        Env::create(&path, &SCHEMA, &[(&[0], &[0; 100_000])]).unwrap();
        let sizing = Sizing::with_headroom(1 << 20);
        let env = Env::open_sized(&path, &SCHEMA, Access::ReadWrite, sizing).unwrap();
        let has = |key: u8| {
            env.read(|view| Ok::<_, Error>(view.get(FIRST_TABLE, &[key])? == Some(&[key; 100_000])))
        };
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for key in 1..60 {
                    env.write(|txn| txn.put(FIRST_TABLE, &[key], &[key; 100_000])).unwrap();
                }
            });
            while !writer.is_finished() {
                assert!(has(0).unwrap());
            }
        });
        assert!((0..60).all(|key| has(key).unwrap()));
        assert!(fs::metadata(&path).unwrap().len() > 2 * sizing.map_bytes(200_000) as u64);
    }
}
