//! The agenda, by which jobs find the listings that need them without a walk over all.
//!
//! A key is one of the tasks below, the second from which it is due, and the listing's number.

use std::ops::Range;

use spinetail_protocol::Timestamp;
use spinetail_protocol::constraints::Tier;

use crate::db::{Table, Txn};
use crate::edit::{Batch, Editor};
use crate::error::{Fault, Result};
use crate::listing::Listing;

/// A container that owes its account a report.
pub(crate) const REPORT: u8 = b'r';
/// An account that waits for its end.
pub(crate) const DELETED_ACCOUNT: u8 = b'd';
/// A listing that has changed since other zones were told of it.
pub(crate) const NEWS: u8 = b'n';
/// A container that is copied to another cluster. The entry's value is its bookmark.
pub(crate) const SYNCED: u8 = b's';
/// A listing that has lost its address, and whose rows are still to be removed.
pub(crate) const DISCARDED: u8 = b'x';

/// Entries looked at in one operation, which holds up the writer.
pub(crate) const ENTRIES_PER_PAGE: usize = 256;

pub(crate) fn agenda_key(task: u8, due_secs: u64, number: u64) -> Vec<u8> {
    [&[task][..], &due_secs.to_be_bytes(), &number.to_be_bytes()].concat()
}

pub(crate) fn listing_number(agenda_key: &[u8]) -> Result<u64> {
    Ok(u64::from_be_bytes(*agenda_key.last_chunk().ok_or(Fault::Damaged)?))
}

impl Listing {
    /// Files the listing under the second from which it needs a job, if it ever will.
    pub(crate) fn update_agenda(&mut self, txn: &mut Txn) -> Result<()> {
        let due_secs = match self.address.tier {
            Tier::Account => self.is_deleted().then(|| self.deleted_at.secs()),
            _ if !self.retired_at.is_zero() => None,
            _ if self.owes_report() => Some(0),
            _ => self.next_deadline_secs(txn.view())?,
        };
        self.file_under(txn, due_secs)
    }

    pub(crate) fn file_under(&mut self, txn: &mut Txn, due_secs: Option<u64>) -> Result<()> {
        let task = if self.address.tier == Tier::Account { DELETED_ACCOUNT } else { REPORT };
        if due_secs != self.due_secs {
            if let Some(secs) = self.due_secs {
                txn.delete(Table::Agenda, &agenda_key(task, secs, self.number))?;
            }
            if let Some(secs) = due_secs {
                txn.put(Table::Agenda, &agenda_key(task, secs, self.number), &[])?;
            }
            self.due_secs = due_secs;
        }
        Ok(())
    }
}

impl Batch<'_, '_> {
    /// What `read` makes of each listing, and its key, on the first page within `span`.
    pub(crate) fn agenda_page<T>(
        &mut self,
        span: &Range<Vec<u8>>,
        now: Timestamp,
        read: impl Fn(&mut Editor, &[u8]) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let mut page = Vec::new();
        for key in self.view().keys(Table::Agenda, span, ENTRIES_PER_PAGE)? {
            if let Some(mut editor) = self.edit_numbered(listing_number(&key)?, now)? {
                page.extend(read(&mut editor, &key)?);
            }
        }
        Ok(page)
    }
}
