//! The part of Python's pickle format that Swift writes: plain data, in protocols 0 to 2.

mod decode;
mod encode;

pub use decode::{PickleError, decode};
pub use encode::encode;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    None,
    Bool(bool),
    Int(i64),
    Float(f64),
    /// Python 3's `bytes`, or Python 2's `str`.
    Bytes(Vec<u8>),
    Text(String),
    /// A list or a tuple.
    List(Vec<Value>),
    Dict(Vec<(Value, Value)>),
}

impl Value {
    /// The bytes of either kind of string; text is given as UTF-8.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::Text(text) => Some(text.as_bytes()),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    pub fn as_list(&self) -> Option<&[Value]> {
        if let Self::List(items) = self { Some(items) } else { None }
    }

    pub fn as_dict(&self) -> Option<&[(Value, Value)]> {
        if let Self::Dict(items) = self { Some(items) } else { None }
    }

    /// A dictionary's entry under either kind of string.
    pub fn get(&self, key: &str) -> Option<&Value> {
        let mut entries = self.as_dict()?.iter().rev();
        entries.find(|(name, _)| name.as_bytes() == Some(key.as_bytes())).map(|(_, value)| value)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn values() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            Just(Value::None),
            any::<bool>().prop_map(Value::Bool),
            any::<i64>().prop_map(Value::Int),
            (-9.0..9e9).prop_map(Value::Float),
            any::<Vec<u8>>().prop_map(Value::Bytes),
            any::<String>().prop_map(Value::Text),
        ];
        leaf.prop_recursive(3, 20, 5, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..5).prop_map(Value::List),
                prop::collection::vec((inner.clone(), inner), 0..5).prop_map(Value::Dict),
            ]
        })
    }

    proptest! {
        #[test]
        fn decoding_undoes_encoding(value in values()) {
            prop_assert_eq!(decode(&encode(&value)), Ok(value));
        }

        #[test]
        fn a_cut_pickle_is_an_error(value in values(), cut in any::<prop::sample::Index>()) {
            let pickle = encode(&value);
            prop_assert!(decode(&pickle[..cut.index(pickle.len())]).is_err());
        }
    }

    #[test]
    fn reads_a_protocol_0_header_dictionary() {
        let pickle = b"(dp0\nVh\np1\nccopy_reg\n_reconstructor\np2\n(cswift.common.header_key_dict\n\
            HeaderKeyDict\np3\nc__builtin__\ndict\np4\n(dp5\nVX\xe9\\u65e5\np6\ng1\nstp7\nRp8\nsS'a\\n\\xff'\n(lI01\naL7L\nas.";
        let expected = Value::Dict(vec![
            ("h".into(), Value::Dict(vec![("Xé日".into(), "h".into())])),
            (Value::Bytes(b"a\n\xff".into()), Value::List(vec![Value::Bool(true), Value::Int(7)])),
        ]);
        assert_eq!(decode(pickle), Ok(expected));
    }

    #[test]
    fn no_name_or_call_but_swifts_own_is_followed() {
        for pickle in [
            &b"cos\nsystem\n(Vtrue\ntR."[..],
            b"cbuiltins\neval\n(V1\ntR.",
            b"cbuiltins\ngetattr\n.",
            // The names that are known are no values, and take only the arguments that Swift gives.
            b"cbuiltins\ndict\n.",
            b"]c_codecs\nencode\na.",
            b"cbuiltins\ndict\n)R.",
            b"cbuiltins\nbytes\nJ\xff\xff\xff\x7f\x85R.",
            b"c_codecs\nencode\n(Va\nVrot13\ntR.",
            b"ccopyreg\n_reconstructor\n(cbuiltins\nbytes\ncbuiltins\ndict\n}tR.",
        ] {
            assert_eq!(decode(pickle), Err(PickleError::NotData), "{}", pickle.escape_ascii());
        }
    }

    #[test]
    fn every_opcode_that_is_not_for_data_is_refused() {
        let scalars = b"N\x88\x89KMJ\x8aILGFUCTBSXV";
        let containers = b"])lt\x85\x86\x87}daseu";
        let structure = b"\x80(.pqrghjcR";
        let known = [&scalars[..], containers, structure].concat();
        // Among the rest are INST, OBJ, NEWOBJ, BUILD, STACK_GLOBAL, EXT and PERSID.
        for opcode in (0..=u8::MAX).filter(|opcode| !known.contains(opcode)) {
            let pickle = [&b"(Vos\nVsystem\n"[..], &[opcode], b"os\nsystem\n."].concat();
            assert_eq!(decode(&pickle), Err(PickleError::NotData), "{opcode:#x}");
        }
    }

    #[test]
    fn a_key_without_a_value_is_malformed() {
        assert_eq!(decode(b"(Nd."), Err(PickleError::Malformed));
    }

    #[test]
    fn depth_and_expansion_are_bounded() {
        let deep = [&b"N"[..], &[0x85; 100_000], b"."].concat();
        let circular = b"]q\x00h\x00a.".to_vec();
        // Shallow enough to pass, but with 255^8 items.
        let level = [&b"("[..], &b"h\x00".repeat(255), b"tq\x00"].concat();
        let multiplied = [&b"Nq\x00"[..], &level.repeat(8), b"."].concat();
        let long_text = [&b"V"[..], &[b'x'; 10_000], b"\nq\x00"].concat();
        let copied = [&long_text[..], &level, b"."].concat();
        let encoded = b"c_codecs\nencode\nh\x00Vlatin1\n\x86R".repeat(255);
        let encoded = [&long_text[..], &encoded, b"N."].concat();
        for pickle in [deep, circular, multiplied, copied, encoded] {
            assert_eq!(decode(&pickle), Err(PickleError::TooComplex));
        }
        assert_eq!(decode(b"Nr\xff\xff\xff\xff."), Ok(Value::None), "a memo slot is no size");
        assert_eq!(decode(b"B\xff\xff\xff\xff."), Err(PickleError::Truncated));
    }
}
