//! The reports that containers owe their accounts.

use std::ops::Bound::{Excluded, Included};

use spinetail_protocol::Timestamp;
use spinetail_protocol::codec::Decoder;

use crate::db::{Table, View};
use crate::error::{IndexError, Result};
use crate::index::Index;
use crate::record::address::Address;
use crate::record::row::ContainerRow;
use crate::record::work_queue::{ENTRIES_PER_PAGE, REPORT, work_key};

/// A container whose account has not acknowledged its present state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub address: Address,
    pub account: String,
    pub container: String,
    pub row: ContainerRow,
}

/// How far a pass over the due reports has come. The default is its start.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReportCursor {
    due_secs: u64,
    number: u64,
}

fn due_entries(view: View, after: ReportCursor, by: Timestamp) -> Result<Vec<ReportCursor>> {
    let after = work_key(REPORT, after.due_secs, after.number);
    let until = work_key(REPORT, by.secs(), u64::MAX);
    let entries = view.range(Table::WorkQueue, (Excluded(&after), Included(&until)), false)?;
    let cursors = entries.take(ENTRIES_PER_PAGE).map(|entry| {
        let mut key = Decoder(&entry?.0[1..]);
        Ok(ReportCursor { due_secs: key.ordered()?, number: key.ordered()? })
    });
    cursors.collect()
}

impl Index {
    /// Some of the reports that were due by `due_by`, as they stand at `now`, and where
    /// to go on unless they are the last.
    pub async fn due_reports(
        &self,
        after: ReportCursor,
        due_by: Timestamp,
        now: Timestamp,
    ) -> Result<(Vec<Report>, Option<ReportCursor>), IndexError> {
        self.write(1, move |batch| {
            let entries = due_entries(batch.view(), after, due_by)?;
            let mut reports = Vec::new();
            for entry in &entries {
                let Some(editor) = batch.edit_numbered(entry.number, now)? else { continue };
                let listing = editor.listing;
                if listing.owes_report() {
                    let address = listing.address;
                    let account = listing.account.clone();
                    let container = listing.container.clone();
                    // Some replicas may take this report even if it fails, so a return to the
                    // acknowledged totals must be reported too.
                    listing.reported = ContainerRow::default();
                    reports.push(Report {
                        address,
                        account,
                        container,
                        row: listing.account_row(),
                    });
                }
            }
            Ok((reports, entries.get(ENTRIES_PER_PAGE - 1).copied()))
        })
        .await
    }

    /// Notes what accounts have acknowledged. A container that has changed since stays due.
    pub async fn mark_reported(
        &self,
        reports: Vec<Report>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(reports.len(), move |batch| {
            for report in reports {
                if let Some(editor) = batch.edit_if_present(report.address, now)? {
                    editor.listing.reported = report.row;
                }
            }
            Ok(())
        })
        .await
    }
}
