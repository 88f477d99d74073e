mod expirer;
mod second_file;
mod values;

use std::fs;
use std::time::Duration;

use spinetail_protocol::Reserve;

use super::*;

/// A server's file with `defaults` in `[DEFAULT]`, and `rest` from the app's section on.
fn conf(tier: Tier, defaults: &str, rest: &str) -> String {
    let name = tier.name();
    let port = 6202 - tier as u16;
    format!(
        "[DEFAULT]\nbind_port = {port}\n{defaults}\n[pipeline:main]\npipeline = alive main-app\n\
         [app:main-app]\nuse = egg:swift#{name}\n{rest}\n"
    )
}

fn load(texts: &[String]) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (0..texts.len()).map(|n| dir.path().join(format!("{n}.conf"))).collect();
    paths.iter().zip(texts).for_each(|(path, text)| fs::write(path, text).unwrap());
    let prefix = format!("{}/", dir.path().display());
    Config::load(&paths).map_err(|error| error.to_string().replace(&prefix, ""))
}

/// A directory of files, which is the `swift_dir` of none of them.
struct Tree(tempfile::TempDir);

impl Tree {
    /// A name that ends in a slash is an empty directory.
    fn new(files: &[(&str, &str)]) -> Self {
        let tree = Self(tempfile::tempdir().unwrap());
        files.iter().for_each(|(name, text)| tree.write(name, text));
        tree
    }

    fn write(&self, name: &str, text: &str) {
        let path = self.0.path().join(name);
        if name.ends_with('/') {
            return fs::create_dir_all(path).unwrap();
        }
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    fn paths(&self, names: &[&str]) -> Vec<PathBuf> {
        names.iter().map(|name| self.0.path().join(name)).collect()
    }

    fn load(&self, names: &[&str]) -> Result<Config, String> {
        Config::load(&self.paths(names)).map_err(|error| error.to_string())
    }
}

#[track_caller]
fn assert_one_warning(config: &Config, parts: &[&str]) {
    let warnings = Vec::from_iter(&config.warnings);
    let [warning] = warnings[..] else { panic!("{warnings:#?}") };
    parts.iter().for_each(|part| assert!(warning.contains(part), "no {part:?} in {warning}"));
}

fn object_server(defaults: &str, rest: &str) -> ServerConfig {
    load(&[conf(Tier::Object, defaults, rest)]).unwrap().servers.remove(0)
}

#[test]
fn unset_options_have_swifts_defaults() {
    let config = load(&[conf(Tier::Object, "", ""), conf(Tier::Container, "", "")]).unwrap();
    assert_eq!(config.swift_dir, PathBuf::from("/etc/swift"));
    assert_eq!((config.cores, config.background, config.expirer_queue), (None, true, false));
    assert!(config.server(Tier::Account).is_none());
    let object = config.server(Tier::Object).unwrap();
    assert_eq!(object.bind.to_string(), "0.0.0.0:6200");
    assert_eq!((object.mount_check, object.fallocate_reserve), (true, Reserve::Percent(1.0)));
    assert_eq!((object.updater.concurrency, object.updater.per_second), (8, 50.0));
    assert_eq!(config.server(Tier::Container).unwrap().updater.concurrency, 4);
}

#[test]
fn default_beats_an_app_unless_it_says_set_but_never_beats_a_daemon() {
    let server = object_server(
        "node_timeout = 1\nconn_timeout = 1\npatience = 9",
        "node_timeout = 2\nset  conn_timeout = 2\nclient_timeout = 2\nget commit_window = patience\n\
         [object-updater]\nnode_timeout = 3",
    );
    let app =
        [server.node_timeout, server.conn_timeout, server.client_timeout, server.commit_window];
    assert_eq!(app.map(|time| time.as_secs()), [1, 2, 2, 9]);
    let daemon = [server.updater.node_timeout, server.updater.conn_timeout];
    assert_eq!(daemon.map(|time| time.as_secs()), [3, 1]);
}

#[test]
fn each_tier_reads_its_own_replicator_and_auditor() {
    let sections = "[account-replicator]\nrun_pause = 7\nper_diff = 5\nreclaim_age = 9\n\
                    [account-auditor]\naccounts_per_second = 3\n[container-replicator]\nconcurrency = 1";
    let listings = load(&[conf(Tier::Account, "", sections)]).unwrap().servers.remove(0).listings;
    assert_eq!((listings.replicator_interval.as_secs(), listings.checks_per_second), (7, 3.0));
    let options = listings.replicator;
    assert_eq!((options.per_diff, options.reclaim_age.as_secs(), options.concurrency), (5, 9, 8));
    let none = conf(Tier::Container, "", "[container-replicator]\nper_diff = 0");
    assert!(load(&[none]).unwrap_err().contains("per_diff"));
}

#[test]
fn values_take_the_forms_that_swift_takes() {
    let server = object_server(
        "Bind_IP: ::1\nfallocate_reserve = 2%\nMOUNT_CHECK = No\nkeepalive_timeout =\nreclaim_age = 5",
        "allowed_headers = X-One, ETag,\n  X-Two\n[object-replicator]\nreclaim_age = 1e3\n\
         [filter:alive]\nuse = egg:swift#healthcheck\ndisable_path = /run/%(bind_port)s",
    );
    assert_eq!(server.bind.to_string(), "[::1]:6200");
    assert_eq!((server.mount_check, server.fallocate_reserve), (false, Reserve::Percent(2.0)));
    assert_eq!((server.keepalive_timeout, server.reclaim_age), (None, Duration::from_secs(1000)));
    assert_eq!(server.allowed_headers, ["x-one", "x-two"]);
    assert_eq!(server.healthcheck_disable_path, Some("/run/6200".into()));
}

#[test]
fn a_directory_is_read_in_order_of_names() {
    let dir = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("20-node.conf", "[DEFAULT]\ndevices = %(here)s/disks"),
        ("10-base.conf", &conf(Tier::Account, "devices = /base", "")),
        ("30-node.conf.bak", "not read"),
        (".40-editor.conf", "not read"),
    ] {
        fs::write(dir.path().join(name), text).unwrap();
    }
    let config = Config::load(&[dir.path().into()]).unwrap();
    assert_eq!(config.server(Tier::Account).unwrap().devices, dir.path().join("disks"));
}

#[test]
fn options_of_the_process_come_from_any_file() {
    let config = load(&[
        conf(Tier::Object, "log_level = warning", "[spinetail]\ncores = 3\nbackground = no"),
        conf(Tier::Account, "swift_dir = /s", "set log_level = DEBUG\n[spinetail]\ncores = 3"),
    ])
    .unwrap();
    assert_eq!((config.cores, config.background), (Some(3), false));
    assert_eq!((config.swift_dir, config.log_level), ("/s".into(), LevelFilter::DEBUG));
}

#[test]
fn errors_name_the_file_the_option_and_the_mend() {
    let object = |defaults, rest| conf(Tier::Object, defaults, rest);
    let account = |defaults| conf(Tier::Account, defaults, "");
    for (texts, expected) in [
        (
            vec![object("mount_check = true # safe", "")],
            "0.conf:3: [DEFAULT] mount_check: \"true # safe\" is not valid; set it to true or \
             false (a comment needs a line of its own)",
        ),
        (vec![object("", "node_timeout = nan")], "0.conf:8: [app:main-app] node_timeout: \"nan\""),
        (vec![object("", "").replace("bind_port", "port")], "bind_port is missing"),
        (vec![object("", "").replace("#object", "#proxy")], "set it to egg:swift#object,"),
        (vec![object("", "").replace("app:main-app", "app:x")], "it ends in \"main-app\""),
        (vec!["[swift-hash]".into()], "0.conf: no [pipeline:main]"),
        (vec![object("", "[spinetail]\ncore = 2")], "no option is called \"core\""),
        (vec![object("", "[spinetail]\ncores = 0")], "a whole number above 0"),
        (
            vec![object("", ""), object("devices = /other", "")],
            "1.conf: 0.conf configures the object server too, with other devices",
        ),
        (vec!["[object-updater]".into()], "name the object server's file too"),
        (vec![object("", ""), account("").replace("6202", "6200")], "listens on 0.0.0.0:6200 too"),
        (
            vec![object("swift_dir = /a", ""), account("swift_dir = /b")],
            "0.conf:3: [DEFAULT] swift_dir: \"/a\" conflicts with 1.conf:3",
        ),
    ] {
        let error = load(&texts).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn allow_from_takes_both_families_and_mapped_addresses() {
    let allowing =
        |value| load(&[conf(Tier::Object, "", &format!("[spinetail]\nallow_from = {value}"))]);
    let networks =
        allowing("10.1.2.3/16, fd00::/8\n  ::1 ::ffff:192.168.0.0/112").unwrap().allow_from;
    let admits = |peer: &str| networks.as_ref().unwrap().contains(peer.parse().unwrap());
    assert_eq!(
        ["10.1.9.9", "::ffff:10.1.0.1", "fd12::1", "::1", "192.168.3.4"].map(admits),
        [true; 5]
    );
    assert_eq!(["10.2.0.0", "::ffff:10.2.0.0", "fe80::1", "127.0.0.1"].map(admits), [false; 4]);
    assert_eq!(allowing("").unwrap().allow_from, None);
    for value in ["10.0.0.0/33", "proxy1", ",", "10.0.0.1 # proxy"] {
        assert!(allowing(value).unwrap_err().contains("such as 10.0.0.0/8"), "{value}");
    }
}

#[test]
fn servers_per_port_is_for_objects_and_needs_no_bind_port() {
    let options = "servers_per_port = 3\nring_ip = 127.0.0.7";
    let object = conf(Tier::Object, options, "").replace("bind_port", "#");
    let config = load(&[object, conf(Tier::Account, options, "")]).unwrap();
    let hosts: Vec<_> = config.servers.iter().map(|server| server.ring_ports_of).collect();
    assert_eq!(hosts, [None, Some([127, 0, 0, 7].into())]);
    assert_eq!(object_server("servers_per_port =", "").ring_ports_of, None);
}

#[test]
fn zones_need_a_name_and_distinct_peers() {
    let zones = |options: &str| {
        load(&[conf(Tier::Container, "", &format!("[spinetail]\n{options}"))]).map(|it| it.zones)
    };
    let read = zones("zone = east\npeers = west : /w,\n  north:/n:1").unwrap();
    let peers: Vec<_> =
        read.peers.iter().map(|it| (&*it.name, it.swift_dir.to_str().unwrap())).collect();
    assert_eq!((&*read.name, peers), ("east", vec![("north", "/n:1"), ("west", "/w")]));
    for (options, cause) in [
        ("peers = west:/w", "needs a name too"),
        ("zone = east\npeers = east:/e", "names this zone itself"),
        ("zone = east\npeers = west:/w, west:/x", "west is there twice"),
        ("zone = east\npeers = /w", "a list such as"),
        ("zone = ea/st", "letters, digits"),
    ] {
        let error = zones(options).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn only_a_reload_that_changes_something_makes_a_new_version_and_the_old_one_is_freed() {
    let dir = tempfile::tempdir().unwrap();
    let paths = [dir.path().join("a.conf")];
    let write = |timeout: &str| fs::write(&paths[0], conf(Tier::Account, timeout, "")).unwrap();
    write("node_timeout = 1");
    let live = LiveConfig::new(Config::load(&paths).unwrap());
    let first = live.snapshot();

    write("node_timeout = 2");
    assert!(live.reload().unwrap().has_changed);
    assert!(!live.reload().unwrap().has_changed);
    assert_eq!(live.version(), 1);
    assert_eq!(live.snapshot().servers[0].version, 1);
    assert_eq!(live.snapshot().servers[0].node_timeout.as_secs(), 2);
    assert_eq!(first.servers[0].node_timeout.as_secs(), 1);
    assert_eq!(std::sync::Arc::strong_count(&first), 1);
}

#[test]
fn a_reload_leaves_every_use_of_reclaim_age_alone() {
    let dir = tempfile::tempdir().unwrap();
    let paths = [dir.path().join("a.conf")];
    fs::write(&paths[0], conf(Tier::Account, "reclaim_age = 9", "")).unwrap();
    let live = LiveConfig::new(Config::load(&paths).unwrap());
    fs::write(&paths[0], conf(Tier::Account, "reclaim_age = 5", "")).unwrap();
    let reloaded = live.reload().unwrap();
    assert_eq!((reloaded.has_changed, reloaded.deferred.len()), (false, 1));
}

#[test]
fn a_daemon_that_only_another_server_has_is_ignored() {
    let dir = tempfile::tempdir().unwrap();
    let paths = [dir.path().join("c.conf")];
    let sections = "[container-reaper]\ninterval = 1\n[container-collector]\ninterval = 2";
    fs::write(&paths[0], conf(Tier::Container, "", sections)).unwrap();
    let file = Config::load_explained(&paths).unwrap().1.remove(0);
    assert!(file.ignored.iter().any(|(name, _)| name == "[container-reaper]"));
    assert!(file.understood.contains(&"[container-collector] interval = 2".into()));
}
