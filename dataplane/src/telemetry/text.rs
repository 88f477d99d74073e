//! Text that is safe to show, in a log or on a terminal.

/// Adds a character of JSON text, as an escape unless it is printable.
pub fn push_printable_json(json: &mut String, c: char) {
    if is_printable(c) {
        json.push(c);
    } else {
        json.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
    }
}

/// Neither a control character nor one that reorders the text around it.
pub fn is_printable(c: char) -> bool {
    !c.is_control()
        && !matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Such as `1 object` and `2 objects`.
pub fn pluralize(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
