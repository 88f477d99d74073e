//! What is measured, and who takes part.

use spinetail_benches::{Fio, Software};

/// Where the requests go.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Way {
    ObjectServer,
    /// An object server that tells its container server.
    Listed,
    Coded,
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
    Refill,
    /// New objects are stored and evicted, and the round reads each once.
    Renew,
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// With so many cores, or for stock Swift workers, which all share one CPU.
    Node(Software, usize),
    Nginx,
    /// With the size of the objects that its rate is to be counted in.
    Fio(Fio, u64),
}

#[derive(Clone, Copy)]
pub(crate) struct Entrant {
    pub label: &'static str,
    pub kind: Kind,
    /// How many objects or rows it holds.
    pub objects: u64,
}

impl Entrant {
    pub(crate) fn is_stock(&self) -> bool {
        matches!(self.kind, Kind::Node(Software::Stock, _))
    }
}

pub(crate) struct Load {
    pub name: &'static str,
    pub title: &'static str,
    /// For `spinetail bench`.
    pub flags: &'static str,
    pub way: Way,
    pub reset: Reset,
    /// The least that a round of ours lasts.
    pub min_seconds: f64,
    /// The first is the one that the others are multiples of. Of those with one label, the fastest counts.
    pub entrants: Vec<Entrant>,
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
        let entrants = vec![
            node("stock", Software::Stock, 1, stock),
            node("stock", Software::Stock, 4, stock),
            node("fs", Software::Fs, 1, fs),
            node("packed", Software::Packed, 1, packed),
        ];
        Self {
            name,
            title,
            flags,
            way: Way::ObjectServer,
            reset: Reset::Nothing,
            min_seconds: 0.0,
            entrants,
        }
    }

    pub(crate) fn writes(&self) -> bool {
        ["--mix get", "--mix list"].iter().all(|read| !self.flags.contains(read))
    }

    /// Listings are stored alike under both engines.
    fn of_rows(name: &'static str, title: &'static str, flags: &'static str, rows: u64) -> Self {
        let mut load = Self::new(name, title, flags, [rows; 3]).by(Way::ContainerServer);
        load.entrants.splice(2.., [node("spinetail", Software::Fs, 1, rows)]);
        load
    }

    fn by(self, way: Way) -> Self {
        Self { way, ..self }
    }

    fn after(self, reset: Reset) -> Self {
        Self { reset, ..self }
    }

    /// Small writes fill an index in memory, and each round must pay for writing that out.
    fn with_checkpoint_every(self, min_seconds: f64) -> Self {
        Self { min_seconds, ..self }
    }

    fn between(self, entrants: [Entrant; 2]) -> Self {
        Self { entrants: entrants.into(), ..self }
    }

    fn beside_nginx(mut self) -> Self {
        self.entrants.push(Entrant { label: "nginx", kind: Kind::Nginx, ..self.entrants[0] });
        self
    }

    fn beside_fio(mut self, pattern: &'static str, object_bytes: u64, depth: usize) -> Self {
        let fio = Fio { pattern, block_bytes: object_bytes.min(1 << 20), depth };
        self.entrants.push(Entrant {
            label: "fio",
            kind: Kind::Fio(fio, object_bytes),
            objects: 0,
        });
        self
    }
}

fn node(label: &'static str, software: Software, cores: usize, objects: u64) -> Entrant {
    Entrant { label, kind: Kind::Node(software, cores), objects }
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
            .after(Reset::Evict)
            .beside_fio("randread", 4 << 10, 64),
        Load::new("cold-4m", "4 MiB GET, cold", GET_4M, [128, 512, 512])
            .after(Reset::Renew)
            .beside_fio("read", 4 << 20, 16),
        Load::new("put-4k", "4 KiB PUT", PUT_4K, NONE).with_checkpoint_every(4.0),
        Load::new("put-listed", "4 KiB PUT with its container update", PUT_4K, NONE)
            .by(Way::Listed),
        Load::new("put-4m", "4 MiB PUT", PUT_4M, NONE).beside_fio("write", 4 << 20, 16),
        Load::new("put-fragment", "1 MiB fragment PUT, in two phases", PUT_4M, NONE).by(Way::Coded),
        Load::new("delete", "DELETE", "--mix delete -c 64", [1000, 5000, 50_000])
            .after(Reset::Refill),
        Load::of_rows("row", "Row PUT into a million rows", ROW, 1_000_000)
            .with_checkpoint_every(20.0),
        Load::of_rows("row-10m", "Row PUT as a container grows", ROW, 0)
            .with_checkpoint_every(20.0)
            .between([rows("1 million", 1_000_000), rows("10 million", 10_000_000)]),
        Load::of_rows("list", "JSON listing of 1,000 rows", "--mix list -c 8", 100_000),
        Load::new("proxy-get", "4 KiB GET through the proxy", "--mix get -c 16", [200; 3])
            .by(Way::Proxy),
        Load::new("proxy-put", "4 KiB PUT through the proxy", "--mix put -c 16", NONE)
            .by(Way::Proxy),
        Load::new("cores-get", "4 KiB GET, `fs`", GET_4K, NONE).between(cores(Software::Fs)),
        Load::new("cores-put", "4 KiB PUT, `packed`", PUT_4K, NONE)
            .between(cores(Software::Packed)),
    ]
}
