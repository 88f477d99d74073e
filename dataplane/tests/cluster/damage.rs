//! Damage on disk is quarantined, and a read of it never completes as a success.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::fs::{XattrFlags, fsetxattr};

use crate::harness::{Cluster, Software, noise, wait_until};

type Damage = fn(&File, u64);

fn flip(file: &File, at: u64) {
    let mut byte = [0];
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 1], at).unwrap();
}

const DAMAGES: [(&str, Damage); 5] = [
    ("first byte", |file, _| flip(file, 0)),
    ("last byte", |file, length| flip(file, length - 1)),
    ("truncated", |file, length| file.set_len(length - 1).unwrap()),
    ("extended", |file, length| file.set_len(length + 1).unwrap()),
    ("metadata", |file, _| {
        fsetxattr(file, "user.swift.metadata", b"not a pickle", XattrFlags::empty()).unwrap();
    }),
];

/// Stores an object, and opens its data file, which must be the only one that is new.
fn store(cluster: &Cluster, name: &str, length: usize) -> File {
    let before = cluster.nodes[0].data_files();
    cluster.upload(name, noise(length)).expect(201);
    let path = cluster.nodes[0].data_files().into_iter().find(|file| !before.contains(file));
    File::options().read(true).write(true).open(path.unwrap()).unwrap()
}

#[test]
fn a_damaged_object_is_quarantined_whoever_wrote_it() {
    for writer in [Software::Spinetail, Software::Stock] {
        let mut cluster = Cluster::object_server(writer, "");
        let mut names = Vec::new();
        for length in [100, 2_500_000] {
            for (kind, damage) in DAMAGES {
                let name = format!("a/c/{kind} of {length}");
                damage(&store(&cluster, &name, length), length as u64);
                names.push(name);
            }
        }
        cluster.nodes[0].serve_objects_with(Software::Spinetail);
        for (name, count) in names.iter().zip(1..) {
            let reply = cluster.request("GET", name).send();
            assert!(!(reply.status == 200 && reply.complete), "{writer:?} {name}");
            let quarantined = || cluster.nodes[0].files("quarantined/objects").len() == count;
            wait_until(&format!("{writer:?}'s {name} is quarantined"), quarantined);
            cluster.request("GET", name).expect(404);
        }
    }
}

#[test]
fn a_range_over_damage_never_completes() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    flip(&store(&cluster, "a/c/o", 2_500_000), 1_500_000);
    let reply = cluster.request("GET", "a/c/o").header("Range", "bytes=1499990-1500010").send();
    assert!(!(reply.status == 206 && reply.complete));
    wait_until("it is quarantined", || cluster.nodes[0].files("quarantined/objects").len() == 1);
}
