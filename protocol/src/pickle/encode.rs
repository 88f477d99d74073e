//! Writes protocol 2, as Python 3 does.

use super::Value;
use crate::header::python_text;

pub fn encode(value: &Value) -> Vec<u8> {
    let mut writer = Writer { out: Vec::with_capacity(512), knows_codec: false };
    writer.out.extend(b"\x80\x02");
    writer.value(value);
    writer.out.push(b'.');
    writer.out
}

struct Writer {
    out: Vec<u8>,
    /// Whether memo slots 0 and 1 hold `_codecs.encode` and `"latin1"`.
    knows_codec: bool,
}

impl Writer {
    fn value(&mut self, value: &Value) {
        match value {
            Value::None => self.out.push(b'N'),
            Value::Bool(flag) => self.out.push(if *flag { 0x88 } else { 0x89 }),
            Value::Int(number) => match u8::try_from(*number) {
                Ok(small) => self.out.extend([b'K', small]),
                Err(_) => self.out.extend([0x8a, 8].into_iter().chain(number.to_le_bytes())),
            },
            Value::Float(number) => self.out.extend([b'G'].into_iter().chain(number.to_be_bytes())),
            Value::Bytes(bytes) => self.bytes(bytes),
            Value::Text(text) => self.text(text.as_bytes()),
            Value::List(items) => {
                self.out.extend(b"](");
                items.iter().for_each(|item| self.value(item));
                self.out.push(b'e');
            }
            Value::Dict(entries) => {
                self.out.extend(b"}(");
                entries
                    .iter()
                    .flat_map(|(key, value)| [key, value])
                    .for_each(|item| self.value(item));
                self.out.push(b'u');
            }
        }
    }

    fn text(&mut self, utf8: &[u8]) {
        self.out.push(b'X');
        self.out.extend((utf8.len() as u32).to_le_bytes());
        self.out.extend(utf8);
    }

    /// Protocol 2 has no bytes type, so this is the call `_codecs.encode(text, "latin1")`.
    /// Swift tells Python 3's metadata from Python 2's by that name.
    fn bytes(&mut self, bytes: &[u8]) {
        let (function, arguments): (&[u8], &[u8]) = match self.knows_codec {
            true => (b"h\x00", b"h\x01\x86R"),
            false => (b"c_codecs\nencode\nq\x00", b"X\x06\0\0\0latin1q\x01\x86R"),
        };
        self.knows_codec = true;
        self.out.extend(function);
        if bytes.is_ascii() {
            self.text(bytes)
        } else {
            self.text(python_text(bytes).as_bytes())
        }
        self.out.extend(arguments);
    }
}
