//! One storage node: its three servers, their files and their devices.

use std::ffi::OsString;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use spinetail_protocol::constraints::Tier;

use super::process::{Port, Process, spinetail, stock};
use super::{cores, files_below, wait_until};

/// Options that keep jobs from pausing between their items.
pub const UNTHROTTLED: &str = "files_per_second = 0\nbytes_per_second = 0\ndatabases_per_second = 0\n\
    objects_per_second = 0\ncontainers_per_second = 0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Software {
    Spinetail,
    Stock,
}

pub struct Node {
    /// What runs each tier from the next start on. A tier that is not here stays down.
    pub software: Vec<(Tier, Software)>,
    /// More lines for `[DEFAULT]` in each server's file, from the next start on.
    pub options: String,
    /// From the next start on. There may be more than the host has CPUs.
    pub cores: usize,
    /// For `spinetail serve`, from the next start on.
    pub environment: Vec<(&'static str, OsString)>,
    pub devices: PathBuf,
    processes: Vec<Process>,
    home: PathBuf,
    swift_dir: PathBuf,
    ports: [Port; 3],
}

impl Node {
    pub(crate) fn new(home: PathBuf, swift_dir: &Path) -> Self {
        fs::create_dir_all(home.join("cache")).unwrap();
        Self {
            software: Tier::ALL.map(|tier| (tier, Software::Spinetail)).into(),
            options: String::new(),
            cores: cores(),
            environment: Vec::new(),
            devices: home.join("devices"),
            processes: Vec::new(),
            home,
            swift_dir: swift_dir.into(),
            ports: Tier::ALL.map(|_| Port::reserve()),
        }
    }

    pub fn address(&self, tier: Tier) -> SocketAddr {
        self.ports[tier as usize].address()
    }

    pub fn is_listening(&self, tier: Tier) -> bool {
        self.ports[tier as usize].is_listening()
    }

    /// Kills whatever runs, and returns once the node serves with its current settings.
    pub fn restart(&mut self) {
        self.kill();
        self.write_confs();
        for &(tier, _) in self.software.iter().filter(|(_, software)| *software == Software::Stock)
        {
            let package = if tier == Tier::Object { "obj" } else { tier.name() };
            let mut server = stock(&self.swift_dir, &format!("{package}.server"), &self.conf(tier));
            self.processes.push(Process::spawn(&mut server, self.log(tier.name())));
        }
        if !self.our_confs().is_empty() {
            let log = self.log("serve");
            self.processes.push(Process::spawn(
                spinetail().envs(self.environment.clone()).arg("serve").args(self.our_confs()),
                log,
            ));
        }
        let serving =
            || self.software.iter().all(|&(tier, _)| self.ports[tier as usize].is_listening());
        for process in self.processes.iter_mut().rev() {
            process.await_state("the node listens", |_| serving());
        }
    }

    pub fn write_confs(&self) {
        for tier in Tier::ALL {
            fs::write(self.conf(tier), self.conf_text(tier)).unwrap();
        }
    }

    /// Restarts as an object server alone.
    pub fn serve_objects_with(&mut self, software: Software) {
        self.software = vec![(Tier::Object, software)];
        self.restart();
    }

    /// As in a crash: nothing gets to finish.
    pub fn kill(&mut self) {
        self.processes.clear();
        wait_until("the ports close", || !self.ports.iter().any(Port::is_listening));
    }

    /// The `spinetail serve` process.
    pub fn process(&mut self) -> &mut Process {
        self.processes.last_mut().unwrap()
    }

    /// Runs `spinetail run JOB`, and returns its exit code.
    pub fn run(&self, job: &str) -> i32 {
        let mut pass = self.begin_run(job);
        let code = pass.await_exit().code().unwrap();
        eprint!("{}", pass.log());
        code
    }

    /// Starts `spinetail run JOB`, and doesn't wait for it.
    pub fn begin_run(&self, job: &str) -> Process {
        Process::spawn(spinetail().args(["run", job]).args(self.our_confs()), self.log(job))
    }

    /// What the latest `spinetail run JOB` printed.
    pub fn last_run(&self, job: &str) -> String {
        fs::read_to_string(self.log(job)).unwrap()
    }

    /// Runs one pass of a stock daemon, such as `obj.updater`.
    pub fn run_stock(&self, tier: Tier, module: &str) {
        let mut daemon = stock(&self.swift_dir, module, &self.conf(tier));
        let mut pass = Process::spawn(daemon.arg("--once"), self.log(module));
        assert!(pass.await_exit().success());
    }

    /// The files below the directory of that name, such as `objects-1`, on every device.
    pub fn files(&self, directory: &str) -> Vec<PathBuf> {
        let devices = fs::read_dir(&self.devices).unwrap();
        devices.flat_map(|device| files_below(&device.unwrap().path().join(directory))).collect()
    }

    /// The data files of the replicated policy.
    pub fn data_files(&self) -> Vec<PathBuf> {
        let mut files = self.files("objects");
        files.retain(|file| file.extension().is_some_and(|extension| extension == "data"));
        files
    }

    fn log(&self, name: &str) -> PathBuf {
        self.home.join(format!("{name}.log"))
    }

    pub fn conf(&self, tier: Tier) -> PathBuf {
        self.home.join(format!("{}-server.conf", tier.name()))
    }

    fn our_confs(&self) -> Vec<PathBuf> {
        let ours = self.software.iter().filter(|(_, software)| *software == Software::Spinetail);
        ours.map(|&(tier, _)| self.conf(tier)).collect()
    }

    fn conf_text(&self, tier: Tier) -> String {
        let name = tier.name();
        let port = self.address(tier).port();
        let home = self.home.display();
        let swift_dir = self.swift_dir.display();
        let cores = self.cores;
        let mut defaults = self.options.clone();
        for (key, value) in [
            ("background", "false"),
            ("user", rustix::process::geteuid().as_raw().to_string().as_str()),
            ("mount_check", "false"),
            ("fallocate_reserve", "0"),
            // On a busy machine, listings must not fall behind the replies.
            ("container_update_timeout", "30"),
            ("node_timeout", "30"),
            ("conn_timeout", "30"),
            ("device_timeout", "60"),
        ] {
            if !self.options.contains(key) {
                defaults += &format!("\n{key} = {value}");
            }
        }
        let sharder = if tier == Tier::Container { "[container-sharder]\n" } else { "" };
        format!(
            "[DEFAULT]\nbind_ip = 127.0.0.1\nbind_port = {port}\nworkers = 0\n\
             swift_dir = {swift_dir}\ndevices = {home}/devices\nrecon_cache_path = {home}/cache\n\
             {defaults}\n\
             [pipeline:main]\npipeline = healthcheck {name}-server\n\
             [app:{name}-server]\nuse = egg:swift#{name}\n\
             [filter:healthcheck]\nuse = egg:swift#healthcheck\n\
             [{name}-updater]\n[{name}-replicator]\nsync_method = ssync\n[{name}-reconstructor]\n\
             {sharder}[spinetail]\ncores = {cores}\n"
        )
    }
}
