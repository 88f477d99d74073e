//! Fuzz targets for the parsers of what arrives from the network or lies on a disk. A target takes any bytes, and panics if a promise is broken.
//!
//! `scripts/fuzz` links this with libFuzzer, and names a target in `FUZZ_TARGET`. Without that,
//! it runs the target on the files that it is given.

#![cfg_attr(feature = "libfuzzer", no_main)]

mod delivery;
mod fragment;
mod http;
mod ini;
mod json;
mod mime;
mod pickle;
mod ring;
mod ssync;
mod values;

use std::alloc::System;
use std::sync::LazyLock;
use std::{env, panic};

use cap::Cap;

/// libFuzzer's `-malloc_limit_mb` does nothing without a sanitizer's hooks, so this is the limit.
#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, usize::MAX);

struct Target {
    /// Also that of its directory in `seeds/`.
    name: &'static str,
    check: fn(&[u8]),
    /// What an input of up to 16 KiB may cost.
    memory_mib: usize,
}

static TARGETS: [Target; 10] = [
    Target { name: "fragment", check: fragment::check, memory_mib: 4 },
    Target { name: "http", check: http::check, memory_mib: 4 },
    // A damaged frame can claim to be as long as the redo log.
    Target { name: "index", check: index, memory_mib: 36 },
    Target { name: "ini", check: ini::check, memory_mib: 6 },
    Target { name: "json", check: json::check, memory_mib: 8 },
    Target { name: "mime", check: mime::check, memory_mib: 4 },
    Target { name: "pickle", check: pickle::check, memory_mib: 16 },
    // gzip expands up to a thousandfold.
    Target { name: "ring", check: ring::check, memory_mib: 64 },
    Target { name: "ssync", check: ssync::check, memory_mib: 4 },
    Target { name: "volume", check: spinetail_store::fuzzing::volume, memory_mib: 8 },
];

static CHOSEN: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    let target = TARGETS.iter().find(|target| target.name == name);
    target.expect("FUZZ_TARGET names a directory in testing/fuzz/seeds")
});

fn index(input: &[u8]) {
    spinetail_index::fuzzing::records(input);
    spinetail_index::fuzzing::redo_log(input);
    spinetail_migrate::fuzzing::ledger(input);
}

impl Target {
    /// Aborts the process if the target takes more than its memory.
    fn run(&self, input: &[u8]) {
        static ROOM_FOR_BACKTRACES: LazyLock<()> = LazyLock::new(|| {
            let report = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                limit_memory(usize::MAX);
                report(panic);
            }));
        });
        LazyLock::force(&ROOM_FOR_BACKTRACES);
        limit_memory(self.memory_mib << 20);
        (self.check)(input);
        limit_memory(usize::MAX);
    }
}

fn limit_memory(more_bytes: usize) {
    let limit = ALLOCATOR.allocated().saturating_add(more_bytes);
    ALLOCATOR.set_limit(limit).expect("the limit is above what is in use");
}

#[cfg(feature = "libfuzzer")]
libfuzzer_sys::fuzz_target!(|input: &[u8]| CHOSEN.run(input));

#[cfg(not(feature = "libfuzzer"))]
fn main() -> std::io::Result<()> {
    env::args_os().skip(1).try_for_each(|path| std::fs::read(path).map(|input| CHOSEN.run(&input)))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;

    /// The only test here, since the limit on memory is the whole process's.
    #[test]
    fn every_target_holds_on_its_seeds_whole_and_cut() {
        let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds");
        assert_eq!(fs::read_dir(&seeds).unwrap().count(), TARGETS.len());
        for target in &TARGETS {
            for seed in fs::read_dir(seeds.join(target.name)).unwrap() {
                let path = seed.unwrap().path();
                let input = fs::read(&path).unwrap();
                println!("{path:?}");
                (0..=8).for_each(|eighths| target.run(&input[..input.len() * eighths / 8]));
            }
        }
    }
}
