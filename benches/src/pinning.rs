//! Servers get one CPU and the load generator another.

use anyhow::Context;
use rustix::thread::{CpuSet, sched_setaffinity};
use spinetail_runtime::allowed_cpus;

#[derive(Clone, Copy)]
pub enum Cpu {
    Server,
    Generator,
    Both,
}

impl Cpu {
    /// Runs `work` pinned to this CPU. The programs that it starts stay pinned.
    pub fn run<T: Send>(
        self,
        work: impl FnOnce() -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        let &[server, generator] = allowed_cpus().first_chunk().context("this needs two CPUs")?;
        let cpus = match self {
            Self::Server => [server; 2],
            Self::Generator => [generator; 2],
            Self::Both => [server, generator],
        };
        let pinned = || {
            let mut set = CpuSet::new();
            cpus.into_iter().for_each(|cpu| set.set(cpu));
            sched_setaffinity(None, &set)?;
            work()
        };
        std::thread::scope(|scope| scope.spawn(pinned).join().expect("the work panicked"))
    }
}
