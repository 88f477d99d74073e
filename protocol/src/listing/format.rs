//! The choice of a listing's format, from the `format` parameter or the `Accept` header.

use super::Params;
use crate::{Headers, Refusal, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Plain,
    Json,
    Xml,
    /// The same document as [`Self::Xml`], under another media type.
    TextXml,
}

/// One item of an `Accept` header.
struct MediaRange<'a> {
    kind: &'a str,
    subtype: &'a str,
    quality: f64,
}

impl Format {
    const OFFERED: [Self; 4] = [Self::Plain, Self::Json, Self::Xml, Self::TextXml];

    pub fn negotiate(params: &Params, headers: &Headers) -> Result<Self, Refusal> {
        match params.get("format")?.unwrap_or_default() {
            "" => Self::accepted(&String::from_utf8_lossy(headers.get("Accept").unwrap_or(b""))),
            name if name.eq_ignore_ascii_case("json") => Ok(Self::Json),
            name if name.eq_ignore_ascii_case("xml") => Ok(Self::Xml),
            _ => Ok(Self::Plain),
        }
    }

    fn accepted(accept: &str) -> Result<Self, Refusal> {
        if accept.is_empty() {
            return Ok(Self::Plain);
        }
        let ranges: Option<Vec<_>> = accept.split(',').map(MediaRange::parse).collect();
        let mut ranges = ranges.ok_or(Status::BAD_REQUEST.because("Invalid Accept header"))?;
        ranges.sort_by(|a, b| {
            b.quality.total_cmp(&a.quality).then(a.is_wildcard().cmp(&b.is_wildcard()))
        });
        let offered = |range: &MediaRange| Self::OFFERED.into_iter().find(|&f| range.covers(f));
        ranges.iter().find_map(offered).ok_or(Status::NOT_ACCEPTABLE.into())
    }

    fn media_type(self) -> (&'static str, &'static str) {
        match self {
            Self::Plain => ("text", "plain"),
            Self::Json => ("application", "json"),
            Self::Xml => ("application", "xml"),
            Self::TextXml => ("text", "xml"),
        }
    }

    pub fn content_type(self) -> String {
        let (kind, subtype) = self.media_type();
        [kind, "/", subtype, "; charset=utf-8"].concat()
    }
}

impl<'a> MediaRange<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let mut parts = text.split(';').map(str::trim);
        let (kind, subtype) = parts.next()?.split_once('/')?;
        let mut quality = None;
        for parameter in parts {
            let (name, value) = parameter.split_once('=')?;
            let name = name.trim();
            let value = value.trim();
            let is_quoted = value.len() >= 2 && value.starts_with('"') && value.ends_with('"');
            let is_valid = is_token(name) && (is_token(value) || is_quoted);
            if !is_valid || name == "q" && quality.replace(value.parse().ok()?).is_some() {
                return None;
            }
        }
        let range = Self { kind, subtype, quality: quality.unwrap_or(1.0) };
        (is_token(kind) && is_token(subtype)).then_some(range)
    }

    fn is_wildcard(&self) -> bool {
        self.kind == "*" || self.subtype == "*"
    }

    fn covers(&self, format: Format) -> bool {
        let (kind, subtype) = format.media_type();
        ["*", kind].contains(&self.kind) && ["*", subtype].contains(&self.subtype)
    }
}

fn is_token(text: &str) -> bool {
    !text.is_empty() && !text.contains(crate::content_type::ends_token)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn negotiate(query: &str, accept: &str) -> Result<Format, u16> {
        let headers = Headers::new().with("Accept", accept);
        Format::negotiate(&Params::parse(query.as_bytes()), &headers).map_err(|no| no.status.0)
    }

    #[test]
    fn the_parameter_beats_the_header() {
        assert_eq!(negotiate("format=JSON", "nonsense"), Ok(Format::Json));
        assert_eq!(negotiate("format=yaml", "text/xml"), Ok(Format::Plain));
        assert_eq!(negotiate("format=", "text/xml"), Ok(Format::TextXml));
    }

    #[test]
    fn quality_then_precision_decide() {
        assert_eq!(negotiate("", "*/*, application/xml"), Ok(Format::Xml));
        assert_eq!(negotiate("", "text/xml;q=0.5, application/*; a=\"b\""), Ok(Format::Json));
        assert_eq!(negotiate("", "image/png"), Err(406));
        for invalid in ["text", "text/plain;q", "text/plain;q=x", "a/b;q=1;q=1", "a/b,", "a/b/c"] {
            assert_eq!(negotiate("", invalid), Err(400), "{invalid}");
        }
    }
}
