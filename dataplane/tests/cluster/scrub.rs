//! The scrub finds damage that no request has met, and clears what crashed programs left.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use crate::harness::{Cluster, Software, noise};

fn quarantined(cluster: &Cluster) -> usize {
    cluster.nodes[0].files("quarantined").len()
}

#[test]
fn rot_is_quarantined_whoever_wrote_the_file() {
    for writer in [Software::Spinetail, Software::Stock] {
        let mut cluster = Cluster::object_server(writer, "bytes_per_second = 0");
        for (name, length) in
            [("a/c/small", 10), ("a/c/large", 3_000_001), ("a/c/sound", 700_000), ("a/c/empty", 0)]
        {
            cluster.upload(name, noise(length)).expect(201);
        }
        for path in cluster.nodes[0].data_files() {
            let mut content = fs::read(&path).unwrap();
            if let 10 | 3_000_001 = content.len() {
                *content.last_mut().unwrap() ^= 1;
                fs::write(path, content).unwrap();
            }
        }
        cluster.nodes[0].serve_objects_with(Software::Spinetail);
        assert_eq!(cluster.nodes[0].run("audit"), 0);
        assert_eq!(
            (quarantined(&cluster), cluster.nodes[0].data_files().len()),
            (2, 2),
            "{writer:?}"
        );
        assert!(cluster.request("GET", "a/c/sound").expect(200).body == noise(700_000));
    }
}

#[test]
fn an_object_under_another_hash_or_with_no_fragment_header_is_quarantined() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    cluster.upload("a/c/moved", "text").expect(201);
    let dir = cluster.nodes[0].data_files()[0].parent().unwrap().to_owned();
    fs::rename(
        &dir,
        dir.with_file_name(format!("0000{}", &dir.file_name().unwrap().to_str().unwrap()[4..])),
    )
    .unwrap();
    let fragment =
        cluster.upload("a/c/fragment", noise(500)).header("X-Backend-Storage-Policy-Index", 1);
    fragment.header("X-Object-Sysmeta-Ec-Frag-Index", 0).expect(201);
    assert_eq!((cluster.nodes[0].run("audit"), quarantined(&cluster)), (0, 2));
}

#[test]
fn only_temporary_files_older_than_a_day_are_cleared() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    cluster.upload("a/c/o", "text").expect(201);
    let data = cluster.nodes[0].data_files().remove(0);
    let tmp = cluster.nodes[0].devices.join(&cluster.replicas("a/c/o")[0].device).join("tmp");
    let files = [
        (tmp.join("old"), 25),
        (data.with_file_name(".1.data.Ab12Cd"), 25),
        (tmp.join("new"), 23),
        (data.with_file_name("notes"), 25),
    ];
    for (path, hours) in &files {
        File::create(path)
            .unwrap()
            .set_modified(SystemTime::now() - Duration::from_secs(hours * 3600))
            .unwrap();
    }
    assert_eq!(cluster.nodes[0].run("audit"), 0);
    assert_eq!(files.map(|(path, _)| path.exists()), [false, false, true, true]);
}
