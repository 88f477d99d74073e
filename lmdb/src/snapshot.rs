//! One commit of a file, as transactions see it: its header, free pages, tables and version.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use spinetail_runtime::clock;

use crate::checksum::{Checksums, Coverage, PROGRESS_KEY};
use crate::error::{Error, Result, require};
use crate::free_list::FreeList;
use crate::map::{Map, Pages};
use crate::meta::{META_PAGES, Meta, TreeRecord};
use crate::page::Contents;
use crate::schema::{FIRST_TABLE, Schema, Table};
use crate::tree::Tree;
use crate::verified::RecentPages;

/// No page leaves the cache, goes bad and comes back in this time.
const MAX_BRANCH_AGE: Duration = Duration::from_secs(1);
/// Enough for the branches above some ten million rows.
const LONG_TXN_BRANCHES: usize = 2048;

/// What is read once for each commit, and shared by its transactions.
pub(crate) struct Commit {
    pub meta: Meta,
    pub free_list: FreeList,
    pub coverage: Coverage,
}

impl Commit {
    pub(crate) fn load(map: &Map, schema: &Schema, meta: Meta) -> Result<Self> {
        let free_list = FreeList::read_current(Pages::new(map, &meta, None), &meta)?;
        let mut commit = Self { meta, free_list, coverage: Coverage::NONE };
        commit.coverage = commit.read_format(map, schema)?;
        commit.verify_directory(map, schema)?;
        Ok(commit)
    }

    /// Refuses a newer version before anything else can make it look damaged.
    fn read_format(&self, map: &Map, schema: &Schema) -> Result<Coverage> {
        let recent = RecentPages::new();
        let record = self.table_record(map, &recent, schema.tables[FIRST_TABLE.0])?;
        let record = record.ok_or(Error::Damaged("it lacks its first table"))?;
        let table = self.tree(map, &recent, record, Contents::Values);
        let checksums = Checksums::of(schema, FIRST_TABLE, &Coverage::All);
        if let Some(stored) = table.find(schema.version_key)? {
            if Some(stored) == schema.version_without_checksums {
                return Ok(Coverage::NONE);
            }
            match (schema.parse_version)(checksums.verify(schema.version_key, stored)?) {
                Some(version) if version > schema.newest_version => {
                    return Err(Error::Newer(version));
                }
                version => require(version.is_some(), "its version can't be read")?,
            }
        }
        match table.find(PROGRESS_KEY)? {
            Some(stored) => Coverage::decode(checksums.verify(PROGRESS_KEY, stored)?),
            None => Ok(Coverage::All),
        }
    }

    fn verify_directory(&self, map: &Map, schema: &Schema) -> Result<()> {
        let Meta { free_list, directory, last_page, .. } = self.meta;
        let mut page_counts =
            vec![META_PAGES, self.free_list.count, free_list.pages, directory.pages];
        let mut unknown_tables = 0;
        self.tree(map, &RecentPages::new(), directory, Contents::Directory).for_each(
            |name, record| {
                page_counts.push(TreeRecord::parse(record)?.pages);
                let is_known = schema.tables.iter().any(|known| known.as_bytes() == name);
                unknown_tables += u64::from(!is_known);
                Ok(())
            },
        )?;
        // A later release may have added a table, but then none of ours is missing.
        let has_all = directory.entries - unknown_tables == schema.tables.len() as u64;
        require(has_all || unknown_tables == 0, "a table has a wrong name")?;
        // If the last page were too low, LMDB would hand out pages that are in use.
        let pages = page_counts.into_iter().fold(0, u64::saturating_add);
        require(pages <= last_page + 1, "it has more pages than its header says")
    }

    fn table_record(
        &self,
        map: &Map,
        recent: &RecentPages,
        name: &str,
    ) -> Result<Option<TreeRecord>> {
        let directory = self.tree(map, recent, self.meta.directory, Contents::Directory);
        directory.find(name.as_bytes())?.map(TreeRecord::parse).transpose()
    }

    fn tree<'t>(
        &'t self,
        map: &'t Map,
        recent: &'t RecentPages,
        record: TreeRecord,
        contents: Contents,
    ) -> Tree<'t> {
        let pages = Pages::new(map, &self.meta, Some(&self.free_list.pages));
        Tree { pages, recent, record, contents, checksums: None }
    }
}

/// One transaction's view of a commit.
pub(crate) struct Snapshot {
    pub commit: Arc<Commit>,
    has_just_read_free_list: bool,
    recent: RecentPages,
    branches_since: Option<Instant>,
    records: Box<[Cell<Option<TreeRecord>>]>,
}

impl Snapshot {
    pub(crate) fn new(commit: Arc<Commit>, schema: &Schema, has_just_read_free_list: bool) -> Self {
        let records = schema.tables.iter().map(|_| None.into()).collect();
        Self {
            commit,
            has_just_read_free_list,
            recent: RecentPages::new(),
            branches_since: None,
            records,
        }
    }

    /// Has every leaf verified again before its next use, and every branch once a second.
    pub(crate) fn forget_verified(&mut self) {
        self.has_just_read_free_list = false;
        self.recent.forget_leaves();
        let now = clock::instant();
        if self.branches_since.is_none_or(|since| now - since > MAX_BRANCH_AGE) {
            self.recent = RecentPages::with_branches(LONG_TXN_BRANCHES);
            self.branches_since = Some(now);
        }
        self.records.fill(None.into());
    }

    /// A table that the commit lacks is empty.
    pub(crate) fn tree<'t>(
        &'t self,
        map: &'t Map,
        schema: &Schema,
        table: Table,
    ) -> Result<Tree<'t>> {
        let record = match self.records[table.0].get() {
            Some(record) => record,
            None => {
                let name = schema.tables[table.0];
                self.commit.table_record(map, &self.recent, name)?.unwrap_or_default()
            }
        };
        self.records[table.0].set(Some(record));
        Ok(Tree {
            checksums: Some(Checksums::of(schema, table, &self.commit.coverage)),
            ..self.commit.tree(map, &self.recent, record, Contents::Values)
        })
    }

    /// The free list may have been read long ago, and LMDB is about to take pages from it.
    pub(crate) fn verify_free_list(&self, map: &Map) -> Result<()> {
        if self.has_just_read_free_list {
            return Ok(());
        }
        let Commit { meta, free_list, .. } = &*self.commit;
        let now = FreeList::read_current(Pages::new(map, meta, None), meta)?;
        require(now == *free_list, "a list of free pages has changed")
    }
}
