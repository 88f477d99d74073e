//! A deleted account, between its DELETE and its end: either reaping begins, or it is undeleted.
//!
//! The marks that decide this are items of its metadata, so replication carries them.

use std::time::Duration;

use spinetail_protocol::call::{OWN_ACCOUNT_METADATA, REAPING, State};
use spinetail_protocol::{Headers, Timestamp, header};

use crate::edit::batch::Editor;
use crate::error::{IndexError, Rejection, Result};
use crate::index::Index;
use crate::record::address::Address;
use crate::record::metadata::Metadata;

const HELD_UNTIL: &str = "X-Account-Sysmeta-Spinetail-Held-Until";
/// Goes before the name of each item that the DELETE blanked.
const FORMER: &str = "X-Account-Sysmeta-Spinetail-Former-";
/// Ample time to undelete every replica, once all are held.
const HOLD: Duration = Duration::from_secs(120);

impl Editor<'_, '_> {
    /// Keeps a copy of the metadata for [`Index::undelete`].
    pub(crate) fn save_former_metadata(&mut self, time: Timestamp) -> Result<()> {
        let shown = Metadata::load(self.txn.view(), self.listing.number)?.headers();
        let copies = shown.iter().map(|(name, value)| ([FORMER.as_bytes(), name].concat(), value));
        self.set_own_metadata(&copies.collect(), time)
    }

    fn restore_metadata(&mut self, time: Timestamp) -> Result<()> {
        let metadata = Metadata::load(self.txn.view(), self.listing.number)?;
        let mut items = Headers::new();
        for (name, value) in
            metadata.live().filter(|(name, _)| header::is_under(name, OWN_ACCOUNT_METADATA))
        {
            items.set(name, "");
            header::strip_prefix(name, FORMER).inspect(|former| items.set(former, value));
        }
        self.set_own_metadata(&items, time)
    }

    /// Beats whatever is there, even if the clock has stepped back.
    fn mark(&mut self, name: &str, value: Timestamp) -> Result<()> {
        let known = self.state()?.history.metadata.get(name).map(|(_, time)| time.plus_offset(1));
        let time = self.now.max(known.unwrap_or_default());
        self.set_own_metadata(&Headers::new().with_display(name, value), time)
    }

    fn check_not_reaping(&self) -> Result<()> {
        let has_begun = self.state()?.history.reaping_has_begun();
        if has_begun { Err(Rejection::Reaping.into()) } else { Ok(()) }
    }
}

impl Index {
    /// From now on this replica refuses to be undeleted.
    pub async fn begin_reaping(
        &self,
        address: Address,
        deleted_at: Timestamp,
        now: Timestamp,
    ) -> Result<State, IndexError> {
        self.change(address, now, move |editor| {
            let State { history, is_deleted, .. } = editor.state()?;
            let held_until =
                history.metadata.get(HELD_UNTIL).and_then(|(time, _)| time.parse().ok());
            if !is_deleted || history.deleted_at != deleted_at || held_until > Some(now) {
                Err(Rejection::Superseded.into())
            } else if history.reaping_has_begun() {
                Ok(())
            } else {
                editor.mark(REAPING, deleted_at)
            }
        })
        .await
    }

    /// Keeps reaping from beginning here for two minutes.
    pub async fn hold(&self, address: Address, now: Timestamp) -> Result<State, IndexError> {
        self.change(address, now, move |editor| {
            editor.check_not_reaping()?;
            editor.mark(HELD_UNTIL, now.plus(HOLD))
        })
        .await
    }

    /// Makes the account live from `at` on, with the metadata that it had.
    pub async fn undelete(
        &self,
        address: Address,
        at: Timestamp,
        now: Timestamp,
    ) -> Result<State, IndexError> {
        self.change(address, now, move |editor| {
            editor.check_not_reaping()?;
            if at <= editor.listing.deleted_at {
                return Err(Rejection::Superseded.into());
            }
            let listing = &mut *editor.listing;
            listing.put_at = listing.put_at.max(at);
            listing.status_changed_at = at;
            listing.is_marked_deleted = false;
            editor.restore_metadata(at)
        })
        .await
    }
}
