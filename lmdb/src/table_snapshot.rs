//! Look-ups that a core can make without waiting for the disk, and without a transaction.
//!
//! A fault in LMDB's map would stall the core, so the pages on the way to a key are copied from the
//! file instead: at once if they are in the page cache, and through the core's ring if not. Each
//! core keeps the branches that it has verified, so the usual look-up copies one leaf.
//!
//! Nothing keeps the writer from reusing a commit's pages. But it leaves them alone during the next
//! transaction, so a copy is good if the one after that had not begun when the copy was complete.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst, fence};

use rustix::fs::{Advice, fadvise};
use spinetail_runtime::memory::{self, Reservation};
use spinetail_runtime::{Buffer, disk};

use crate::checksum::Checksums;
use crate::env::Env;
use crate::error::{Error, Result};
use crate::map::{PageCopies, PageCopy, Pages};
use crate::meta::TreeRecord;
use crate::page::{Contents, Kind, Page};
use crate::schema::{Schema, Table};
use crate::snapshot::Commit;
use crate::tree::Tree;
use crate::verified::RecentPages;

/// A core forgets its branches when they take this much. That is those of 20 million rows.
const MAX_BRANCH_BYTES: usize = 16 << 20;
const RESERVATION_STEP_BYTES: usize = 256 << 10;

static NEXT_SNAPSHOT_ID: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static BRANCHES: RefCell<Branches> = RefCell::new(Branches {
        pages: HashMap::default(),
        bytes: 0,
        reservation: Reservation::new(memory::Kind::Cache),
    });
}

/// A core's verified branches, by the snapshot's id and the page's number.
struct Branches {
    pages: HashMap<(u64, u64), Buffer, foldhash::fast::FixedState>,
    bytes: usize,
    reservation: Reservation,
}

impl Branches {
    fn insert(&mut self, snapshot_id: u64, number: u64, page: Buffer) {
        self.bytes += page.len();
        let reserved = self.bytes.next_multiple_of(RESERVATION_STEP_BYTES);
        if self.bytes <= MAX_BRANCH_BYTES && self.reservation.try_resize(reserved) {
            self.pages.insert((snapshot_id, number), page);
        } else {
            self.pages.clear();
            self.bytes = 0;
            self.reservation.resize(0);
        }
    }
}

/// One table, as one commit has left it.
pub struct TableSnapshot {
    id: u64,
    file: Arc<File>,
    newest_write_txn: Arc<AtomicU64>,
    commit: Arc<Commit>,
    schema: &'static Schema,
    table: Table,
    record: TreeRecord,
    first_slot: usize,
}

/// A look-up could not be made. The snapshot is outdated, the value is too large for its leaf, or
/// something is wrong with the file. [`Env::read`] can tell which.
#[derive(Debug, PartialEq, Eq)]
pub struct NeedsTransaction;

/// The pages that one look-up has.
struct Path<'a> {
    snapshot_id: u64,
    branches: &'a Branches,
    copied: &'a [(u64, Buffer)],
    missing: Cell<Option<u64>>,
}

impl PageCopies for Path<'_> {
    fn get(&self, number: u64) -> Option<PageCopy<'_>> {
        if let Some((_, bytes)) = self.copied.iter().find(|(copied, _)| *copied == number) {
            return Some(PageCopy { bytes, is_verified: false });
        }
        let branch = self.branches.pages.get(&(self.snapshot_id, number));
        if branch.is_none() {
            self.missing.set(Some(number));
        }
        branch.map(|bytes| PageCopy { bytes, is_verified: true })
    }
}

enum Step<T> {
    Done(T),
    NeedsPage(u64),
}

impl Env {
    /// `table` as of the last commit. It serves until the second write transaction from now begins.
    pub fn table_snapshot(&self, table: Table) -> Result<TableSnapshot> {
        let file = File::open(self.path())?;
        // The pages beside a leaf are no likelier to be wanted than any others.
        fadvise(&file, 0, None, Advice::Random).map_err(std::io::Error::from)?;
        self.read(|view| {
            Ok(TableSnapshot {
                id: NEXT_SNAPSHOT_ID.fetch_add(1, SeqCst),
                file: Arc::new(file),
                newest_write_txn: self.newest_write_txn.clone(),
                commit: view.snapshot.commit.clone(),
                schema: self.schema,
                table,
                record: view.tree(table).map_err(|error| self.explain(error))?.record,
                first_slot: view.map.first_slot(),
            })
        })
    }
}

impl TableSnapshot {
    /// Shows `decode` the value of `key`, which is verified as it would be in a transaction. This is
    /// for cores.
    pub async fn get<T>(
        &self,
        key: &[u8],
        decode: impl Fn(Option<&[u8]>) -> T,
    ) -> Result<T, NeedsTransaction> {
        let mut copied = Vec::new();
        loop {
            match self.search(key, &copied, &decode)? {
                Step::NeedsPage(number) => copied.push((number, self.copy_page(number).await?)),
                Step::Done(value) => {
                    self.keep_branches(copied);
                    return Ok(value);
                }
            }
        }
    }

    fn search<T>(
        &self,
        key: &[u8],
        copied: &[(u64, Buffer)],
        decode: impl Fn(Option<&[u8]>) -> T,
    ) -> Result<Step<T>, NeedsTransaction> {
        BRANCHES.with_borrow(|branches| {
            let path = Path { snapshot_id: self.id, branches, copied, missing: Cell::new(None) };
            let Commit { meta, free_list, coverage } = &*self.commit;
            let checksums = Checksums::of(self.schema, self.table, coverage);
            let tree = Tree {
                pages: Pages::of_copies(&path, self.first_slot, meta, &free_list.pages),
                recent: &RecentPages::new(),
                record: self.record,
                contents: Contents::Values,
                checksums: Some(checksums),
            };
            let verify = |stored: Option<_>| stored.map(|it| checksums.verify(key, it)).transpose();
            match (tree.find(key).and_then(verify), path.missing.get()) {
                (Ok(value), _) => Ok(Step::Done(decode(value))),
                (Err(Error::Busy), Some(number)) => Ok(Step::NeedsPage(number)),
                (Err(_), _) => Err(NeedsTransaction),
            }
        })
    }

    async fn copy_page(&self, number: u64) -> Result<Buffer, NeedsTransaction> {
        let meta = &self.commit.meta;
        let offset = number * meta.page_bytes as u64;
        let page = disk::read(&self.file, offset, Buffer::exactly(meta.page_bytes)).await;
        // The copy must be complete before the writer's progress is read.
        fence(SeqCst);
        let is_unchanged = self.newest_write_txn.load(SeqCst) <= meta.txn_id + 1;
        page.ok().filter(|page| page.room() == 0 && is_unchanged).ok_or(NeedsTransaction)
    }

    /// The search that succeeded has verified all of them.
    fn keep_branches(&self, copied: Vec<(u64, Buffer)>) {
        for (number, page) in copied {
            if Page::new(&page, number, Kind::Branch).is_ok() {
                BRANCHES.with_borrow_mut(|branches| branches.insert(self.id, number, page));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use spinetail_runtime::block_on;

    use super::*;

    const ROWS: Table = Table(1);
    const KEYS: u32 = 3000;

    static SCHEMA: Schema = Schema {
        tables: &["first", "rows"],
        version_key: b"version",
        parse_version: |_| None,
        newest_version: 1,
        version_without_checksums: None,
        checksums_cover_table: true,
    };

    /// Long enough for a tree of three levels.
    fn key(number: u32) -> Vec<u8> {
        format!("{number:0200}").into()
    }

    fn store_even_keys(env: &Env, value: &[u8]) {
        let mut keys = (0..KEYS).step_by(2).map(key);
        env.write(|txn| keys.try_for_each(|key| txn.put(ROWS, &key, value))).unwrap();
    }

    fn filled() -> (tempfile::TempDir, Env) {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("file.mdb");
        Env::create(&path, &SCHEMA, &[]).unwrap();
        let env = Env::open(&path, &SCHEMA).unwrap();
        store_even_keys(&env, b"old");
        (directory, env)
    }

    async fn get(rows: &TableSnapshot, number: u32) -> Result<Option<Vec<u8>>, NeedsTransaction> {
        rows.get(&key(number), |value| value.map(<[u8]>::to_vec)).await
    }

    #[test]
    fn a_snapshot_has_its_own_commit_until_the_writer_may_reuse_its_pages() {
        let (_directory, env) = filled();
        let rows = env.table_snapshot(ROWS).unwrap();
        store_even_keys(&env, b"new");
        block_on(async {
            for number in 0..KEYS {
                assert_eq!(get(&rows, number).await, Ok((number % 2 == 0).then(|| b"old".into())));
            }
            drop(env.write_txn().unwrap());
            assert_eq!(get(&rows, 0).await, Err(NeedsTransaction));
            assert_eq!(get(&env.table_snapshot(ROWS).unwrap(), 0).await, Ok(Some(b"new".into())));
        });
    }

    #[test]
    fn a_damaged_key_is_never_taken_for_a_missing_one() {
        let (_directory, env) = filled();
        let rows = env.table_snapshot(ROWS).unwrap();
        let stored = [key(1000), b"old".into()].concat();
        let bytes = std::fs::read(env.path()).unwrap();
        let at = bytes.windows(stored.len()).position(|window| window == stored).unwrap();
        let file = File::options().write(true).open(env.path()).unwrap();
        file.write_all_at(b"1", at as u64 + 199).unwrap();
        block_on(async {
            assert_eq!(get(&rows, 1000).await, Err(NeedsTransaction));
            assert_eq!(get(&rows, 2000).await, Ok(Some(b"old".into())));
        });
    }
}
