//! Odd values and spellings, each taken or refused as Swift does.

use super::*;

/// All that a server makes of one more line.
fn settings(tier: Tier, section: &str, line: &str) -> Result<String, String> {
    let text = match section {
        "DEFAULT" => conf(tier, line, ""),
        section => conf(tier, "", &format!("[{section}]\n{line}")),
    };
    let config = load(&[text])?;
    Ok(format!("{:?}", (config.swift_dir, config.recon_cache_path, config.servers)))
}

#[test]
fn an_empty_value_is_the_default_where_swift_says_so() {
    for (tier, section, options) in [
        (Tier::Object, "DEFAULT", "replication_concurrency servers_per_port keepalive_timeout"),
        (Tier::Object, "DEFAULT", "replication_failure_threshold replication_failure_ratio"),
        (Tier::Object, "DEFAULT", "swift_dir recon_cache_path"),
        (Tier::Object, "object-replicator", "interval run_pause sync_method ring_ip"),
        (Tier::Object, "object-reconstructor", "interval run_pause"),
        (Tier::Object, "object-expirer", "interval"),
        (Tier::Container, "DEFAULT", "client_timeout"),
        (Tier::Container, "container-replicator", "interval run_pause"),
        (Tier::Container, "container-sync", "sync_row_concurrency sync_proxy"),
        (Tier::Account, "account-replicator", "interval run_pause"),
        (Tier::Account, "account-reaper", "delay_reaping reap_warn_after"),
    ] {
        for option in options.split(' ') {
            let empty = settings(tier, section, &format!("{option} ="));
            assert_eq!(empty, settings(tier, section, ""), "[{section}] {option}");
        }
    }
    let server = object_server("", "[object-replicator]\ninterval =\nrun_pause = 4");
    assert_eq!(server.replication.replicator.interval.as_secs(), 4);
    let server = object_server("bind_ip = 127.0.0.1\nservers_per_port = 1\nring_ip =", "");
    assert_eq!(server.ring_ports_of, Some([0, 0, 0, 0].into()));
}

#[test]
fn below_zero_is_no_limit_or_no_pause_where_swift_says_so() {
    for (tier, section, options) in [
        (Tier::Object, "DEFAULT", "fallocate_reserve container_update_timeout"),
        (Tier::Object, "DEFAULT", "replication_concurrency replication_concurrency_per_device"),
        (Tier::Object, "DEFAULT", "replication_lock_timeout replication_failure_threshold"),
        (Tier::Object, "object-auditor", "files_per_second bytes_per_second interval"),
        (Tier::Object, "object-updater", "objects_per_second interval"),
        (Tier::Object, "object-replicator", "replicator_workers handoff_delete interval"),
        (Tier::Object, "object-reconstructor", "reconstructor_workers"),
        (Tier::Container, "container-updater", "containers_per_second"),
        (Tier::Container, "container-auditor", "containers_per_second interval"),
        (Tier::Container, "container-replicator", "databases_per_second"),
        (Tier::Account, "account-auditor", "accounts_per_second"),
        (Tier::Account, "account-reaper", "delay_reaping"),
    ] {
        for option in options.split(' ') {
            let with = |value| settings(tier, section, &format!("{option} = {value}")).unwrap();
            assert_eq!(with(-1), with(0), "[{section}] {option}");
        }
    }
    assert_eq!(object_server("", "[object-updater]\nslowdown = -1").updater.per_second, 0.0);
    let config = load(&[conf(Tier::Account, "per_diff = -1", "")]).unwrap();
    assert_eq!(config.servers[0].listings.replicator.per_diff, usize::MAX);
}

#[test]
fn a_gap_or_a_sign_that_could_cost_data_is_refused() {
    for line in [
        "reclaim_age =",
        "reclaim_age = -1",
        "commit_window = -1",
        "devices =",
        "node_timeout = -1",
        "delay_reaping_AUTH_a =",
        "delay_reaping_AUTH_a = -1",
    ] {
        let error = settings(Tier::Object, "DEFAULT", line).unwrap_err();
        assert!(error.contains("is not valid"), "{line}: {error}");
    }
}

#[test]
fn the_daemons_of_another_server_are_not_read() {
    assert_eq!(
        settings(Tier::Account, "object-replicator", "concurrency = junk"),
        settings(Tier::Account, "DEFAULT", "")
    );
}

#[test]
fn an_unknown_log_level_is_info_with_a_warning() {
    let config = load(&[conf(Tier::Object, "log_level = err", "")]).unwrap();
    assert_eq!(config.log_level, LevelFilter::INFO);
    assert_one_warning(&config, &["0.conf:3: [DEFAULT] log_level: \"err\" counts as INFO"]);
}

#[test]
fn an_option_in_capitals_works_with_a_warning() {
    for (defaults, rest) in [
        ("RECLAIM_AGE = 1", "[object-replicator]"),
        ("", "Reclaim_Age = 1"),
        ("", "SET reclaim_age = 1"),
        ("", "[object-replicator]\nRECLAIM_AGE = 1"),
    ] {
        let config = load(&[conf(Tier::Object, defaults, rest)]).unwrap();
        assert_eq!(config.servers[0].reclaim_age.as_secs(), 1);
        assert_one_warning(&config, &["Swift ignores it", "reclaim_age"]);
    }
    // Swift reads these as we do.
    for defaults in ["AGE = 9\nreclaim_age = %(AGE)s", "reclaim_age = 9\nRECLAIM_AGE = 1"] {
        let config = load(&[conf(Tier::Object, defaults, "[spinetail]\nCORES = 1")]).unwrap();
        assert_eq!(config.servers[0].reclaim_age.as_secs(), 9);
        assert_eq!(config.warnings, BTreeSet::new());
    }
}

#[test]
fn quotes_and_comments_are_part_of_a_value_and_are_pointed_out() {
    for line in ["devices = /srv/disks # new", "expiring_objects_account_name = \"due\""] {
        let config = load(&[conf(Tier::Object, line, "")]).unwrap();
        assert_one_warning(&config, &["0.conf:3", "are part of the value"]);
    }
    let error = settings(Tier::Object, "DEFAULT", "reclaim_age = '9'").unwrap_err();
    assert!(error.ends_with("(quotes are part of a value)"), "{error}");
}

#[test]
fn the_sharders_sizes_follow_from_its_threshold_and_must_fit_together() {
    let sharder = |options: &str| {
        let config = load(&[conf(Tier::Container, "", &format!("[container-sharder]\n{options}"))]);
        config.map(|config| config.servers[0].sharder.options.sizes)
    };
    let sizes =
        sharder("shard_container_threshold = 200\nshard_shrink_point = 5\nmax_shrinking = -1");
    let sizes = sizes.unwrap();
    assert_eq!(
        [sizes.rows_per_shard, sizes.shrink_threshold, sizes.expansion_limit],
        [100, 10, 150]
    );
    assert_eq!(sizes.max_shrinking, None);
    let refusal = sharder("rows_per_shard = 1000000").unwrap_err();
    assert!(
        refusal.contains("0.conf") && refusal.contains("rows_per_shard (1000000) must be below")
    );
}
