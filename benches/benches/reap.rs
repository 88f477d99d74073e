//! Reaping a deleted account on one node, beside Swift's reaper.
//!
//! `cargo build --release && cargo bench --bench reap -- [fs] [packed] [stock] [OBJECTS...]`

use std::time::Instant;

use anyhow::ensure;
use spinetail_benches::{Cluster, Process, Software, in_parallel};
use spinetail_protocol::Status;
use spinetail_protocol::constraints::Tier;

const CLIENTS: usize = 64;
const CONTAINERS: usize = 2;
const SAMPLES: usize = 200;

fn main() -> anyhow::Result<()> {
    let sizes: Vec<usize> = std::env::args().filter_map(|it| it.parse().ok()).collect();
    for software in Software::chosen() {
        let usual = [if software == Software::Stock { 3000 } else { 50_000 }];
        for &objects in if sizes.is_empty() { &usual[..] } else { &sizes } {
            run(software, objects)?;
        }
    }
    Ok(())
}

fn name(number: usize) -> String {
    format!("a/c{}/{number}", number % CONTAINERS)
}

fn serve(cluster: &Cluster) -> anyhow::Result<Vec<Process>> {
    Tier::ALL.into_iter().map(|tier| cluster.serve(0, tier)).collect()
}

fn fill(cluster: &Cluster, objects: usize) -> anyhow::Result<()> {
    cluster.connect(0, Tier::Account)?.request("PUT", "a", "", b"")?;
    let account = cluster.update_headers("X-Account", Tier::Account, "a");
    for container in 0..CONTAINERS {
        cluster.connect(0, Tier::Container)?.request(
            "PUT",
            &format!("a/c{container}"),
            &account,
            b"",
        )?;
    }
    in_parallel(CLIENTS, |first| {
        let mut server = cluster.connect(0, Tier::Object)?;
        (first..objects).step_by(CLIENTS).try_for_each(|number| {
            let update_headers = cluster.update_headers(
                "X-Container",
                Tier::Container,
                &format!("a/c{}", number % CONTAINERS),
            );
            server.request("PUT", &name(number), &update_headers, &[7; 1024]).map(drop)
        })
    })
}

fn run(software: Software, objects: usize) -> anyhow::Result<()> {
    let cluster = Cluster::new(software, 1, "background = false\ncontainer_update_timeout = 60")?;
    let servers = serve(&cluster)?;
    fill(&cluster, objects)?;
    cluster.connect(0, Tier::Account)?.request("DELETE", "a", "", b"")?;
    let started = Instant::now();
    if software == Software::Stock {
        cluster.start_stock(0, Tier::Account, "reaper", &["--once"])?.finish()?;
    } else {
        cluster.run_job(0, Tier::Account, "reap")?;
    }
    let seconds = started.elapsed().as_secs_f64();
    let mut server = cluster.connect(0, Tier::Object)?;
    for number in (0..objects).step_by(objects.div_ceil(SAMPLES)) {
        ensure!(
            server.send("HEAD", &name(number), "", b"")?.status == Status::NOT_FOUND,
            "{number} is left"
        );
    }
    print!(
        "{}: {objects} objects in {seconds:.1} s, {:.0}/s",
        software.name(),
        objects as f64 / seconds
    );
    if software != Software::Stock {
        // The account server's process is the one that reaps.
        print!(", at most {} MiB", servers[Tier::Account as usize].peak_memory_bytes()? >> 20);
    }
    println!();
    Ok(())
}
