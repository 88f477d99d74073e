//! The loads, and the servers that each is run against.

use spinetail_benches::{Fio, Software};

/// Where the requests go.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Target {
    ObjectServer,
    /// An object server that sends container updates.
    ObjectServerWithUpdate,
    /// An object server that takes fragments of an erasure-coded policy.
    FragmentServer,
    ContainerServer,
    Proxy,
}

/// What is done before each round.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reset {
    Nothing,
    /// The files leave the page cache. The round reads a fifth of the objects, each once: neighbours
    /// in a volume share pages.
    Evict,
    /// The objects are stored again, for a round that deletes them.
    Refill,
    /// New objects are stored and evicted, and the round reads each once.
    StoreNewAndEvict,
}

#[derive(Clone, Copy)]
pub(crate) enum ServerKind {
    /// A storage node. `count` is its cores, or for stock Swift its workers, which all share one
    /// CPU.
    Node {
        software: Software,
        count: usize,
    },
    Nginx,
    /// fio, with its rate counted in objects of `object_bytes`.
    Fio {
        fio: Fio,
        object_bytes: u64,
    },
}

#[derive(Clone, Copy)]
pub(crate) struct ServerSpec {
    pub label: &'static str,
    pub kind: ServerKind,
    /// How many objects or rows it holds.
    pub objects: u64,
}

impl ServerSpec {
    pub(crate) fn is_stock(&self) -> bool {
        matches!(self.kind, ServerKind::Node { software: Software::Stock, .. })
    }
}

pub(crate) struct Load {
    pub name: &'static str,
    pub title: &'static str,
    /// For `spinetail bench`.
    pub flags: &'static str,
    pub target: Target,
    pub reset: Reset,
    /// The shortest round against spinetail.
    pub min_seconds: f64,
    /// The first is the baseline. Of servers that share a label, the fastest is reported.
    pub servers: Vec<ServerSpec>,
}

impl Load {
    /// `objects` is for stock Swift, `fs` and `packed`: the slower a node, the fewer a round gets through.
    fn new(
        name: &'static str,
        title: &'static str,
        flags: &'static str,
        objects: [u64; 3],
    ) -> Self {
        let [stock, fs, packed] = objects;
        let servers = vec![
            node("stock", Software::Stock, 1, stock),
            node("stock", Software::Stock, 4, stock),
            node("fs", Software::Fs, 1, fs),
            node("packed", Software::Packed, 1, packed),
        ];
        Self {
            name,
            title,
            flags,
            target: Target::ObjectServer,
            reset: Reset::Nothing,
            min_seconds: 0.0,
            servers,
        }
    }

    pub(crate) fn writes(&self) -> bool {
        ["--mix get", "--mix list"].iter().all(|read| !self.flags.contains(read))
    }

    /// A load on the container server. Both engines store listings alike, so only one is measured.
    fn of_rows(name: &'static str, title: &'static str, flags: &'static str, rows: u64) -> Self {
        let mut load = Self::new(name, title, flags, [rows; 3]).sent_to(Target::ContainerServer);
        load.servers.splice(2.., [node("spinetail", Software::Fs, 1, rows)]);
        load
    }

    fn sent_to(self, target: Target) -> Self {
        Self { target, ..self }
    }

    fn with_reset(self, reset: Reset) -> Self {
        Self { reset, ..self }
    }

    /// Small writes fill an index in memory, and each round must pay for writing that out.
    fn with_checkpoint_every(self, min_seconds: f64) -> Self {
        Self { min_seconds, ..self }
    }

    fn with_servers(self, servers: [ServerSpec; 2]) -> Self {
        Self { servers: servers.into(), ..self }
    }

    fn beside_nginx(mut self) -> Self {
        self.servers.push(ServerSpec {
            label: "nginx",
            kind: ServerKind::Nginx,
            ..self.servers[0]
        });
        self
    }

    fn beside_fio(mut self, pattern: &'static str, object_bytes: u64, depth: usize) -> Self {
        let fio = Fio { pattern, block_bytes: object_bytes.min(1 << 20), depth };
        self.servers.push(ServerSpec {
            label: "fio",
            kind: ServerKind::Fio { fio, object_bytes },
            objects: 0,
        });
        self
    }
}

fn node(label: &'static str, software: Software, cores: usize, objects: u64) -> ServerSpec {
    ServerSpec { label, kind: ServerKind::Node { software, count: cores }, objects }
}

pub(crate) fn all() -> Vec<Load> {
    const GET_4K: &str = "--mix get --size 4K -c 64";
    const GET_4M: &str = "--mix get --size 4M -c 16";
    const PUT_4K: &str = "--mix put --size 4K -c 64";
    const PUT_4M: &str = "--mix put --size 4M -c 16";
    const ROW: &str = "--mix row -c 64";
    const NONE: [u64; 3] = [1; 3];
    let cores = |software| {
        [node("1 core", software, 1, 2000), node("2, one beside the generator", software, 2, 2000)]
    };
    let rows = |label, rows| node(label, Software::Fs, 1, rows);
    vec![
        Load::new("get-4k", "4 KiB GET", GET_4K, [2000; 3]).beside_nginx(),
        Load::new(
            "connect",
            "4 KiB GET, a connection each",
            "--mix get -c 64 --no-keep-alive",
            [2000; 3],
        )
        .beside_nginx(),
        Load::new("get-4m", "4 MiB GET", GET_4M, [64; 3]).beside_nginx(),
        Load::new("cold-4k", "4 KiB GET, cold", GET_4K, [5000, 25_000, 250_000])
            .with_reset(Reset::Evict)
            .beside_fio("randread", 4 << 10, 64),
        Load::new("cold-4m", "4 MiB GET, cold", GET_4M, [128, 512, 512])
            .with_reset(Reset::StoreNewAndEvict)
            .beside_fio("read", 4 << 20, 16),
        Load::new("put-4k", "4 KiB PUT", PUT_4K, NONE).with_checkpoint_every(4.0),
        Load::new("put-listed", "4 KiB PUT with its container update", PUT_4K, NONE)
            .sent_to(Target::ObjectServerWithUpdate),
        Load::new("put-4m", "4 MiB PUT", PUT_4M, NONE).beside_fio("write", 4 << 20, 16),
        Load::new("put-fragment", "1 MiB fragment PUT, in two phases", PUT_4M, NONE)
            .sent_to(Target::FragmentServer),
        Load::new("delete", "DELETE", "--mix delete -c 64", [1000, 5000, 50_000])
            .with_reset(Reset::Refill),
        Load::of_rows("row", "Row PUT into a million rows", ROW, 1_000_000)
            .with_checkpoint_every(20.0),
        Load::of_rows("row-10m", "Row PUT as a container grows", ROW, 0)
            .with_checkpoint_every(20.0)
            .with_servers([rows("1 million", 1_000_000), rows("10 million", 10_000_000)]),
        Load::of_rows("list", "JSON listing of 1,000 rows", "--mix list -c 8", 100_000),
        Load::new("proxy-get", "4 KiB GET through the proxy", "--mix get -c 16", [200; 3])
            .sent_to(Target::Proxy),
        Load::new("proxy-put", "4 KiB PUT through the proxy", "--mix put -c 16", NONE)
            .sent_to(Target::Proxy),
        Load::new("cores-get", "4 KiB GET, `fs`", GET_4K, NONE).with_servers(cores(Software::Fs)),
        Load::new("cores-put", "4 KiB PUT, `packed`", PUT_4K, NONE)
            .with_servers(cores(Software::Packed)),
    ]
}
