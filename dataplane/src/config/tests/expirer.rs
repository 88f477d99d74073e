//! The expirer's delays and its queue.

use spinetail_protocol::constraints::Constraints;
use spinetail_protocol::{Deadline, ObjectName};

use super::*;

const SERVER: &str = "object-server.conf";
const DELAY: &str = "[object-expirer]\ndelay_reaping_AUTH_a = 77";

fn delay(config: &Config, container: &str) -> u64 {
    let name = ObjectName::new("AUTH_a", container, "o").unwrap();
    config.servers[0].expirer.delays.reap_time(&name, Deadline::from_secs(0)).secs()
}

#[test]
fn delays_are_found_wherever_swift_init_looks() {
    for server in [SERVER, "object-server/1.conf"] {
        for expirer in [
            "object-expirer.conf",
            "object-expirer-2.conf",
            "object-expirer.conf.d/a.conf",
            "object-expirer/1.conf",
            "object-expirer/1.conf.d/a.conf",
            "object-expirer/east/1.conf",
            "object-server-daemons.conf",
            "object-server/2.conf",
        ] {
            let tree = Tree::new(&[(server, &conf(Tier::Object, "", "")), (expirer, DELAY)]);
            assert_eq!(delay(&tree.load(&[server]).unwrap(), "c"), 77, "{server} and {expirer}");
        }
    }
    let elsewhere = conf(Tier::Object, "swift_dir = %(here)s/../swift", "");
    let tree = Tree::new(&[("etc/a.conf", &elsewhere), ("swift/object-expirer/1.conf", DELAY)]);
    assert_eq!(delay(&tree.load(&["etc/a.conf"]).unwrap(), "c"), 77);
}

#[test]
fn the_servers_section_wins_and_otherwise_the_longest_delay() {
    let tree = Tree::new(&[
        (SERVER, &conf(Tier::Object, "", "[object-expirer]\ndelay_reaping_AUTH_a/own = 1")),
        ("object-expirer/1.conf", &format!("{DELAY}\ndelay_reaping_AUTH_a/own = 9")),
        ("object-expirer/2.conf", "[object-expirer]\ndelay_reaping_AUTH_a = 5"),
    ]);
    let config = tree.load(&[SERVER]).unwrap();
    assert_eq!([delay(&config, "own"), delay(&config, "c")], [1, 77]);
}

#[test]
fn a_containers_delay_in_one_file_does_not_shorten_its_accounts_in_another() {
    let leftover = "[object-expirer]\ndelay_reaping_AUTH_a/c = 0\ndelay_reaping_AUTH_a/long = 99";
    let of_higher_rank = [(SERVER, &*conf(Tier::Object, "", DELAY))];
    let of_equal_rank = [(SERVER, &*conf(Tier::Object, "", "")), ("object-expirer/1.conf", DELAY)];
    for files in [&of_higher_rank[..], &of_equal_rank] {
        let tree = Tree::new(files);
        tree.write("object-expirer.conf", leftover);
        let config = tree.load(&[SERVER]).unwrap();
        assert_eq!(["c", "long", "other"].map(|name| delay(&config, name)), [77, 99, 77]);
    }
}

#[test]
fn only_a_fault_that_may_hide_a_delay_stops_the_node() {
    let tree = Tree::new(&[
        (SERVER, &conf(Tier::Object, "", "")),
        ("object-expirer.conf.d/", ""),
        ("object-expirer.conf", "no section\n# delay_reaping_AUTH_a = 1"),
    ]);
    assert_eq!(tree.load(&[SERVER]).unwrap().warnings, BTreeSet::new());
    tree.write("object-expirer.conf", "delay_reaping_AUTH_a = 1");
    assert!(tree.load(&[SERVER]).unwrap_err().contains("object-expirer.conf:1"));
}

#[test]
fn the_case_of_a_delays_names_counts() {
    let text = conf(
        Tier::Object,
        "delay_reaping_AUTH_a/LOGS = 7",
        "[object-expirer]\ndelay_reaping_AUTH_a/Logs = 3600\ndelay_reaping_AUTH_a/logs = 0\n\
         delay_reaping_AUTH_a = 5\ndelay_reaping_auth_a = 1\nDELAY_REAPING_AUTH_a/loud = 9",
    );
    let config = load(&[text]).unwrap();
    let delays = ["LOGS", "Logs", "logs", "other", "loud"].map(|name| delay(&config, name));
    assert_eq!(delays, [7, 3600, 0, 5, 9]);
    assert_one_warning(&config, &["Swift ignores it", "write it as delay_reaping_AUTH_a/loud"]);
}

#[test]
fn entries_go_where_the_server_says_and_are_read_wherever_any_file_does() {
    let options = "expiring_objects_account_name = due\nexpiring_objects_container_divisor = 3600";
    let tree = Tree::new(&[
        (SERVER, &conf(Tier::Object, options, "")),
        ("container-server.conf", &conf(Tier::Container, "", "")),
        ("object-expirer.conf", "[object-expirer]\nexpiring_objects_account_name = old"),
    ]);
    for name in [SERVER, "container-server.conf"] {
        let expirer = tree.load(&[name]).unwrap().servers.remove(0).expirer;
        assert_eq!((expirer.queue.name(), expirer.queue.divisor_secs()), ("due", 3600));
        let queues = expirer.queues_to_work_off.iter();
        let accounts: Vec<_> = queues.map(|it| it.account(&Constraints::default())).collect();
        assert_eq!(accounts, [".due", ".old", ".expiring_objects"]);
    }
    assert_eq!(expirer_queue_in(tree.0.path()).unwrap().name(), "due");
    for (line, mend) in [
        ("expiring_objects_container_divisor = 100", "above 100"),
        ("expiring_objects_account_name = a/b", "without its prefix or a slash"),
    ] {
        assert!(load(&[conf(Tier::Object, line, "")]).unwrap_err().contains(mend), "{line}");
    }
}
