//! Figures from `/proc`: the host's in the shapes that `swift-recon` reads, and this process's.

use serde_json::{Map, Value, json};

fn read(name: &str) -> String {
    let bytes = std::fs::read(format!("/proc/{name}")).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into()
}

pub(crate) fn memory() -> Value {
    let text = read("meminfo");
    text.lines().filter_map(|line| line.split_once(':')).map(|(key, it)| (key, it.trim())).collect()
}

pub(crate) fn load() -> Value {
    let text = read("loadavg");
    let word = |at| text.split_whitespace().nth(at).unwrap_or_default();
    let average = |at| word(at).parse::<f64>().ok();
    let processes = word(4).parse::<u64>().ok();
    json!({"1m": average(0), "5m": average(1), "15m": average(2), "tasks": word(3), "processes": processes})
}

pub(crate) fn mounts() -> Value {
    let mount = |line: &str| {
        let mut words = line.split(' ');
        json!({"device": words.next(), "path": words.next()})
    };
    read("mounts").lines().map(mount).collect()
}

pub(crate) fn sockets() -> Value {
    parse_sockets(
        &(read("net/sockstat") + &read("net/sockstat6")),
        rustix::param::page_size() as u64,
    )
}

fn parse_sockets(text: &str, page_bytes: u64) -> Value {
    let figure = |protocol: &str, name: &str| {
        let line = text.lines().find_map(|line| line.strip_prefix(protocol))?;
        line.split_whitespace().skip_while(|word| *word != name).nth(1)?.parse::<u64>().ok()
    };
    let figures = [
        ("tcp_in_use", figure("TCP:", "inuse")),
        ("orphan", figure("TCP:", "orphan")),
        ("time_wait", figure("TCP:", "tw")),
        ("tcp_mem_allocated_bytes", figure("TCP:", "mem").map(|pages| pages * page_bytes)),
        ("tcp6_in_use", figure("TCP6:", "inuse")),
    ];
    let known = figures.into_iter().filter_map(|(key, figure)| Some((key.into(), figure?.into())));
    Value::Object(Map::from_iter(known))
}

pub(crate) struct ProcessUsage {
    pub cpu_seconds: f64,
    pub resident_bytes: u64,
}

pub(crate) fn usage() -> ProcessUsage {
    let text = read("self/stat");
    // The second field is the program's name, which may hold anything.
    let fields: Vec<_> = text.rsplit(") ").next().unwrap_or_default().split(' ').collect();
    let field =
        |number: usize| fields.get(number - 3).and_then(|it| it.parse().ok()).unwrap_or(0_u64);
    let seconds = (field(14) + field(15)) as f64 / rustix::param::clock_ticks_per_second() as f64;
    ProcessUsage {
        cpu_seconds: seconds,
        resident_bytes: field(24) * rustix::param::page_size() as u64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_without_ipv6_has_no_figure_for_it() {
        let text =
            "sockets: used 9\nTCP: inuse 1 orphan 2 tw 3 alloc 4 mem 5\nUDP: inuse 6 mem 7\n";
        let expected =
            json!({"tcp_in_use": 1, "orphan": 2, "time_wait": 3, "tcp_mem_allocated_bytes": 50});
        assert_eq!(parse_sockets(text, 10), expected);
        assert_eq!(parse_sockets(&format!("{text}TCP6: inuse 8\n"), 10)["tcp6_in_use"], 8);
    }
}
