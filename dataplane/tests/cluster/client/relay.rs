//! A node whose six object devices each stand behind a relay that can be told to misbehave.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use spinetail_client::Client;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{Coding, Ring, RingDevice, RingId, SwiftConf};
use tempfile::TempDir;

use super::{ACCOUNT, create_containers, patient_client, policy_index};
use crate::harness::Cluster;

/// What happens to each connection. Offsets count the bytes of either direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    None,
    DropAt(usize),
    StallAt(usize),
    FlipAt(usize),
    /// Nothing passes in the first second.
    Late,
}

pub(super) const DOWN: Fault = Fault::DropAt(0);

struct Relay {
    address: SocketAddr,
    fault: Arc<Mutex<Fault>>,
}

impl Relay {
    fn start(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let fault = Arc::new(Mutex::new(Fault::None));
        let address = listener.local_addr().unwrap();
        let setting = Arc::downgrade(&fault);
        thread::spawn(move || {
            for downstream in listener.incoming().flatten() {
                let Some(fault) = setting.upgrade().map(|fault| *fault.lock().unwrap()) else {
                    break;
                };
                let Ok(upstream) = TcpStream::connect(server) else { continue };
                for (from, to) in [(&downstream, &upstream), (&upstream, &downstream)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    thread::spawn(move || forward(from, to, fault));
                }
            }
        });
        Self { address, fault }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.fault = Arc::new(Mutex::new(Fault::None));
        // Wakes the thread, which finds its setting gone.
        let _ = TcpStream::connect(self.address);
    }
}

fn forward(mut from: TcpStream, mut to: TcpStream, fault: Fault) {
    let mut buffer = vec![0; 64 << 10];
    let mut passed = 0;
    to.set_nodelay(true).unwrap();
    if fault == Fault::Late {
        thread::sleep(Duration::from_secs(1));
    }
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let allowed = match fault {
            Fault::DropAt(at) | Fault::StallAt(at) => count.min(at - passed),
            Fault::FlipAt(at) if (passed..passed + count).contains(&at) => {
                buffer[at - passed] ^= 1;
                count
            }
            _ => count,
        };
        passed += allowed;
        if to.write_all(&buffer[..allowed]).is_err() || fault == Fault::DropAt(passed) {
            break;
        } else if fault == Fault::StallAt(passed) {
            // The other direction's thread keeps both sockets open.
            return;
        }
    }
    let _ = from.shutdown(Shutdown::Both);
    let _ = to.shutdown(Shutdown::Both);
}

pub(super) struct RelayedNode {
    pub cluster: Cluster,
    relays: Vec<Relay>,
    swift_dir: TempDir,
}

impl RelayedNode {
    pub(super) fn start() -> Self {
        Self::with_conf(str::to_owned)
    }

    /// The servers keep their own `swift.conf`, which does for any code of six fragments or fewer.
    pub(super) fn with_conf(edit: impl Fn(&str) -> String) -> Self {
        let cluster = Cluster::start(1);
        let swift_dir = tempfile::tempdir().unwrap();
        let server = cluster.nodes[0].address(Tier::Object);
        let relays: Vec<_> = (0..6).map(|_| Relay::start(server)).collect();
        let theirs = cluster.swift_dir();
        let ours = swift_dir.path();
        let conf = edit(&fs::read_to_string(theirs.join("swift.conf")).unwrap());
        fs::write(ours.join("swift.conf"), conf).unwrap();
        for ring in [RingId::Account, RingId::Container].map(RingId::file_name) {
            fs::copy(theirs.join(&ring), ours.join(&ring)).unwrap();
        }
        for policy in SwiftConf::load(ours).unwrap().policies.iter() {
            let device = |(id, relay): (u32, &Relay)| RingDevice {
                replication_address: server.into(),
                ..RingDevice::new(id, &format!("d{id}"), relay.address.into())
            };
            let replicas = policy.coding.as_ref().map_or(3, Coding::ring_replicas);
            let ring = Ring::striped((0..).zip(&relays).map(device).collect(), 4, replicas);
            ring.unwrap().save(&ours.join(RingId::Object(policy.index).file_name())).unwrap();
        }
        spinetail_runtime::block_on(create_containers(&patient_client(ours)));
        Self { cluster, relays, swift_dir }
    }

    pub(super) fn swift_dir(&self) -> &Path {
        self.swift_dir.path()
    }

    /// A new client, for which these primaries of an object misbehave and all other devices work.
    pub(super) fn client(&self, policy: &str, name: &str, faults: &[(usize, Fault)]) -> Client {
        self.set_all(Fault::None);
        self.client_keeping_faults(policy, name, faults)
    }

    /// The same, but the other devices stay as they are.
    pub(super) fn client_keeping_faults(
        &self,
        policy: &str,
        name: &str,
        faults: &[(usize, Fault)],
    ) -> Client {
        let client = patient_client(self.swift_dir());
        let ring = client.rings().ring(RingId::Object(policy_index(&client, policy))).unwrap();
        let hash = client.rings().conf().salt.hash(&[ACCOUNT, policy, name]);
        let primaries = ring.primaries(ring.partition(&hash));
        for &(primary, fault) in faults {
            *self.relays[primaries[primary].id as usize].fault.lock().unwrap() = fault;
        }
        client
    }

    pub(super) fn set_all(&self, fault: Fault) {
        self.relays.iter().for_each(|relay| *relay.fault.lock().unwrap() = fault);
    }
}
