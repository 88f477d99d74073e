//! The records in the tables, and reading them. Nothing here waits for the writer.
//!
//! Numbers are LEB128, or big-endian where marked ⁸ (eight bytes) or ⁴. Strings have their length in
//! front, except at the end of a key. A timestamp is twice its 10 µs ticks, plus one if an offset
//! follows. A listing's number is never reused, and stands for one life of its name.
//!
//! | Table | Key | Value |
//! |---|---|---|
//! | 0 `meta` | `version`, `epoch`, `last listing number`; `last checked container` and `account` | number⁸; an address |
//! | | `migration checks from`, and during a migration `checksums end at` | A key of `addresses`; a table's number and its first key without a checksum |
//! | 1 `addresses` | `a` or `c`, partition⁴, name hash. For a retired instance `r`, the same, and its time | listing⁸ |
//! | 2 `listings` | listing⁸ | Flags, address, random replica id, names, instance, times, policy, last sequence, Swift's XOR hash and ours, how far misplaced rows are queued, totals by policy, what was last reported; if flagged, what was last announced to zones, its retirement, its answer to the last DELETE, its size class and its sharding |
//! | 3 `metadata` | listing⁸ | Name, value and timestamp of each item |
//! | 4 `rows` | listing, policy, name | Sequence, then the row |
//! | 5 `hidden_rows` | The same | Deleted and swept rows, out of the way of listings |
//! | 6 `feed` | listing, sequence⁸ | The key of the row whose current version this is |
//! | 7 `deadline_totals` | listing, policy, second⁸ | Totals of the rows that expire then |
//! | 8 `expiring_rows` | second⁸, listing⁸, sequence⁸ | |
//! | 9 `queued` | `r` (a report is due), `d` (an account is deleted), `n` (zones are to be told of a change) or `x` (a removed listing's rows are to be freed), second⁸, listing⁸ | |
//! | | `s` (a container has a sync target), zero⁸, listing⁸ | The target's MD5, a random number⁸, policy, the sequences shared, covered and retried, and the start and end of each stretch that failed |
//! | | `h` (a container is the sharder's concern), zero⁸, listing⁸; `l`, the logarithm⁸ of a container's objects, listing⁸ | |
//! | 10 `reclaimable_rows` | `a` or `c`, ticks⁸ of a hidden row's deletion or deadline, listing⁸, sequence⁸ | |
//! | 11 `sync_points` | listing⁸ | For up to 128 peers: id, sequence, second of the last change |
//! | 12 `shard_ranges` | listing⁸, name | Flags, timestamp, bounds, the time of the counts, objects, bytes, tombstones if known, the time of the state, state, epoch if any |
//!
//! | Row | Fields |
//! |---|---|
//! | Object | Flags, data timestamp, content-type and metadata timestamps if they differ, size, `swift_bytes` if any, ETag (16 bytes if an MD5), content type, deadline if any |
//! | Container (always keyed under policy 0) | Put and delete timestamps, objects, bytes, policy, when the counts arrived |
//!
//! A listing's sharding has flags, the replica's state, its epoch if any, its cursor and its place in
//! the feed; the own range's state, epoch and counts, if it has one; and sums over all ranges.

pub(crate) mod address;
pub(crate) mod deadlines;
pub(crate) mod feed;
pub(crate) mod listing;
pub(crate) mod metadata;
pub(crate) mod policy;
pub(crate) mod row;
pub(crate) mod scan;
pub(crate) mod shard_range;
pub(crate) mod sharding;
pub(crate) mod totals;
pub(crate) mod verify;
pub(crate) mod work_queue;
