//! One pass under one version of the ring: errands are dealt out to a lane for each peer.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt::Display;
use std::future::ready;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use futures::channel::mpsc::unbounded;
use futures::future::{join, join_all};
use futures::{Stream, StreamExt, stream};
use spinetail_client::Timeouts;
use spinetail_ec::CodecError;
use spinetail_protocol::{Headers, Partition, header};
use spinetail_ring::{Ring, RingDevice, RingId};
use spinetail_runtime::Tally;
use spinetail_store::GuardedJob;

use super::cargo::Cargo;
use super::orphans::Orphans;
use super::peer::{Fault, LANE_WIDTH, Peer};
use super::plan::Plan;
use super::revert::Handoff;
use super::sync::StandIns;
use super::{Code, Lease, ObjectReplicator, PrimaryWork, Slots};
use crate::PassReport;

/// One partition's cargo, on its way to one peer.
#[derive(Clone)]
pub(super) struct Route {
    pub partition: Partition,
    pub cargo: Cargo,
    pub peer: Rc<Peer>,
    /// The fragment index that the peer is to hold.
    pub index: Option<u8>,
}

impl Route {
    pub(super) fn failure(&self, why: impl Display) -> Tally {
        Tally::failure(format_args!("partition {} to {}: {why}", self.partition, self.peer))
    }

    /// The faults that led to giving a peer up have been logged, and are enough.
    pub(super) fn fault(&self, fault: &Fault) -> Tally {
        match fault {
            Fault::GivenUp => Tally { done: 0, failed: 1 },
            _ => self.failure(fault),
        }
    }
}

pub(super) struct Pass<'a> {
    job: &'a ObjectReplicator<'a>,
    pub ring: &'a Arc<Ring>,
    /// This device's ids in the ring. With none, all that it holds is a handoff.
    pub own_ids: Vec<u32>,
    pub code: Option<Result<Code, CodecError>>,
    pub stand_ins: RefCell<HashMap<Partition, StandIns>>,
    pub orphans: RefCell<Orphans>,
    /// What the rebuilds have to report, beyond the objects that they send.
    pub rebuild_report: RefCell<PassReport>,
    /// Room for the handoffs that are being confirmed and removed.
    pub settling: Slots,
    peers: RefCell<HashMap<u32, Rc<Peer>>>,
}

impl<'a> Deref for Pass<'a> {
    type Target = ObjectReplicator<'a>;

    fn deref(&self) -> &Self::Target {
        self.job
    }
}

/// Runs a lane's width of `tasks` at a time.
pub(super) async fn total(tasks: impl Stream<Item: Future<Output = Tally>>) -> Tally {
    sum(tasks.buffer_unordered(LANE_WIDTH)).await
}

async fn sum(tallies: impl Stream<Item = Tally>) -> Tally {
    tallies.fold(Tally::default(), |sum, one| ready(sum + one)).await
}

impl<'a> Pass<'a> {
    pub(super) fn new(job: &'a ObjectReplicator<'a>, ring: &'a Arc<Ring>) -> Self {
        let is_own = |it: &&RingDevice| it.name == job.device.as_str() && (job.is_on_node)(it);
        let code = |coding| Code::new(coding, job.options.write_legacy_ec_crc);
        Self {
            job,
            ring,
            own_ids: ring.devices().filter(is_own).map(|device| device.id).collect(),
            code: job.policy.coding.as_ref().map(code),
            stand_ins: RefCell::default(),
            orphans: RefCell::default(),
            rebuild_report: RefCell::default(),
            settling: Slots::new(LANE_WIDTH),
            peers: RefCell::default(),
        }
    }

    pub(super) async fn run(&self, partitions: Vec<Partition>) -> PassReport {
        if let Err(stopped) = self.engine.damage_guard().check(GuardedJob::Replication) {
            return Tally::failure(stopped).into();
        }
        let (Plan { handoffs, syncs }, planned) = self.plan(partitions).await;
        let mut report = PassReport::from(planned);
        let skip_syncs =
            |why| if syncs.is_empty() { PassReport::default() } else { self.skip(why) };
        match self.options.primary_work {
            PrimaryWork::Always => report += self.run_lanes(&handoffs, &syncs).await,
            PrimaryWork::Never => {
                report += self.run_lanes(&handoffs, &[]).await;
                report += skip_syncs("beyond its handoffs, since handoffs_only is set");
            }
            PrimaryWork::OnceHandoffsAreHome => {
                let reverted = self.run_lanes(&handoffs, &[]).await;
                report += reverted;
                if reverted.failed == 0 {
                    report += self.run_lanes(&[], &syncs).await;
                } else {
                    report +=
                        skip_syncs("until its handoffs are home, since handoffs_first is set");
                }
            }
        }
        report += self.sweep().await;
        report += self.rebuild_report.take();
        report.orphans += self.orphans.borrow().count;
        report
    }

    async fn run_lanes(&self, handoffs: &[Handoff], syncs: &[Route]) -> Tally {
        let pushes = handoffs.iter().flat_map(|it| it.homes.iter().map(move |to| (to, Some(it))));
        let mut lanes = HashMap::<_, Vec<_>>::new();
        for errand in pushes.chain(syncs.iter().map(|route| (route, None))) {
            lanes.entry(errand.0.peer.device.id).or_default().push(errand);
        }
        let (pushed, to_settle) = unbounded();
        let run_errand = async |(route, handoff): (&Route, Option<_>)| match handoff {
            _ if !self.ring_is_current() => Tally::default(),
            _ if self.engine.damage_guard().check(GuardedJob::Replication).is_err() => {
                Tally { done: 0, failed: 1 }
            }
            None => self.sync(route).await,
            Some(handoff) => {
                let tally = self.push_home(handoff, route).await;
                if handoff.is_pushed() {
                    pushed.unbounded_send(handoff).expect("it closes after the last errand");
                }
                tally
            }
        };
        let run_errands = async {
            let lanes = lanes.into_values().map(|lane| total(stream::iter(lane).map(run_errand)));
            let tallies = join_all(lanes).await;
            pushed.close_channel();
            tallies.into_iter().sum::<Tally>()
        };
        // Each waits for its own homes and then for room, so none stands in another's way.
        let settles = to_settle.map(|it| self.settle(it)).buffer_unordered(usize::MAX);
        let (sent, removed) = join(run_errands, sum(settles)).await;
        sent + removed
    }

    pub(super) fn ring_is_current(&self) -> bool {
        let current = self.rings.ring(RingId::Object(self.policy.index));
        current.is_ok_and(|current| Arc::ptr_eq(&current, self.ring))
    }

    pub(super) fn peer(&self, device: &RingDevice) -> Rc<Peer> {
        let mut peers = self.peers.borrow_mut();
        peers.entry(device.id).or_insert_with(|| Rc::new(Peer::new(device))).clone()
    }

    /// Waits for room for one exchange with a peer.
    pub(super) async fn lease(&self) -> Lease {
        Lease::of(&[self.slots]).await
    }

    /// Those that every request to a peer carries.
    pub(super) fn headers(&self) -> Headers {
        Headers::new().with_display(header::POLICY_INDEX, self.policy.index)
    }

    pub(super) fn timeouts(&self) -> Timeouts {
        Timeouts { connect: self.options.conn_timeout, silence: self.options.node_timeout }
    }
}
