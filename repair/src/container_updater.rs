//! Reports containers' totals and timestamps to their accounts.

use std::cell::RefCell;
use std::collections::HashSet;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use spinetail_client::{Pool, Timeouts, backend_target};
use spinetail_index::{Index, IndexError, Report, ReportCursor};
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{HashSalt, header};
use spinetail_ring::{Ring, RingDevice};
use spinetail_runtime::Tally;
use spinetail_runtime::clock::{self, Throttle};

/// How many accounts one pass remembers as failing. Any more are simply tried each time.
const MAX_FAILING_ACCOUNTS: usize = 10_000;

pub struct ContainerUpdater<'a> {
    pub pool: &'a Pool,
    pub account_ring: &'a Ring,
    pub salt: &'a HashSalt,
    pub timeouts: Timeouts,
    pub concurrency: usize,
    pub throttle: &'a Throttle,
}

impl ContainerUpdater<'_> {
    /// One pass over the containers of one device that owe a report.
    pub async fn run(&self, index: &Index) -> Tally {
        let mut tally = Tally::default();
        if let Err(error) = self.report_all(index, &mut tally).await {
            tally += Tally::failure(error);
        }
        tally
    }

    async fn report_all(&self, index: &Index, tally: &mut Tally) -> Result<(), IndexError> {
        // Deadlines that pass meanwhile wait for the next pass, or this one might never end.
        let (started, failing) = (clock::now(), RefCell::default());
        let mut cursor = Some(ReportCursor::default());
        while let Some(after) = cursor {
            let due;
            (due, cursor) = index.due_reports(after, started, clock::now()).await?;
            let sends = stream::iter(due)
                .map(async |report| (self.report(&report, &failing).await, report))
                .buffer_unordered(self.concurrency);
            let mut taken = Vec::new();
            for (outcome, report) in sends.collect::<Vec<_>>().await {
                *tally += outcome;
                taken.extend((outcome == Tally::DONE).then_some(report));
            }
            index.mark_reported(taken, clock::now()).await?;
        }
        Ok(())
    }

    /// An account that fails once is spared the rest of the pass, and the pass its timeouts.
    async fn report(&self, report: &Report, failing: &RefCell<HashSet<String>>) -> Tally {
        if failing.borrow().contains(&report.account) {
            return Tally { done: 0, failed: 1 };
        }
        self.throttle.admit(1).await;
        let Err(why) = self.send(report).await else { return Tally::DONE };
        if failing.borrow().len() < MAX_FAILING_ACCOUNTS {
            failing.borrow_mut().insert(report.account.clone());
        }
        let Report { account, container, .. } = report;
        Tally::failure(format_args!(
            "the report of {container:?} to {account:?} still waits: {why}"
        ))
    }

    /// Succeeds once a majority has the report: replication takes it to the rest.
    async fn send(&self, report: &Report) -> Result<(), String> {
        let partition = self.account_ring.partition(&self.salt.hash(&[&report.account]));
        // A deleted account must still learn that its containers have emptied.
        let headers = report.row.headers().with(header::OVERRIDE_DELETED, "yes");
        let send = async |device: &RingDevice| {
            let server = &device.replication_address;
            let target =
                backend_target(&device.name, partition, &[&report.account, &report.container]);
            let head = RequestHead::new(Method::Put, target, headers.clone());
            match self.pool.request(server, head, Bytes::new(), self.timeouts).await {
                Ok(reply) if reply.status.is_success() => Ok(()),
                Ok(reply) => Err(format!("{server} answered {}", reply.status)),
                Err(error) => Err(error.to_string()),
            }
        };
        let outcomes = join_all(self.account_ring.primaries(partition).into_iter().map(send)).await;
        let replicas = outcomes.len();
        let failures: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
        if 2 * failures.len() < replicas { Ok(()) } else { Err(failures.join("; ")) }
    }
}
