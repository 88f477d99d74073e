//! Reading LMDB's list of free pages. Junk there would have it overwrite pages that are in use.

use crate::error::{Result, require};
use crate::map::{PageSet, Pages};
use crate::meta::{META_PAGES, Meta};
use crate::page::{Contents, u64_at};
use crate::tree::Tree;
use crate::verified::RecentPages;

#[derive(Default, PartialEq, Eq)]
pub(crate) struct FreeList {
    pub pages: PageSet,
    pub count: u64,
    /// The last transaction that freed any.
    pub newest_txn_id: u64,
}

impl FreeList {
    /// A record is a count and that many page numbers, 8 bytes each, and perhaps room for more.
    pub(crate) fn read(pages: Pages, meta: &Meta) -> Result<Self> {
        let tree = Tree {
            pages,
            recent: &RecentPages::new(),
            record: meta.free_list,
            contents: Contents::FreeList,
            checksums: None,
        };
        let mut list = Self::default();
        tree.for_each(|txn_id, record| {
            let count = u64_at(record, 0);
            let is_sound = txn_id.len() == 8 && count < record.len() as u64 / 8;
            require(is_sound, "a list of free pages has a wrong length")?;
            for at in 1..=count as usize {
                let number = u64_at(record, 8 * at);
                let exists = (META_PAGES..=meta.last_page).contains(&number);
                require(exists && list.pages.insert(number), "a list of free pages is wrong")?;
            }
            list.count += count;
            list.newest_txn_id = u64_at(txn_id, 0);
            Ok(())
        })?;
        Ok(list)
    }

    /// Every commit but the first frees a page, so the list shows which commit it belongs to.
    pub(crate) fn read_current(pages: Pages, meta: &Meta) -> Result<Self> {
        let list = Self::read(pages, meta)?;
        let is_current = meta.txn_id <= 1 || list.newest_txn_id == meta.txn_id;
        require(is_current, "its list of free pages is of another commit")?;
        Ok(list)
    }
}
