//! How a task runs its visits on the node's cores. It has a queue to each, which a background task
//! serves there.

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::future::{Either, LocalBoxFuture, pending, select};
use spinetail_repair::PassReport;
use spinetail_runtime::oneshot;
use tokio::sync::RwLock;

use super::placement::place;
use crate::device::NumaNode;
use crate::state::Core;

type Work = Box<dyn FnOnce(Rc<Core>) -> LocalBoxFuture<'static, ()> + Send>;

/// One task's way to every core.
pub(super) struct TaskCores {
    task_number: usize,
    numa_nodes: Vec<Option<NumaNode>>,
    /// A pass has one visit to each device under way at most, which bounds these.
    senders: Vec<UnboundedSender<Work>>,
    /// Each visit holds this for reading until it has been dropped.
    under_way: Arc<RwLock<()>>,
}

/// What one task sends to one core.
pub(super) struct VisitQueue(UnboundedReceiver<Work>);

impl TaskCores {
    /// `numa_nodes` has an entry for each core, and so has the result.
    pub(super) fn new(
        task_number: usize,
        numa_nodes: &[Option<NumaNode>],
    ) -> (Self, Vec<VisitQueue>) {
        let channels = numa_nodes.iter().map(|_| unbounded());
        let (senders, queues) = channels.map(|(sender, queue)| (sender, VisitQueue(queue))).unzip();
        let numa_nodes = numa_nodes.to_vec();
        (Self { task_number, numa_nodes, senders, under_way: Arc::default() }, queues)
    }

    /// A core for each device.
    pub(super) fn place(&self, devices: &[Option<NumaNode>]) -> Vec<usize> {
        place(self.task_number, devices, &self.numa_nodes)
    }

    /// Waits until the cores have dropped the visits that were given up. Otherwise a device could
    /// have two at once, on different cores.
    pub(super) async fn await_earlier_visits(&self) {
        drop(self.under_way.write().await);
    }

    /// Runs `visit` on the core at that position. Dropping this future cancels it there.
    pub(super) async fn run(
        &self,
        core: usize,
        visit: impl AsyncFnOnce(&Core) -> PassReport + Send + 'static,
    ) -> PassReport {
        let under_way = self.under_way.clone().read_owned().await;
        let (mut sender, report) = oneshot();
        let work = async move |core: Rc<Core>| {
            let report = match select(sender.cancellation(), pin!(visit(&core))).await {
                Either::Left(_) => None,
                Either::Right((report, _)) => Some(report),
            };
            drop(under_way);
            report.map(|report| sender.send(report));
        };
        // If that core has stopped, the whole node is stopping, and the pass must not seem complete.
        let _ = self.senders[core].unbounded_send(Box::new(|core| Box::pin(work(core))));
        match report.await {
            Ok(report) => report,
            Err(_) => pending().await,
        }
    }
}

impl VisitQueue {
    pub(super) async fn serve(self, core: Rc<Core>) {
        self.0.for_each_concurrent(None, |work| work(core.clone())).await;
    }
}
