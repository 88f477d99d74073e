//! An object as a set of versions: which is live, which are garbage, what its metadata is, and what
//! it hashes to. These are Swift's rules, written once for both engines. No I/O.

mod metadata;
mod resolve;
mod sampled_name;
mod suffix_hash;
mod version;

pub use self::metadata::{Metadata, Object};
pub use self::resolve::{FragmentSelector, Preference, Resolution};
pub(crate) use self::resolve::{makes_object_unusable, replaces_all};
pub use self::sampled_name::SampledName;
pub use self::suffix_hash::{SuffixHash, SuffixHashes};
pub use self::version::{Kind, Scheme, Version};
