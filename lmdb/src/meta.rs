//! LMDB's two meta pages, which take turns in naming the newest commit, and its records of trees.

use crate::error::{Result, require};
use crate::page::{u16_at, u32_at, u64_at};

/// What is in use of a meta page.
pub(crate) const META_BYTES: usize = 152;
pub(crate) const META_PAGES: u64 = 2;

const META_PAGE_FLAG: u16 = 8;
const MAGIC: u32 = 0xBEEF_C0DE;
const LMDB_FORMAT: u32 = 1;
/// It is the page size of the host that made the file, but never more than this.
const MAX_PAGE_BYTES: usize = 32 << 10;
const MIN_PAGE_BYTES: usize = 4 << 10;
/// No map could hold more.
const MAX_FILE_BYTES: u64 = 1 << 46;

const RECORD_BYTES: usize = 48;
const TREE_FLAGS: u16 = 0x7e;
const INTEGER_KEYS: u16 = 8;
const NO_ROOT: u64 = u64::MAX;
/// The size of LMDB's cursors.
const MAX_DEPTH: u16 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TreeRecord {
    /// `None` if the tree is empty.
    pub root: Option<u64>,
    /// 1 if the root is a leaf.
    pub depth: u16,
    pub pages: u64,
    pub entries: u64,
}

impl TreeRecord {
    pub(crate) fn parse(record: &[u8]) -> Result<Self> {
        Self::parse_with_flags(record, 0)
    }

    fn parse_with_flags(record: &[u8], flags: u16) -> Result<Self> {
        let page_counts = [8, 16, 24].map(|at| u64_at(record, at));
        let tree = Self {
            root: Some(u64_at(record, 40)).filter(|&root| root != NO_ROOT),
            depth: u16_at(record, 6),
            pages: page_counts.into_iter().fold(0, u64::saturating_add),
            entries: u64_at(record, 32),
        };
        let is_sound = record.len() == RECORD_BYTES
            && u16_at(record, 4) & TREE_FLAGS == flags
            && tree.depth <= MAX_DEPTH
            && tree.root.is_none() == (tree.depth == 0)
            && tree.root.is_none() == (tree.entries == 0);
        require(is_sound, "the record of a table is wrong")?;
        Ok(tree)
    }
}

/// One commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Meta {
    pub txn_id: u64,
    pub page_bytes: usize,
    /// The file may end sooner: LMDB does not write a page that its transaction has freed again.
    pub last_page: u64,
    pub free_list: TreeRecord,
    pub directory: TreeRecord,
}

impl Meta {
    pub(crate) fn parse(page: &[u8; META_BYTES]) -> Result<Self> {
        let is_meta = u16_at(page, 10) == META_PAGE_FLAG
            && u32_at(page, 16) == MAGIC
            && u32_at(page, 20) == LMDB_FORMAT;
        require(is_meta, "its header is not LMDB's")?;
        let meta = Self {
            page_bytes: u32_at(page, 40) as usize,
            free_list: TreeRecord::parse_with_flags(&page[40..88], INTEGER_KEYS)?,
            directory: TreeRecord::parse(&page[88..136])?,
            last_page: u64_at(page, 136),
            txn_id: u64_at(page, 144),
        };
        let is_sound = meta.page_bytes.is_power_of_two()
            && (MIN_PAGE_BYTES..=MAX_PAGE_BYTES).contains(&meta.page_bytes)
            && meta.last_page < MAX_FILE_BYTES / meta.page_bytes as u64;
        require(is_sound, "its header has a wrong size")?;
        Ok(meta)
    }

    /// Reads the commit `txn_id` through `read_page`. `None` if there is a newer one, whose
    /// successor may have been overwriting that page.
    pub(crate) fn of_txn(
        txn_id: u64,
        read_page: impl Fn(u64) -> Result<[u8; META_BYTES]>,
    ) -> Result<Option<Self>> {
        let own = read_page(txn_id % META_PAGES)?;
        let other_id = u64_at(&read_page(1 - txn_id % META_PAGES)?, 144);
        if other_id > txn_id {
            return Ok(None);
        }
        let meta = Self::parse(&own)?;
        let is_in_turn = meta.txn_id == txn_id && other_id == txn_id.saturating_sub(1);
        require(is_in_turn, "its two headers disagree")?;
        Ok(Some(meta))
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        (self.last_page + 1) * self.page_bytes as u64
    }
}
