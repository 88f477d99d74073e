//! Tests that need root: on file systems of their own, and of a node that gives root up.
//!
//! Only a runner of our own can decide at run time to show a test as ignored. It does so where the
//! host lacks what the test needs, except under `CI=true`, where the test then fails.

#![cfg(test)]

mod broken;
mod disk;
mod full;
mod mounts;
mod sectors;
mod service;
mod stalls;

use std::process::ExitCode;
use std::{env, fs};

use disk::Disk;
use libtest_mimic::{Arguments, Trial};
use spinetail_harness as harness;

/// What a test needs of the host, or why the host lacks it.
type Requirement = Result<(), String>;

fn root() -> Requirement {
    if rustix::process::geteuid().is_root() { Ok(()) } else { Err("this takes root".into()) }
}

fn mounting(kind: &str, sector_bytes: u32) -> Requirement {
    let home = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).map_err(|it| it.to_string())?;
    let path = home.path().join("devices/trial");
    fs::create_dir_all(&path).unwrap();
    Disk::try_mount(kind, path, sector_bytes).map(drop)
}

fn trials(requirement: Requirement, tests: &[(&str, fn())]) -> Vec<Trial> {
    let is_ci = env::var("CI").is_ok_and(|value| matches!(&*value, "true" | "1"));
    let is_ignored = requirement.is_err() && !is_ci;
    if let (true, Err(why)) = (is_ignored, &requirement) {
        eprintln!("ignoring {} of the tests: {why}", tests.len());
    }
    let trial = |&(name, test): &(&str, fn())| {
        let requirement = requirement.clone();
        Trial::test(name, move || Ok(requirement.map(|()| test())?)).with_ignored_flag(is_ignored)
    };
    tests.iter().map(trial).collect()
}

/// A test that is not listed is dead code, which the lints refuse.
macro_rules! named {
    ($($module:ident :: $test:ident,)*) => {
        &[$((concat!(stringify!($module), "::", stringify!($test)), $module::$test)),*]
    };
}

fn main() -> ExitCode {
    let arguments = Arguments::from_args();
    let on_disks = trials(
        mounting("ext4", 512).and_then(|()| mounting("xfs", 512)),
        named![
            broken::a_hung_device_answers_503_and_holds_up_no_other_request_or_job,
            broken::a_device_that_hangs_during_a_pass_cuts_short_no_others_listings,
            broken::a_node_starts_beside_a_hung_device,
            broken::past_its_queue_a_device_refuses_at_once_and_then_recovers,
            broken::a_failed_sync_fails_the_device_and_no_other,
            broken::a_file_system_that_shuts_down_answers_507_and_ends_nothing_else,
            full::full_ext4_deletes_expires_and_compacts,
            full::full_xfs_deletes_expires_and_compacts,
            mounts::mount_check_judges_as_swift_does,
        ],
    );
    let on_large_sectors = trials(
        mounting("xfs", 32 << 10).map_err(|why| format!("{why} (and Linux 6.15 or later)")),
        named![
            sectors::both_engines_serve_on_sectors_of_16_kib,
            sectors::both_engines_serve_on_sectors_of_32_kib,
        ],
    );
    let as_root = trials(
        root(),
        named![
            service::a_node_that_gives_up_root_serves_and_restarts_on_linux_6_1,
            service::a_negative_niceness_reaches_every_thread,
        ],
    );
    let traced =
        trials(stalls::tracing_allowed(), named![stalls::a_core_that_is_held_up_serves_on,]);
    let all = [on_disks, on_large_sectors, as_root, traced].into_iter().flatten().collect();
    libtest_mimic::run(&arguments, all).exit_code()
}
