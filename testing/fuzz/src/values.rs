//! What a request's target or one header's value may hold.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use spinetail_protocol::http::date;
use spinetail_protocol::listing::{Format, Params, Query};
use spinetail_protocol::path::{BackendPath, quote, unquote};
use spinetail_protocol::range::{self, Multipart, Selection};
use spinetail_protocol::sync_to::Url;
use spinetail_protocol::{
    Deadline, Endpoint, Headers, ObjectName, Reserve, Timestamp, content_type,
};
use spinetail_store::{Scheme, Version};

pub(crate) fn check(input: &[u8]) {
    ranges(input);
    query(input);
    assert_eq!(unquote(quote(input).as_bytes()), input);
    let Ok(text) = str::from_utf8(input) else { return };
    path(text);
    dates(text);
    timestamps(text);
    assert_round_trip::<Deadline>(text);
    assert_round_trip::<Endpoint>(text);
    if let Ok(url) = text.parse::<Url>() {
        assert!(url.to_string().bytes().all(|byte| byte.is_ascii_graphic()));
    }
    if let Ok(Reserve::Percent(percent)) = text.parse() {
        assert!(percent.is_finite() && percent >= 0.0);
    }
    let (kept, _) = content_type::split_swift_bytes(text);
    assert_eq!(content_type::split_swift_bytes(&kept), (kept.clone(), None));
}

fn assert_round_trip<T: FromStr + Display + Debug + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse().ok(), Some(value));
    }
}

fn ranges(header: &[u8]) {
    for size in [0, 1, 1000, 1 << 50] {
        let Selection::Ranges(ranges) = range::select(header, size) else { continue };
        assert!((1..=50).contains(&ranges.len()));
        assert!(ranges.iter().all(|range| range.start < range.end && range.end <= size));
        let content: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        assert!(Multipart::new(ranges, size, b"a/b", "boundary").content_length() > content);
    }
}

fn query(input: &[u8]) {
    let params = Params::parse(input);
    assert!(Query::for_container(&params, 100).ok().is_none_or(|query| query.limit <= 100));
    let _ = Format::negotiate(&params, &Headers::new().with("Accept", input));
}

fn path(text: &str) {
    let Ok(path) = BackendPath::parse(text) else { return };
    assert!(!path.device.contains('/') && !matches!(path.device, "" | "." | ".."));
    if let Ok(name) = path.object_name(".") {
        assert_eq!([name.account(), name.container(), name.object()].join("/"), path.rest);
        assert_eq!(ObjectName::parse(name.as_str()), Some(name));
    }
}

fn dates(text: &str) {
    const YEAR_10_000: i64 = 253_402_300_800;
    if let Some(secs @ 0..YEAR_10_000) = date::parse(text) {
        assert_eq!(date::parse(&date::format(secs as u64).to_string()), Some(secs));
    }
    if let Some(time) = date::parse_iso_8601(text) {
        assert_eq!(date::parse_iso_8601(&date::format_iso_8601(time)), Some(time));
    }
}

fn timestamps(text: &str) {
    assert_round_trip::<Timestamp>(text);
    if let Ok(times @ (first, second, third)) = Timestamp::decode(text) {
        let later: Vec<_> = second.into_iter().chain(third).collect();
        assert_eq!(Timestamp::decode(&first.encode_with(&later)), Ok(times));
    }
    for scheme in [Scheme::Replicated, Scheme::Coded { fragments: 6 }] {
        if let Some(version) = Version::from_file_name(text, scheme) {
            assert_eq!(Version::from_file_name(&version.to_string(), scheme), Some(version));
        }
    }
}
