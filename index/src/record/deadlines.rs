//! Totals that are exact at every second, with no job involved.
//!
//! Rows that share a deadline are summed in one entry. A listing's totals are those of one second,
//! and are brought to another by the entries in between, forwards or backwards.

use std::ops::Bound::{Excluded, Included};

use spinetail_protocol::codec::Decoder;
use spinetail_protocol::{Deadline, PolicyIndex, Timestamp};

use crate::db::{Table, View};
use crate::error::{Fault, Result};
use crate::record::listing::Listing;
use crate::record::totals::Totals;

impl Listing {
    /// Makes the totals those of `now`.
    pub(crate) fn settle(&mut self, view: View, now: Timestamp) -> Result<()> {
        let from = self.settled_secs;
        let to = now.secs();
        if self.expiring_rows == 0 || from == to {
            return Ok(());
        }
        for at in 0..self.totals.len() {
            for entry in self.deadlines(view, self.totals[at].0, from.min(to), from.max(to))? {
                let (_, totals) = entry?;
                self.totals[at].1.add(if from < to { totals.negated() } else { totals });
                // Moved only with the totals, so that time alone never rewrites a listing.
                self.settled_secs = to;
            }
        }
        Ok(())
    }

    /// The record's own part of [`Editor::count`].
    pub(crate) fn count(
        &mut self,
        policy: PolicyIndex,
        deadline: Option<Deadline>,
        change: Totals,
    ) {
        let has_passed = deadline.is_some_and(|at| at.secs() <= self.settled_secs);
        self.add_to_totals(policy, if has_passed { Totals::default() } else { change });
        if deadline.is_some() {
            self.expiring_rows = self.expiring_rows.wrapping_add(change.objects);
        }
    }

    /// The next second at which the container's own totals fall.
    pub(crate) fn next_deadline_secs(&self, view: View) -> Result<Option<u64>> {
        let next = self.deadlines(view, self.policy, self.settled_secs, u64::MAX)?.next();
        Ok(next.transpose()?.map(|(secs, _)| secs))
    }

    fn deadlines<'t>(
        &self,
        view: View<'t>,
        policy: PolicyIndex,
        after_secs: u64,
        until_secs: u64,
    ) -> Result<impl Iterator<Item = Result<(u64, Totals)>> + use<'t>> {
        let [after, until] = [after_secs, until_secs].map(|secs| self.deadline_key(policy, secs));
        let entries =
            view.range(Table::DeadlineTotals, (Excluded(&after), Included(&until)), false)?;
        Ok(entries.map(|entry| {
            let (key, totals) = entry?;
            let secs = u64::from_be_bytes(*key.last_chunk().ok_or(Fault::Damaged)?);
            Ok((secs, Totals::decode(&mut Decoder(totals))?))
        }))
    }

    pub(crate) fn deadline_key(&self, policy: PolicyIndex, secs: u64) -> Vec<u8> {
        let mut key = self.key_prefix(policy, 8);
        key.extend(secs.to_be_bytes());
        key
    }
}
