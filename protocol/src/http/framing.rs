//! How the end of a message's body is marked.

use crate::{Headers, Refusal, Status, header};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Neither header is there: a request has no body, and a reply's ends with the connection.
    Unstated,
    Length(u64),
    Chunked,
}

impl Framing {
    pub fn of(headers: &Headers) -> Result<Self, Refusal> {
        let length = headers.get(header::CONTENT_LENGTH).map(|text| {
            let is_huge = !text.is_empty() && text.iter().all(u8::is_ascii_digit);
            let length = headers.parsed(header::CONTENT_LENGTH).or(is_huge.then_some(u64::MAX));
            length.ok_or(Status::BAD_REQUEST.because("Invalid Content-Length"))
        });
        let length = length.transpose()?;
        match headers.get("Transfer-Encoding").unwrap_or_default() {
            [] => Ok(length.map_or(Self::Unstated, Self::Length)),
            coding if coding.eq_ignore_ascii_case(b"chunked") => Ok(Self::Chunked),
            coding if coding.contains(&b',') => {
                Err(Status::NOT_IMPLEMENTED.because("Only one transfer coding is supported"))
            }
            _ => Err(Status::BAD_REQUEST.because("Invalid Transfer-Encoding")),
        }
    }
}

/// The size on the line that opens a chunk. Extensions are ignored.
pub fn parse_chunk_size(line: &[u8]) -> Option<u64> {
    let digits = line.split(|&byte| byte == b';').next()?.trim_ascii();
    let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?;
    u64::from_str_radix(digits, 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(headers: &[(&str, &str)]) -> Result<Framing, u16> {
        Framing::of(&headers.iter().copied().collect()).map_err(|refusal| refusal.status.0)
    }

    #[test]
    fn chunking_beats_a_length_and_nonsense_is_refused() {
        assert_eq!(
            of(&[("Content-Length", "3"), ("Transfer-Encoding", "Chunked")]),
            Ok(Framing::Chunked)
        );
        assert_eq!(of(&[("Content-Length", "3")]), Ok(Framing::Length(3)));
        assert_eq!(of(&[("Content-Length", "-3")]), Err(400));
        assert_eq!(of(&[("Content-Length", "3,4")]), Err(400));
        assert_eq!(of(&[("Transfer-Encoding", "gzip")]), Err(400));
        assert_eq!(of(&[("Transfer-Encoding", "gzip,chunked")]), Err(501));
    }

    #[test]
    fn chunk_sizes_are_hex() {
        assert_eq!(parse_chunk_size(b"1F ;name=value"), Some(31));
        for line in ["", "-1", "+1", "g", "10000000000000000"] {
            assert_eq!(parse_chunk_size(line.as_bytes()), None, "{line}");
        }
    }
}
