//! Two files for one server, as deployments with a replication network have them.

use super::*;

const MAIN: &str = "object-server.conf";
const SECOND: &str = "object-server-replicator.conf";
const MONTH: &str = "[object-replicator]\nreclaim_age = 2592000";

fn second(defaults: &str, rest: &str) -> String {
    conf(Tier::Object, defaults, rest).replace("6200", "6210")
}

fn addresses(server: &ServerConfig) -> Vec<String> {
    server.configured_addresses().map(|address| address.to_string()).collect()
}

#[test]
fn each_file_has_the_say_on_its_own_part_in_either_order() {
    let main = conf(
        Tier::Object,
        "client_timeout = 1\nreplication_concurrency = 1\nlog_level = ERROR\nnode_timeout = 1",
        "[object-updater]\n[object-replicator]\ninterval = 1\nsync_method = ssync",
    );
    let second = second(
        "bind_ip = 127.0.0.2\nclient_timeout = 2\nreplication_concurrency = 2\nnode_timeout = 2",
        &format!("{MONTH}\ninterval = 2\n[object-reconstructor]"),
    );
    let tree = Tree::new(&[(MAIN, &main), (SECOND, &second)]);
    for names in [&[MAIN, SECOND][..], &[SECOND, MAIN], &[MAIN, SECOND, MAIN]] {
        let config = tree.load(names).unwrap();
        let [server] = &config.servers[..] else { panic!("{config:?}") };
        assert_eq!(addresses(server), ["0.0.0.0:6200", "127.0.0.2:6210"]);
        assert_eq!(server.reclaim_age.as_secs(), 2_592_000);
        let replication = &server.replication;
        assert_eq!((replication.sessions, replication.is_ssync_chosen), (2, true));
        let of_main = [server.client_timeout, server.updater.node_timeout];
        assert_eq!(of_main.map(|time| time.as_secs()), [1, 1]);
        let of_second =
            [replication.replicator.interval, replication.reconstructor.options.node_timeout];
        assert_eq!(of_second.map(|time| time.as_secs()), [2, 2]);
        assert_eq!(config.log_level, LevelFilter::ERROR);
        assert_eq!(config.warnings, BTreeSet::new());
    }
    let explained = Config::load_explained(&tree.paths(&[SECOND, MAIN])).unwrap().1;
    let lost = |option: &str| (option.into(), "another file for this server sets it too, and wins");
    assert!(explained[0].ignored.contains(&lost("[object-replicator] interval")));
    assert!(explained[1].ignored.contains(&lost("[DEFAULT] client_timeout")));
}

#[test]
fn numbered_files_are_told_apart_by_what_they_hold() {
    for (main, second) in [
        (conf(Tier::Object, "", ""), second("", "[object-replicator]")),
        (conf(Tier::Object, "", ""), second("replication_server = true", "")),
        (conf(Tier::Object, "replication_server = no", "[object-replicator]"), second("", "")),
    ] {
        let server = load(&[second, main]).unwrap().servers.remove(0);
        assert_eq!(addresses(&server), ["0.0.0.0:6200", "0.0.0.0:6210"]);
    }
}

#[test]
fn a_file_of_daemons_needs_no_pipeline_and_opens_no_port() {
    let daemons = "[DEFAULT]\nbind_port = 6211\nreclaim_age = 2592000\n[container-replicator]";
    let reconciler = "[pipeline:main]\npipeline = proxy\n[app:proxy]\nuse = egg:swift#proxy\n\
                      [container-reconciler]\ninterval = 7\nreclaim_age = 9999999";
    let texts = [daemons.into(), reconciler.into(), conf(Tier::Container, "", "")];
    let server = load(&texts).unwrap().servers.remove(0);
    assert_eq!(addresses(&server), ["0.0.0.0:6201"]);
    assert_eq!(server.listings.replicator.reclaim_age.as_secs(), 2_592_000);
    assert_eq!(server.listings.reconciler_interval.as_secs(), 7);
}

#[test]
fn a_second_address_may_be_the_first_but_not_another_servers() {
    let main = conf(Tier::Object, "replication_server = false", "");
    let same_port = conf(Tier::Object, "bind_ip = 127.0.0.2", "");
    assert!(load(&[main.clone(), same_port]).unwrap().servers[0].replication_server);
    assert!(!load(&[main.clone(), second("", "")]).unwrap().servers[0].replication_server);
    let account = conf(Tier::Account, "", "").replace("6202", "6210");
    let error = load(&[main, second("", ""), account]).unwrap_err();
    assert!(error.contains("listens on 0.0.0.0:6210 too"), "{error}");
}

#[test]
fn the_reconstructors_longer_times_count() {
    let server = object_server(
        "reclaim_age = 5",
        "[object-reconstructor]\nreclaim_age = 9\ncommit_window = 99\n\
         [object-expirer]\nreclaim_age = 77",
    );
    assert_eq!((server.reclaim_age.as_secs(), server.commit_window.as_secs()), (9, 99));
}

#[test]
fn a_daemons_shorter_times_leave_the_defaults_alone() {
    for section in [
        "[object-reconstructor]\nreclaim_age = 86400\ncommit_window = 0",
        "[object-auditor]\nreclaim_age = 86400",
        "[object-replicator]\ncommit_window = 0",
    ] {
        let one_file = vec![conf(Tier::Object, "", section)];
        let two_files = vec![conf(Tier::Object, "", ""), second("", section)];
        for files in [one_file, two_files] {
            let server = load(&files).unwrap().servers.remove(0);
            assert_eq!(server.reclaim_age.as_secs(), 604_800, "{files:?}");
            assert_eq!(server.commit_window.as_secs(), 60, "{files:?}");
        }
    }
}

#[test]
fn the_replicator_may_shorten_reclaim_age_from_either_file() {
    const DAY: &str = "[container-replicator]\nreclaim_age = 86400";
    let age = |files: &[String]| load(files).unwrap().servers[0].reclaim_age.as_secs();
    assert_eq!(age(&[conf(Tier::Container, "", DAY)]), 86_400);
    assert_eq!(age(&[conf(Tier::Container, "", ""), DAY.into()]), 86_400);
    assert_eq!(age(&[conf(Tier::Container, "reclaim_age = 90000", ""), DAY.into()]), 90_000);
}

#[test]
fn a_second_file_that_is_not_named_is_reported() {
    for (main, unnamed) in [
        (MAIN, SECOND),
        (MAIN, "object-replicator.conf"),
        (MAIN, "object-server-replicator.conf.d/10.conf"),
        (MAIN, "object-server/2.conf"),
        ("object-server/1.conf", "object-server/2.conf"),
        ("object-server/1.conf", SECOND),
    ] {
        let tree = Tree::new(&[(main, &conf(Tier::Object, "", "")), (unnamed, &second("", MONTH))]);
        let config = tree.load(&[main]).unwrap();
        let name = unnamed.trim_end_matches("/10.conf");
        assert_one_warning(&config, &[name, "is not named", "2592000 but this node's is 604800"]);
    }
    let tree = Tree::new(&[(MAIN, &conf(Tier::Object, "", "")), (SECOND, "no section")]);
    assert_one_warning(&tree.load(&[MAIN]).unwrap(), &[SECOND, "is not named"]);
}

#[test]
fn the_files_of_other_nodes_and_programs_are_not_reported() {
    let tree = Tree::new(&[
        (MAIN, &conf(Tier::Object, "", "")),
        ("object-server/2.conf", &second("devices = /srv/2/node", MONTH)),
        ("object-server.conf-sample", &second("", MONTH)),
        ("object-server.conf.d/", ""),
        ("object-expirer.conf", "[object-expirer]"),
        ("account-server.conf", &conf(Tier::Account, "", "")),
        ("rsyncd.conf", "uid = swift"),
    ]);
    assert_eq!(tree.load(&[MAIN]).unwrap().warnings, BTreeSet::new());
}

#[test]
fn a_reload_reads_both_files_and_keeps_the_second_address() {
    let tree = Tree::new(&[(MAIN, &conf(Tier::Object, "", "")), (SECOND, &second("", MONTH))]);
    let live = LiveConfig::new(tree.load(&[MAIN, SECOND]).unwrap());
    tree.write(SECOND, &second("bind_ip = 127.0.0.2", &format!("{MONTH}\ninterval = 3")));
    let deferred = live.reload().unwrap().deferred;
    assert_eq!(deferred, ["the object server's address in its second file"]);
    assert_eq!(addresses(&live.snapshot().servers[0]), ["0.0.0.0:6200", "0.0.0.0:6210"]);
    assert_eq!(live.snapshot().servers[0].replication.replicator.interval.as_secs(), 3);
}
