//! INI files in each dialect, `swift.conf` and the realms of container sync.

use spinetail_protocol::ini::{Dialect, Ini};
use spinetail_protocol::sync_to::Target;
use spinetail_ring::SwiftConf;

/// Each look-up may expand a megabyte of references.
const MAX_LOOK_UPS: usize = 16;

pub(crate) fn check(input: &[u8]) {
    for dialect in [Dialect::Cluster, Dialect::Latin1, Dialect::Server] {
        let mut ini = Ini::new(dialect);
        if let Err(error) = ini.read("file", input) {
            assert!(error.to_string().starts_with("file"));
            continue;
        }
        let once = options(&ini);
        ini.read("file", input).expect("it was read before");
        assert_eq!(options(&ini), once, "a file laid over itself changes nothing");
        let _ = Target::parse("//realm/cluster/a/c", &[], &ini);
        let sections = ini.sections().chain([ini.defaults()]);
        let keys = sections.flat_map(|section| section.keys().map(move |key| (section, key)));
        for (section, key) in keys.take(MAX_LOOK_UPS) {
            assert!(!matches!(section.get(key), Ok(None)), "{key:?} is listed");
        }
    }
    swift_conf(input);
}

fn options(ini: &Ini) -> Vec<(String, String)> {
    let settings = ini.sections().chain([ini.defaults()]).flat_map(|section| section.written());
    settings.map(|setting| (setting.key.clone(), setting.value.clone())).collect()
}

fn swift_conf(input: &[u8]) {
    let conf = match SwiftConf::parse("file", input) {
        Ok(conf) => conf,
        Err(error) => {
            let message = error.to_string();
            return assert!(!message.contains(char::is_control), "{message:?} goes to a terminal");
        }
    };
    assert!(!conf.policies.default_policy().deprecated);
    for policy in conf.policies.iter() {
        assert_eq!(conf.policies.get(policy.index), Some(policy));
        assert!(policy.names().all(|name| conf.policies.by_name(name) == Some(policy)));
        assert!(policy.coding.iter().all(|coding| coding.ring_replicas() >= 2));
    }
}
