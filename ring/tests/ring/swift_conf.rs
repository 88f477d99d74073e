//! The rules of `swift.conf`.

use spinetail_protocol::PolicyIndex;
use spinetail_ring::{Coding, EngineKind, SwiftConf, read_conf_file};

pub(crate) const SALT: &str = "[swift-hash]\nswift_hash_path_suffix = s\n";
pub(crate) const GOLD: &str = "[storage-policy:0]\nname = gold\ndefault = yes\n";
pub(crate) const CODED: &str = "[storage-policy:1]\nname = ec\npolicy_type = erasure_coding\n\
    ec_type = isa_l_rs_vand\nec_num_data_fragments = 4\nec_num_parity_fragments = 2\n";

fn parse(text: &str) -> Result<SwiftConf, String> {
    SwiftConf::parse("swift.conf", [SALT, text].concat().as_bytes()).map_err(|e| e.to_string())
}

#[test]
fn a_cluster_without_policies_has_policy_0() {
    let policies = parse("").unwrap().policies;
    let [policy] = policies.iter().as_slice() else { panic!("{policies:?}") };
    assert_eq!((policy.index.0, policy.engine, &policy.coding), (0, EngineKind::Fs, &None));
    assert_eq!(policies.by_name("POLICY-0"), Some(policies.default_policy()));
}

#[test]
fn the_default_need_not_be_policy_0() {
    let old = "[storage-policy:0]\nname = old\naliases = old, Rust,\n  tin\ndeprecated = T";
    let conf = parse(&format!("{CODED}Default = ON\nec_duplication_factor = 2\n{old}")).unwrap();
    let coding = Coding {
        ec_type: "isa_l_rs_vand".into(),
        data_fragments: 4,
        parity_fragments: 2,
        segment_bytes: 1 << 20,
        duplication: 2,
    };
    assert_eq!(coding.ring_replicas(), 12);
    assert_eq!(conf.policies.default_policy().coding, Some(coding));
    let old = conf.policies.by_name("rust").unwrap();
    assert_eq!((old.index.0, old.deprecated), (0, true));
    assert_eq!(old.aliases, ["Rust", "tin"]);
}

#[test]
fn an_engine_is_named_in_any_of_swifts_spellings() {
    for (module, engine) in [
        ("egg:swift#erasure_coding.fs", EngineKind::Fs),
        ("swift#erasure_coding.packed", EngineKind::Packed),
        ("erasure_coding.packed", EngineKind::Packed),
    ] {
        let conf = parse(&format!("{GOLD}{CODED}diskfile_module = {module}")).unwrap();
        assert_eq!(conf.policies.get(PolicyIndex(1)).unwrap().engine, engine);
    }
}

#[test]
fn salts_are_bytes_and_one_is_required() {
    let text = b"[swift-hash]\nswift_hash_path_prefix = \xff%% #\nSWIFT_HASH_PATH_SUFFIX:\xc3\xa0";
    let salt = SwiftConf::parse("f", text).unwrap().salt;
    // Swift trims 0xa0, which is a space in Latin-1, and every object's place depends on that.
    assert_eq!((&salt.prefix[..], &salt.suffix[..]), (&b"\xff% #"[..], &b"\xc3"[..]));
    let error = SwiftConf::parse("f", b"[swift-hash]\nswift_hash_path_prefix =").unwrap_err();
    assert!(error.to_string().starts_with("f: [swift-hash]: no salt"));
}

#[test]
fn constraints_replace_only_the_limits_that_they_name() {
    let text =
        "[swift-constraints]\nmax_file_size = 7\nmax_meta_count = 8\nvalid_api_versions = v1";
    let limits = parse(text).unwrap().constraints;
    assert_eq!((limits.max_file_size, limits.max_meta_count, limits.max_header_size), (7, 8, 8192));
}

#[test]
fn every_broken_rule_is_named() {
    let second = |options: &str| format!("{GOLD}[storage-policy:1]\n{options}");
    let coded = |from: &str, to: &str| format!("{GOLD}{}", CODED.replace(from, to));
    for (text, expected) in [
        ("[storage-policy:-1]\nname = a".into(), ":3: [storage-policy:-1]: the index must be"),
        ("[storage-policy:1]\nname = a".into(), "no [storage-policy:0]"),
        ("[storage-policy:0]\nname = a\ndeprecated = yes".into(), "is deprecated"),
        (format!("[storage-policy:0]\nname = a\n{CODED}"), "is the default; set default"),
        (format!("{GOLD}deprecated = yes"), "a deprecated policy can't be the default"),
        (format!("{GOLD}[storage-policy:00]\nname = a"), "gold has the same index"),
        (format!("[DEFAULT]\nuser = a\n{GOLD}"), "[DEFAULT] user: [storage-policy:0] takes no"),
        (second(""), "name is missing"),
        (second("name = a_b"), ":7: [storage-policy:1] name: \"a_b\" is not valid"),
        (second("name = policy-0"), "only policy 0 may be called"),
        (second("name = a\naliases = Policy-0"), "only policy 0 may be called"),
        (second("name = a\naliases = A"), "already has the name A"),
        (second("name = a\naliases = GOLD"), "policy 0 is also called GOLD"),
        (second("name = a\ndefault = yes"), "policy 0 is the default too"),
        (second("name = a\npolicy_type = ec"), "replication or erasure_coding"),
        (second("name = a\nec_type = shss"), "is replicated; set policy_type"),
        (second("name = a\ndiskfile_module = erasure_coding.fs"), "replication.fs or"),
        (second("name = a\ndiskfile_module = egg:other#replication.fs"), "replication.fs or"),
        (coded("ec_type = isa_l_rs_vand", ""), "ec_type is missing"),
        (coded("isa_l_rs_vand", "raid"), "one of liberasurecode_rs_vand"),
        (coded("= 4", "= 0"), "ec_num_data_fragments: \"0\" is not valid"),
        (coded("= 4", "= 254"), "over 255"),
        (coded("= 2", "= 5"), "can lose data"),
        (coded("= 2", "= 2\nec_object_segment_size = 0"), "ec_object_segment_size: \"0\""),
        (coded("= 2", "= 2\nec_duplication_factor = 1.5"), "ec_duplication_factor: \"1.5\""),
        ("[swift-constraints]\nmax_file_size = 5G".into(), "max_file_size: \"5G\" is not valid"),
    ] {
        let error = parse(&text).unwrap_err();
        assert!(error.starts_with("swift.conf") && error.contains(expected), "{text}\n{error}");
    }
}

#[test]
fn a_file_over_a_mebibyte_is_not_read() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (bytes, is_read) in [(1 << 20, true), ((1 << 20) + 1, false)] {
        file.as_file().set_len(bytes).unwrap();
        assert_eq!(read_conf_file(file.path(), "").is_ok(), is_read);
    }
}
