//! LMDB's branch, leaf and overflow pages, read without trusting them.
//!
//! Numbers are in the host's byte order. A page starts with its number (8 bytes), 2 unused bytes,
//! its kind (2), and where its free space starts and ends (2 each). The offsets of its nodes follow
//! in the order of their keys, and the nodes fill the end of the page with no gap. A node has a
//! size (4), flags (2) and the key's length (2), then the key and the value. In a branch, size and
//! flags together are the child's page number.

use std::cmp::Ordering;

use crate::error::{Error, Result, require};

const _: () = assert!(size_of::<usize>() == 8, "LMDB lays out its pages for the host's word size");

pub(crate) const HEADER_BYTES: usize = 16;
const NODE_HEADER_BYTES: usize = 8;

/// The value is in overflow pages, and the node has the number of the first.
const OVERFLOW_NODE: u16 = 1;
/// The value is a table's record.
const TABLE_NODE: u16 = 2;

/// Zero beyond the end. A page that can't be read again turns to zeros while it is in use, so no
/// access relies on an earlier check.
fn array_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

#[inline]
pub(crate) fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_ne_bytes(array_at(bytes, at))
}

#[inline]
pub(crate) fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(array_at(bytes, at))
}

#[inline]
pub(crate) fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_ne_bytes(array_at(bytes, at))
}

/// The discriminants are LMDB's flags.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Branch = 1,
    Leaf = 2,
    Overflow = 4,
}

/// LMDB has two trees of its own beside our tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
    /// Lists of free pages, by the number of the transaction that freed them.
    FreeList,
    /// The records of the tables, by name.
    Directory,
    Values,
}

impl Contents {
    pub(crate) fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        if self == Self::FreeList { u64_at(a, 0).cmp(&u64_at(b, 0)) } else { a.cmp(b) }
    }
}

pub(crate) enum Value<'m> {
    Inline(&'m [u8]),
    Overflow { first_page: u64, bytes: usize },
}

#[derive(Clone, Copy)]
pub(crate) struct Page<'m> {
    pub bytes: &'m [u8],
    kind: Kind,
}

impl<'m> Page<'m> {
    pub(crate) fn new(bytes: &'m [u8], number: u64, kind: Kind) -> Result<Self> {
        let is_expected = u64_at(bytes, 0) == number && u16_at(bytes, 10) == kind as u16;
        require(is_expected, "a page has the wrong number or kind")?;
        Ok(Self { bytes, kind })
    }

    /// How many pages an overflow value takes, this first one included.
    pub(crate) fn overflow_pages(self) -> u64 {
        u32_at(self.bytes, 12).into()
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        usize::from(u16_at(self.bytes, 12)).saturating_sub(HEADER_BYTES) / 2
    }

    /// What lies before and after the page's free space.
    pub(crate) fn used_parts(self) -> [&'m [u8]; 2] {
        let head = self.bytes.get(..HEADER_BYTES.max(u16_at(self.bytes, 12).into()));
        let nodes = self.bytes.get(u16_at(self.bytes, 14).into()..);
        [head.unwrap_or(self.bytes), nodes.unwrap_or_default()]
    }

    pub(crate) fn used_bytes(self) -> usize {
        self.used_parts().iter().map(|part| part.len()).sum()
    }

    pub(crate) fn last(self) -> usize {
        self.len().saturating_sub(1)
    }

    /// A branch's first node has no key: it stands for all below the second.
    pub(crate) fn first_keyed(self) -> usize {
        usize::from(self.kind == Kind::Branch)
    }

    #[inline]
    fn node_offset(self, at: usize) -> usize {
        u16_at(self.bytes, HEADER_BYTES + 2 * at).into()
    }

    #[inline]
    fn node(self, at: usize) -> &'m [u8] {
        self.bytes.get(self.node_offset(at)..).unwrap_or_default()
    }

    pub(crate) fn key_offset(self, at: usize) -> usize {
        self.node_offset(at) + NODE_HEADER_BYTES
    }

    #[inline]
    pub(crate) fn key(self, at: usize) -> &'m [u8] {
        let node = self.node(at);
        node.get(NODE_HEADER_BYTES..value_offset(node)).unwrap_or_default()
    }

    pub(crate) fn child(self, at: usize) -> u64 {
        let node = self.node(at);
        u64::from(u32_at(node, 0)) | u64::from(u16_at(node, 4)) << 32
    }

    #[inline]
    pub(crate) fn value(self, at: usize) -> Value<'m> {
        let node = self.node(at);
        let start = value_offset(node);
        let bytes = u32_at(node, 0) as usize;
        if u16_at(node, 4) == OVERFLOW_NODE {
            Value::Overflow { first_page: u64_at(node, start), bytes }
        } else {
            Value::Inline(node.get(start..start + bytes).unwrap_or_default())
        }
    }

    /// The first node whose key `is_before` refuses, or the number of nodes if there is none.
    pub(crate) fn partition_point(self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let mut low = self.first_keyed();
        let mut high = self.len();
        while low < high {
            let middle = low.midpoint(high);
            if is_before(self.key(middle)) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// Nodes must be in order and fill their space exactly, so none can be lost unnoticed.
    pub(crate) fn verify_nodes(self, contents: Contents) -> Result<()> {
        let free_start = usize::from(u16_at(self.bytes, 12));
        let free_end = usize::from(u16_at(self.bytes, 14));
        let has_sound_header =
            self.len() > 0 && free_start.is_multiple_of(2) && free_start <= free_end;
        require(has_sound_header, "a page has a wrong header")?;
        let mut filled = 0;
        for at in 0..self.len() {
            let start = self.node_offset(at);
            let bytes = self.node_bytes(at, contents)?;
            let is_inside = start >= free_end && start + bytes <= self.bytes.len();
            require(is_inside && start.is_multiple_of(2), "a node lies outside its page")?;
            filled += bytes;
        }
        require(free_end + filled == self.bytes.len(), "a page has lost a node")?;
        let follows = |at: usize| contents.compare(self.key(at - 1), self.key(at)).is_lt();
        require((self.first_keyed() + 1..self.len()).all(follows), "keys are out of order")
    }

    fn node_bytes(self, at: usize, contents: Contents) -> Result<usize> {
        let node = self.node(at);
        let value_bytes = match (u16_at(node, 4), contents) {
            _ if self.kind == Kind::Branch => 0,
            (TABLE_NODE, Contents::Directory) | (0, Contents::FreeList | Contents::Values) => {
                u32_at(node, 0) as usize
            }
            (OVERFLOW_NODE, Contents::FreeList | Contents::Values) => size_of::<u64>(),
            _ => return Err(Error::Damaged("a node has wrong flags")),
        };
        Ok((value_offset(node) + value_bytes).next_multiple_of(2))
    }
}

#[inline]
fn value_offset(node: &[u8]) -> usize {
    NODE_HEADER_BYTES + usize::from(u16_at(node, 6))
}
