//! The nodes: starting them on their hosts, and having them do their tasks.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spinetail::config::Config;
use spinetail::state::{Core, Node};
use spinetail::{jobs, server};
use spinetail_client::Client;
use spinetail_ring::Rings;
use spinetail_runtime::{clock, spawn};
use spinetail_simulator::{Crash, Host, Process, net, record, tasks};

use crate::layout::{self, Layout, NODES};
use crate::verdict::violation;
use crate::world;

/// Far more than all timeouts and retries of one request or pass.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// The event that each item of these tasks counts as.
const TASK_EVENTS: [(&str, &str); 5] = [
    ("account reaper", "items reaped from accounts"),
    ("collector", "items collected"),
    ("compactor", "compacted volumes"),
    ("expiry", "expired copies reaped"),
    ("object updater", "pending updates delivered"),
];

/// A node, from one boot until its next crash.
struct RunningNode {
    process: Process,
    core: Rc<Core>,
    /// As under the real scheduler, a task makes one pass at a time.
    busy_tasks: RefCell<BTreeSet<&'static str>>,
}

impl RunningNode {
    fn start(host: &Rc<Host>, mut config: Config) -> Rc<Self> {
        let process = host.boot();
        config.swift_dir = layout::swift_dir(host.number);
        for server in &mut config.servers {
            server.bind = layout::address(host.number, server.tier);
            server.devices = host.mount_point().parent().unwrap().into();
        }
        let core = Process::enter(Some(process.clone()), || {
            let rings = Rings::load(&config.swift_dir).unwrap();
            Core::new(Arc::new(Node::new(config, rings)))
        });
        server::answer_own_jobs(&core);
        for server in &core.node.config().servers {
            let core = core.clone();
            let server = Rc::new(server.clone());
            net::listen(process.clone(), server.bind, move |stream| {
                let core = core.clone();
                let server = server.clone();
                let connection = world::accept(stream, server.client_timeout);
                spawn(async move { server::serve_connection(&core, &server, connection).await });
            });
        }
        Rc::new(Self { process, core, busy_tasks: RefCell::default() })
    }

    fn begin(self: &Rc<Self>, mut tasks: Vec<&'static str>) {
        tasks.retain(|task| self.busy_tasks.borrow_mut().insert(task));
        let node = self.clone();
        let work = async move {
            for task in tasks {
                let tally = jobs::pass_now(task, &node.core).await;
                if let Some((_, event)) = TASK_EVENTS.iter().find(|(name, _)| *name == task) {
                    (0..tally.done).for_each(|_| record::count(event));
                }
                node.busy_tasks.borrow_mut().remove(task);
            }
        };
        tasks::spawn(Some(self.process.clone()), Box::pin(work));
    }
}

pub(crate) struct Cluster {
    pub layout: Layout,
    pub hosts: Vec<Rc<Host>>,
    /// Host 0's, which stands for the proxy.
    pub client: Client,
    config: Config,
    /// Every node that was ever started. A killed process runs no destructors, so none is ever dropped.
    started_nodes: Vec<Rc<RunningNode>>,
}

impl Cluster {
    pub(crate) fn start() -> Self {
        let layout = Layout::choose();
        let host = |number| {
            layout.distribute(number);
            Host::new(number, format!("host{number}").into())
        };
        let hosts = (1..=NODES).map(host).collect();
        let client = Client::open(&layout.distribute(0));
        let config = layout::common_config(layout.sharding);
        let client = client.unwrap();
        let mut cluster = Self { layout, hosts, client, config, started_nodes: Vec::new() };
        cluster.boot_all();
        cluster
    }

    pub(crate) fn boot(&mut self, host: &Rc<Host>) {
        if !host.is_up() {
            tracing::info!("host{} boots", host.number);
            self.started_nodes.push(RunningNode::start(host, self.config.clone()));
        }
    }

    pub(crate) fn boot_all(&mut self) {
        self.hosts.clone().iter().for_each(|host| self.boot(host));
    }

    pub(crate) fn cut_all_power(&mut self) {
        tracing::info!("every host loses power");
        self.hosts.iter().for_each(|host| host.crash(Crash::PowerCut));
        self.boot_all();
    }

    fn running(&self) -> impl Iterator<Item = &Rc<RunningNode>> {
        self.started_nodes.iter().filter(|node| node.process.is_alive())
    }

    fn running_on(&self, host: usize) -> Option<&Rc<RunningNode>> {
        self.running().find(|node| node.process.host.number == host)
    }

    /// Host 0 is the client.
    pub(crate) fn give_latest_rings(&self, host: usize) {
        self.layout.distribute(host);
        if host == 0 {
            self.client.rings().reload_changed();
        } else if let Some(node) = self.running_on(host) {
            Process::enter(Some(node.process.clone()), || node.core.node.refresh());
        }
    }

    /// Has `host` do `tasks`, one after another, unless it is down.
    pub(crate) fn begin_tasks(&self, host: usize, tasks: &[&'static str]) {
        self.running_on(host).inspect(|node| node.begin(tasks.into()));
    }

    pub(crate) async fn tasks_ended(&self) {
        wait_until("a task", || self.running().all(|it| it.busy_tasks.borrow().is_empty())).await;
    }

    /// Every node makes one pass of each of `tasks`.
    pub(crate) async fn do_tasks(&self, tasks: &[&'static str]) {
        self.running().for_each(|node| node.begin(tasks.into()));
        self.tasks_ended().await;
    }
}

pub(crate) async fn wait_until(what: &str, has_ended: impl Fn() -> bool) {
    let started = clock::instant();
    while !has_ended() {
        let waited = clock::instant() - started;
        if waited > LONGEST_WAIT {
            violation(format_args!("{what} never ends"));
        }
        clock::sleep(waited.max(Duration::from_millis(10))).await;
    }
}
