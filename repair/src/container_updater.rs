//! Reports containers' totals and timestamps to their accounts.

use std::cell::RefCell;
use std::collections::HashMap;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use spinetail_client::{Pool, Timeouts, backend_target};
use spinetail_index::{Address, Index, IndexError, Report, ReportCursor};
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{HashSalt, Status, header};
use spinetail_ring::{Ring, RingDevice};
use spinetail_runtime::Tally;
use spinetail_runtime::clock::{self, Throttle};

/// How many accounts one pass remembers as failing. Any more are simply tried each time.
const MAX_FAILING_ACCOUNTS: usize = 10_000;

/// Why an account did not take a report.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ReportError {
    /// Every primary says that there is no such account.
    Missing,
    Failing,
    /// It was not sent: a handoff may have only some of the rows, so the primaries report.
    OnHandoff,
}

pub struct ContainerUpdater<'a> {
    pub pool: &'a Pool,
    pub account_ring: &'a Ring,
    /// Whether this device holds that container only for its primaries.
    pub is_handoff: &'a dyn Fn(Address) -> bool,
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
        let started = clock::now();
        let failing = RefCell::default();
        let mut cursor = Some(ReportCursor::default());
        while let Some(after) = cursor {
            let (due, next) = index.due_reports(after, started, clock::now()).await?;
            cursor = next;
            let sends = stream::iter(due)
                .map(async |report| (self.report(&report, &failing).await, report))
                .buffer_unordered(self.concurrency);
            let mut taken = Vec::new();
            for (outcome, report) in sends.collect::<Vec<_>>().await {
                match outcome {
                    // A live container stays due, since its account may be made or come back,
                    // and a handoff may become a primary.
                    Err(ReportError::Missing | ReportError::OnHandoff)
                        if !report.row.is_deleted() => {}
                    Err(ReportError::Failing) => tally.failed += 1,
                    _ => {
                        *tally += Tally::DONE;
                        taken.push(report);
                    }
                }
            }
            index.mark_reported(taken, clock::now()).await?;
        }
        Ok(())
    }

    /// After one failure an account is skipped for the rest of the pass, which saves its timeouts.
    async fn report(
        &self,
        report: &Report,
        failing: &RefCell<HashMap<String, ReportError>>,
    ) -> Result<(), ReportError> {
        let Report { account, container, .. } = report;
        if (self.is_handoff)(report.address) {
            return Err(ReportError::OnHandoff);
        }
        if let Some(&kind) = failing.borrow().get(account) {
            return Err(kind);
        }
        self.throttle.admit(1).await;
        let Err((kind, why)) = self.send(report).await else { return Ok(()) };
        if failing.borrow().len() < MAX_FAILING_ACCOUNTS {
            failing.borrow_mut().insert(account.clone(), kind);
        }
        match kind {
            ReportError::Missing => tracing::warn!(
                "{container:?} belongs to {account:?}, which does not exist; create that account, or delete the container"
            ),
            _ => {
                tracing::warn!("the report of {container:?} to {account:?} still waits: {why}")
            }
        }
        Err(kind)
    }

    /// Succeeds once a majority has the report: replication takes it to the rest.
    async fn send(&self, report: &Report) -> Result<(), (ReportError, String)> {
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
                Ok(reply) => Err((
                    reply.status == Status::NOT_FOUND,
                    format!("{server} answered {}", reply.status),
                )),
                Err(error) => Err((false, error.to_string())),
            }
        };
        let outcomes = join_all(self.account_ring.primaries(partition).into_iter().map(send)).await;
        let replicas = outcomes.len();
        let (absent, failures): (Vec<_>, Vec<_>) =
            outcomes.into_iter().filter_map(Result::err).unzip();
        let is_missing = absent.len() == replicas && !absent.contains(&false);
        let kind = if is_missing { ReportError::Missing } else { ReportError::Failing };
        if 2 * failures.len() < replicas { Ok(()) } else { Err((kind, failures.join("; "))) }
    }
}
