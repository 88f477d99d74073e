//! Names, and the hashes that place them on devices.

use std::fmt;
use std::str::FromStr;

use arrayvec::ArrayString;
use md5::{Digest as _, Md5};

/// An MD5 digest, displayed in lower-case hex: an ETag, a suffix hash or a name's hash.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 16]);

impl Digest {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(Md5::digest(bytes).into())
    }

    pub fn from_hex(hex: impl AsRef<[u8]>) -> Option<Self> {
        let hex = hex.as_ref();
        let mut bytes = [0; 16];
        (hex.len() == 32 && faster_hex::hex_decode(hex, &mut bytes).is_ok()).then_some(Self(bytes))
    }

    pub fn hex(&self) -> ArrayString<32> {
        let mut digits = [0; 32];
        faster_hex::hex_encode(&self.0, &mut digits).expect("two digits a byte");
        ArrayString::from_byte_string(&digits).expect("hex is ASCII")
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.hex())
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The salted hash of an account, container or object name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NameHash(pub Digest);

impl NameHash {
    pub fn from_hex(hex: impl AsRef<[u8]>) -> Option<Self> {
        Digest::from_hex(hex).map(Self)
    }

    pub fn bytes(&self) -> &[u8; 16] {
        &self.0.0
    }

    pub fn suffix(&self) -> Suffix {
        Suffix(u16::from_be_bytes([self.bytes()[14], self.bytes()[15]]) & 0xfff)
    }

    /// The partition in a ring of `2^part_power` partitions.
    pub fn partition(&self, part_power: u8) -> Partition {
        let top =
            u128::from_be_bytes(*self.bytes()).checked_shr(128 - u32::from(part_power.min(32)));
        Partition(top.unwrap_or(0) as u32)
    }
}

impl fmt::Display for NameHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The cluster's secret salts, from `swift.conf`.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct HashSalt {
    pub prefix: Vec<u8>,
    pub suffix: Vec<u8>,
}

impl HashSalt {
    /// `names` is the account, then the container and the object if there are any.
    pub fn hash(&self, names: &[&str]) -> NameHash {
        let mut md5 = Md5::new_with_prefix(&self.prefix);
        for name in names {
            md5.update("/");
            md5.update(name);
        }
        NameHash(Digest(md5.chain_update(&self.suffix).finalize().into()))
    }
}

impl fmt::Debug for HashSalt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HashSalt(secret)")
    }
}

/// `/account/container/object`, as stored in an object's metadata.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ObjectName {
    path: String,
    container_at: usize,
    object_at: usize,
}

impl ObjectName {
    /// `None` if a part is empty, or the account or container holds a slash.
    pub fn new(account: &str, container: &str, object: &str) -> Option<Self> {
        let valid = |part: &str| !part.is_empty() && !part.contains('/');
        (valid(account) && valid(container) && !object.is_empty()).then(|| Self {
            path: ["/", account, "/", container, "/", object].concat(),
            container_at: account.len() + 2,
            object_at: account.len() + container.len() + 3,
        })
    }

    pub fn parse(path: &str) -> Option<Self> {
        let (account, rest) = path.strip_prefix('/')?.split_once('/')?;
        let (container, object) = rest.split_once('/')?;
        Self::new(account, container, object)
    }

    pub fn as_str(&self) -> &str {
        &self.path
    }

    pub fn account(&self) -> &str {
        &self.path[1..self.container_at - 1]
    }

    pub fn container(&self) -> &str {
        &self.path[self.container_at..self.object_at - 1]
    }

    pub fn object(&self) -> &str {
        &self.path[self.object_at..]
    }

    pub fn hash(&self, salt: &HashSalt) -> NameHash {
        salt.hash(&[&self.path[1..]])
    }
}

/// The last three hex digits of a name's hash: the unit that replicas compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Suffix(u16);

impl Suffix {
    pub fn new(value: u16) -> Option<Self> {
        (value <= 0xfff).then_some(Self(value))
    }

    pub fn parse(text: impl AsRef<[u8]>) -> Option<Self> {
        let digits: &[u8; 3] = text.as_ref().try_into().ok()?;
        digits.iter().try_fold(Self(0), |Self(value), &digit| {
            let nibble = b"0123456789abcdef".iter().position(|&known| known == digit)?;
            Some(Self(value << 4 | nibble as u16))
        })
    }

    pub fn value(self) -> u16 {
        self.0
    }
}

impl fmt::Display for Suffix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03x}", self.0)
    }
}

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name(pub u32);

        impl FromStr for $name {
            type Err = std::num::ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.parse().map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// One slice of a ring's hash space.
    Partition
}

number! {
    /// The number of a storage policy in `swift.conf`.
    PolicyIndex
}

impl PolicyIndex {
    /// Swift's name for a per-policy directory or ring: `base` for policy 0, else `base-N`.
    pub fn qualify(self, base: &str) -> String {
        if self.0 == 0 { base.to_owned() } else { format!("{base}-{self}") }
    }
}

/// The name of a directory directly under `devices`. It can't lead anywhere else.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceName(String);

impl DeviceName {
    pub fn new(name: &str) -> Option<Self> {
        let unreserved = |byte: u8| byte.is_ascii_alphanumeric() || b"_.-~".contains(&byte);
        let valid = name.len() <= 255 && !matches!(name, "" | "." | "..");
        (valid && name.bytes().all(unreserved)).then(|| Self(name.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl std::borrow::Borrow<str> for DeviceName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for DeviceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hash_is_salted_on_both_sides() {
        let salt = HashSalt { prefix: b"pre".into(), suffix: b"post".into() };
        let name = ObjectName::parse("/a/c/o/p").unwrap();
        assert_eq!((name.account(), name.container(), name.object()), ("a", "c", "o/p"));
        assert_eq!(name.hash(&salt).0, Digest::of("pre/a/c/o/ppost"));
        assert_eq!(name.hash(&salt), salt.hash(&["a", "c", "o/p"]));
    }

    #[test]
    fn partition_and_suffix_come_from_opposite_ends() {
        let hash = NameHash::from_hex("f1234567000000000000000000001abc").unwrap();
        assert_eq!([0, 4, 32].map(|power| hash.partition(power).0), [0, 15, 0xf123_4567]);
        assert_eq!(Some(hash.suffix()), Suffix::parse("abc"));
        assert_eq!([Suffix::parse("ABC"), Suffix::parse("+ab"), Suffix::parse("abcd")], [None; 3]);
    }

    #[test]
    fn a_device_name_stays_under_devices() {
        assert!(DeviceName::new("nvme0n1-a_b.c").is_some());
        for name in ["", ".", "..", "a/b", "a\0", "a b", "é"] {
            assert_eq!(DeviceName::new(name), None, "{name:?}");
        }
    }
}
