//! The `swift_bytes` parameter, by which a large object's manifest gives its size to listings.

use std::borrow::Cow;

/// The content type without `swift_bytes`, and that parameter's value.
///
/// As in Swift, the other parameters come back as `;name=value` with no spaces.
pub fn split_swift_bytes(content_type: &str) -> (Cow<'_, str>, Option<&str>) {
    let Some(first) = content_type.find(';') else { return (content_type.into(), None) };
    let mut kept = content_type[..first].to_owned();
    let mut rest = &content_type[first..];
    let mut swift_bytes = None;
    while let Some((_, parameter)) = rest.split_once(';') {
        let (name, after) = split_token(parameter.trim_ascii_start());
        let value;
        (value, rest) = match after.trim_ascii_start().strip_prefix('=') {
            Some(value) if !name.is_empty() => split_value(value.trim_ascii_start()),
            _ => ("", after),
        };
        match name {
            "" => {}
            "swift_bytes" => swift_bytes = Some(value),
            _ => kept.extend([";", name, "=", value]),
        }
    }
    (kept.into(), swift_bytes)
}

pub(crate) fn ends_token(c: char) -> bool {
    c <= ' ' || "()<>@,;:\"/[]?={}\x7f".contains(c)
}

fn split_token(text: &str) -> (&str, &str) {
    text.split_at(text.find(ends_token).unwrap_or(text.len()))
}

fn split_value(text: &str) -> (&str, &str) {
    if !text.starts_with('"') {
        return split_token(text);
    }
    let mut escaped = false;
    for (at, c) in text.char_indices().skip(1) {
        if c == '"' && !escaped {
            return text.split_at(at + 1);
        }
        escaped = c == '\\' && !escaped;
    }
    ("", text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_as_swift_does() {
        for (given, kept, bytes) in [
            ("text/plain", "text/plain", None),
            ("a/b; q = 1 ;swift_bytes=7", "a/b;q=1", Some("7")),
            (r#"a/b;n="x;swift_bytes=\"1";flag"#, r#"a/b;n="x;swift_bytes=\"1";flag="#, None),
            ("a/b;;=x;u=c/d", "a/b;u=c", None),
        ] {
            assert_eq!(split_swift_bytes(given), (kept.into(), bytes));
        }
    }
}
