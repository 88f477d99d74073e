//! One pass of a task, and its visits to the devices.
//!
//! The visits run at once, each on the core that `placement` gives it. So what a task's visits
//! share, such as a limit for the whole node, must be `Send` and `Sync`. What belongs to a core,
//! such as a client, is made within the visit. So is a copy of a ring, since a pass can take days.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::future::pending;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use spinetail_index::{Index, IndexError};
use spinetail_protocol::constraints::Tier;
use spinetail_repair::PassReport;
use spinetail_runtime::{Tally, clock};
use spinetail_store::ObjectStore;

use super::task_cores::TaskCores;
use super::visit::{Scope, Visit};
use crate::config::ServerConfig;
use crate::device::Device;
use crate::state::Core;
use crate::telemetry::tasks;

pub(super) struct Pass<'a> {
    /// The core that schedules the task.
    pub core: &'a Core,
    pub server: &'a ServerConfig,
    pub task_name: &'static str,
    /// `None` in the simulation, where `core` makes all visits itself.
    pub cores: Option<&'a TaskCores>,
    /// `None` if jobs run only when an operator asks.
    pub interval: Option<Duration>,
}

impl Pass<'_> {
    /// Runs `work` on each of the server's devices, and reports on that. A device of this node that
    /// has partitions in a ring, and that is not there, counts as skipped.
    ///
    /// Until the slowest device is through, the others are visited again after every interval.
    pub(super) async fn on_each_device<F>(&self, work: F) -> PassReport
    where
        F: AsyncFn(&Visit<'_>) -> PassReport + Send + Sync + 'static,
    {
        let work = Arc::new(work);
        let devices = self.core.devices(self.server).await;
        let report = RefCell::new(skip_absent(self.core, self.server.tier, &devices).await);
        let cores = self.place(&devices).await;
        let unfinished = Cell::new(devices.len());
        let visit_until_all_are_through = async |(device, core): (&Arc<Device>, usize)| {
            let first = self.visit(device, core, false, &work).await;
            *report.borrow_mut() += first;
            unfinished.update(|count| count - 1);
            while unfinished.get() > 0 {
                let Some(interval) = self.interval else { return pending().await };
                clock::sleep(interval).await;
                let repeated = self.visit(device, core, true, &work).await;
                tasks::count_items(self.task_name, repeated.items);
            }
        };
        let visits = devices.iter().zip(cores).map(visit_until_all_are_through);
        FuturesUnordered::from_iter(visits).next().await;
        report.take()
    }

    /// As [`Self::on_each_device`], for the object server.
    pub(super) async fn on_each_store<R: Into<PassReport> + 'static>(
        &self,
        scope: Scope,
        work: impl AsyncFn(&Visit<'_>, &ObjectStore) -> R + Send + Sync + 'static,
    ) -> PassReport {
        self.on_each_device(async move |visit| {
            visit.with_store(scope, async |store| work(visit, store).await).await
        })
        .await
    }

    /// As [`Self::on_each_device`], for the devices that have an index.
    pub(super) async fn on_each_index<R: Into<PassReport> + 'static>(
        &self,
        scope: Scope,
        work: impl AsyncFn(&Visit<'_>, &Index) -> Result<R, IndexError> + Send + Sync + 'static,
    ) -> PassReport {
        self.on_each_device(async move |visit| {
            visit.with_index(scope, async |index| work(visit, index).await).await
        })
        .await
    }

    /// A core for each device, once all are free for this pass.
    async fn place(&self, devices: &[Arc<Device>]) -> Vec<usize> {
        let Some(cores) = self.cores else { return vec![0; devices.len()] };
        cores.await_earlier_visits().await;
        let devices = devices.to_vec();
        let numa_nodes = move || Vec::from_iter(devices.iter().map(|device| device.numa_node()));
        cores.place(&self.core.node.workers.run(numa_nodes).await)
    }

    async fn visit<F>(
        &self,
        device: &Arc<Device>,
        core: usize,
        is_repeat: bool,
        work: &Arc<F>,
    ) -> PassReport
    where
        F: AsyncFn(&Visit<'_>) -> PassReport + Send + Sync + 'static,
    {
        let tier = self.server.tier;
        let device = device.clone();
        let work = work.clone();
        let visit = async move |core: &Core| {
            let config = core.config();
            let server = config.server(tier).expect("a reload takes no server away");
            let visit = Visit { core, server, device: &device, is_repeat };
            AssertUnwindSafe(work(&visit)).catch_unwind().await.unwrap_or_else(|_| {
                Tally::failure(format_args!("the pass panicked on {}", device.name)).into()
            })
        };
        match self.cores {
            Some(cores) => cores.run(core, visit).await,
            None => visit(self.core).await,
        }
    }
}

async fn skip_absent(core: &Core, tier: Tier, present: &[Arc<Device>]) -> PassReport {
    let present: BTreeSet<_> = present.iter().map(|device| device.name.to_string()).collect();
    let node = core.node.clone();
    // A ring can have tens of thousands of devices.
    let search = move || {
        let rings = node.rings_of(tier);
        let devices =
            rings.iter().flat_map(|ring| ring.devices().filter(|it| ring.has_partitions_on(it)));
        devices
            .filter(|device| !present.contains(&device.name) && node.has_device(tier, device))
            .map(|device| {
                let name = device.name.escape_debug();
                PassReport::skip(format_args!("{name} is in a ring, but unmounted or released"))
            })
            .sum()
    };
    core.node.workers.run(search).await
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::thread;

    use futures::future::select;
    use parking_lot::Mutex;
    use spinetail_ring::Rings;
    use spinetail_runtime::{allowed_cpus, block_on, spawn_core};
    use tokio::sync::Semaphore;

    use super::*;
    use crate::config::Config;
    use crate::state::Node;

    const CORES: usize = 3;
    const DEVICES: usize = 6;

    /// Gives `test` a pass of a node whose cores all share one CPU.
    fn with_pass(interval: Option<Duration>, test: impl AsyncFnOnce(&Pass<'_>)) {
        let directory = tempfile::tempdir().unwrap();
        let root = directory.path();
        (0..DEVICES)
            .for_each(|at| fs::create_dir_all(root.join(format!("devices/d{at}"))).unwrap());
        fs::write(root.join("swift.conf"), "[swift-hash]\nswift_hash_path_suffix = s\n").unwrap();
        let conf = format!(
            "[DEFAULT]\nbind_port = 6200\nswift_dir = {0}\ndevices = {0}/devices\n\
             mount_check = false\n[pipeline:main]\npipeline = app\n[app:app]\nuse = egg:swift#object\n",
            root.display()
        );
        fs::write(root.join("object.conf"), conf).unwrap();
        let config = Config::load(&[root.join("object.conf")]).unwrap();
        let node = Arc::new(Node::new(config, Rings::load(root).unwrap()));
        let (cores, queues) = TaskCores::new(0, &[None; CORES]);
        let threads = Vec::from_iter(queues.into_iter().map(|queue| {
            let node = node.clone();
            spawn_core(allowed_cpus()[0], || async { queue.serve(Core::new(node)).await }).unwrap()
        }));
        block_on(async {
            let core = &Core::new(node);
            let server = &core.config().servers[0];
            test(&Pass { core, server, task_name: "test", cores: Some(&cores), interval }).await;
        });
        drop(cores);
        threads.into_iter().for_each(|thread| thread.join().unwrap().unwrap());
    }

    #[test]
    fn a_pass_uses_every_core_and_reports_every_device_even_one_that_panics() {
        with_pass(None, async |pass| {
            let threads = Arc::new(Mutex::new(Vec::new()));
            let seen = threads.clone();
            let report = pass
                .on_each_device(async move |visit| {
                    seen.lock().push(thread::current().id());
                    assert!(visit.device_name() != "d4", "on purpose");
                    Tally::DONE.into()
                })
                .await;
            assert_eq!(report.tally(), Tally { done: DEVICES as u64 - 1, failed: 1 });
            let threads = threads.lock();
            let visits_of = |thread| threads.iter().filter(|&other| other == thread).count();
            assert_eq!(Vec::from_iter(threads.iter().map(visits_of)), [DEVICES / CORES; DEVICES]);
        });
    }

    #[test]
    fn the_other_devices_are_visited_again_while_a_slow_one_is_not_through() {
        with_pass(Some(Duration::from_millis(1)), async |pass| {
            let repeats = Semaphore::new(0);
            let report = pass
                .on_each_device(async move |visit| {
                    match visit.device_name() {
                        "d0" => repeats.acquire_many(3).await.unwrap().forget(),
                        // This one shares the slow one's core.
                        "d3" if visit.is_repeat => repeats.add_permits(1),
                        _ => {}
                    }
                    Tally::DONE.into()
                })
                .await;
            assert_eq!(report.tally(), Tally { done: DEVICES as u64, failed: 0 });
        });
    }

    #[test]
    fn the_visits_of_a_cancelled_pass_have_ended_before_the_next_begin() {
        static ENDED: AtomicUsize = AtomicUsize::new(0);
        static BEGUN: Semaphore = Semaphore::const_new(0);
        struct SlowToEnd;
        impl Drop for SlowToEnd {
            fn drop(&mut self) {
                thread::sleep(Duration::from_millis(5));
                ENDED.fetch_add(1, SeqCst);
            }
        }
        with_pass(None, async |pass| {
            let endless = pass.on_each_device(async |visit| {
                let _guard = (visit.device_name() == "d0").then(|| SlowToEnd);
                BEGUN.add_permits(1);
                pending().await
            });
            drop(select(Box::pin(endless), Box::pin(BEGUN.acquire_many(DEVICES as u32))).await);
            let count_ended =
                async |_: &Visit<'_>| Tally { done: ENDED.load(SeqCst) as u64, failed: 0 }.into();
            assert_eq!(pass.on_each_device(count_ended).await.items.done, DEVICES as u64);
        });
    }
}
