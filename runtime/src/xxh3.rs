//! xxh3 for objects' content. `xxhash-rust` is quicker on the few bytes of a key or a record, but
//! it can't choose its vector instructions at run time.

#[inline(never)]
pub fn xxh3_of_block(block: &[u8], seed: u64) -> u64 {
    twox_hash::XxHash3_64::oneshot_with_seed(seed, block)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_crates_give_the_same_sums() {
        let bytes: Vec<_> = (0..16_384u32).map(|at| (at * at % 251) as u8).collect();
        for (length, seed) in (0..300).chain([1024, 1025, 4096, 16_384]).zip((0..3).cycle()) {
            let expected = xxhash_rust::xxh3::xxh3_64_with_seed(&bytes[..length], seed);
            assert_eq!(xxh3_of_block(&bytes[..length], seed), expected, "{length} bytes");
        }
    }
}
