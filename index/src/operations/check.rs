//! The audit of a listing, which mends its totals if they differ from its rows.

use spinetail_protocol::Timestamp;
use spinetail_protocol::codec::Decoder;
use spinetail_protocol::constraints::Tier;

use crate::db::Table;
use crate::edit::batch::Editor;
use crate::error::{IndexError, Result};
use crate::index::Index;
use crate::record::address::Address;
use crate::record::feed::FeedEntry;
use crate::record::totals::Totals;

const RECOUNT_PAGE_ROWS: usize = 1024;

impl Editor<'_, '_> {
    fn recount(&mut self) -> Result<()> {
        for key in
            self.txn.view().keys(Table::DeadlineTotals, &self.listing.key_span(), usize::MAX)?
        {
            self.txn.delete(Table::DeadlineTotals, &key)?;
        }
        self.listing.totals.iter_mut().for_each(|(_, totals)| *totals = Totals::default());
        self.listing.expiring_rows = 0;
        self.listing.settled_secs = self.now.secs();
        let mut after = 0;
        loop {
            let page = self.listing.feed_page(self.txn.view(), after, RECOUNT_PAGE_ROWS)?;
            let Some(last) = page.last() else { return Ok(()) };
            after = last.sequence;
            for row in page.iter().map(FeedEntry::contribution) {
                self.count(row.policy, row.deadline, row.totals)?;
            }
        }
    }
}

fn cursor_key(tier: Tier) -> Vec<u8> {
    format!("last checked {}", tier.name()).into_bytes()
}

impl Index {
    /// Checks one listing as of the last checkpoint. Returns whether its totals had to be mended.
    pub async fn check(&self, address: Address, now: Timestamp) -> Result<bool, IndexError> {
        if self.check_listing(address.into()).await? {
            return Ok(false);
        }
        self.write(1, move |batch| batch.edit(address, None, now)?.recount()).await?;
        Ok(true)
    }

    /// Where the check of `tier` goes on, after a restart too.
    pub async fn last_checked(&self, tier: Tier) -> Result<Option<Address>, IndexError> {
        self.write(1, move |batch| {
            let record = batch.view().get(Table::Meta, &cursor_key(tier))?;
            record.map(|record| Address::decode(&mut Decoder(record))).transpose()
        })
        .await
    }

    pub async fn mark_checked(&self, address: Address) -> Result<(), IndexError> {
        self.write(1, move |batch| {
            batch.txn.put(Table::Meta, &cursor_key(address.tier), &address.key())
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::{Deadline, HashSalt, Partition, PolicyIndex};
    use spinetail_runtime::{Workers, block_on};
    use tempfile::TempDir;

    use super::*;
    use crate::{Cutoffs, Expiry, Fault, NewListing, ObjectRow, Review};

    fn at(secs: u64) -> Timestamp {
        Timestamp::from_secs(secs)
    }

    fn address() -> Address {
        Address {
            tier: Tier::Container,
            partition: Partition(1),
            hash: HashSalt::default().hash(&["c"]),
        }
    }

    /// A container with every kind of row, checkpointed after `damage` has had its way at second 15.
    fn damaged(damage: fn(&mut Editor) -> Result<()>) -> (Index, TempDir) {
        let directory = TempDir::new().unwrap();
        let open = || Index::open(directory.path(), Tier::Container, Workers::new("test")).unwrap();
        let until = |secs| ObjectRow {
            expiry: Expiry::At(Deadline::from_secs(secs)),
            ..ObjectRow::new(at(1), 5, "a/b", "e")
        };
        let rows = [
            ("deleted", ObjectRow::tombstone(at(1))),
            ("swept", until(10)),
            ("due", until(20)),
            ("too", until(20)),
        ];
        let rows = rows.map(|(name, row)| (PolicyIndex(0), name.into(), row)).into();
        let new = NewListing {
            account: "a".into(),
            container: "c".into(),
            put_at: at(1),
            policy: PolicyIndex(0),
        };
        block_on(async {
            let index = open();
            index.merge_objects(address(), Some(new), rows, at(1)).await.unwrap();
            index.sweep(at(15)).await.unwrap();
            index
                .write(1, move |batch| damage(&mut batch.edit(address(), None, at(15))?))
                .await
                .unwrap();
        });
        (open(), directory)
    }

    fn bytes_at(index: &Index, secs: u64) -> Option<u64> {
        block_on(index.summary(address(), at(secs))).unwrap().map(|summary| summary.standing.bytes)
    }

    fn delete_first(editor: &mut Editor, table: Table) -> Result<()> {
        let key = editor.txn.view().keys(table, &(vec![0]..vec![0xff]), 1)?.remove(0);
        editor.txn.delete(table, &key)
    }

    #[test]
    fn wrong_totals_are_mended_and_right_ones_left() {
        let cases: [(fn(&mut Editor) -> _, _); 3] = [
            (|_| Ok(()), false),
            (
                |editor| {
                    editor.count(PolicyIndex(0), None, Totals { bytes: 3, ..Totals::default() })
                },
                true,
            ),
            (|editor| delete_first(editor, Table::DeadlineTotals), true),
        ];
        for (damage, is_wrong) in cases {
            let (index, _directory) = damaged(damage);
            assert_eq!(block_on(index.check(address(), at(15))).unwrap(), is_wrong);
            assert_eq!([9, 19, 20].map(|secs| bytes_at(&index, secs)), [15, 10, 0].map(Some));
        }
    }

    #[test]
    fn a_lost_row_or_pointer_sets_the_index_aside() {
        let damages: [fn(&mut Editor) -> _; 3] = [
            |editor| delete_first(editor, Table::Rows),
            |editor| delete_first(editor, Table::Feed),
            |editor| delete_first(editor, Table::ExpiringRows),
        ];
        for damage in damages {
            let (index, directory) = damaged(damage);
            assert_eq!(block_on(index.check(address(), at(15))).unwrap_err().fault, Fault::Damaged);
            assert_eq!(bytes_at(&index, 15), None);
            assert_eq!(
                directory.path().join("quarantined/listings").read_dir().unwrap().count(),
                1
            );
        }
    }

    #[test]
    fn a_discarded_listing_leaves_nothing_behind() {
        let (index, _directory) = damaged(|_| Ok(()));
        let cutoffs = Cutoffs { now: at(15), reclaim_age: std::time::Duration::MAX };
        let left = block_on(async {
            let Ok(Review::Replicate(seen)) = index.review(address(), cutoffs).await else {
                panic!()
            };
            assert!(index.discard_unchanged(*seen, at(15)).await.unwrap());
            index.clear_discarded().await.unwrap();
            index
                .write(1, |batch| {
                    let tables = crate::db::TABLES.iter().skip(1);
                    let keys =
                        tables.map(|&table| batch.view().keys(table, &(vec![0]..vec![0xff]), 9));
                    keys.collect::<Result<Vec<_>>>()
                })
                .await
        });
        assert_eq!(left.unwrap().concat(), Vec::<Vec<u8>>::new());
    }
}
