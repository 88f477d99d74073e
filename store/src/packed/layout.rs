//! Arranging payloads for one direct write. No I/O.
//!
//! Each payload is placed so that its content starts on a block, and the whole blocks of content
//! are written from the buffers that received them. What lies between is copied to one more buffer:
//! the last bytes of content, the sums, some zeros, and the next payload's metadata.

use bytes::Bytes;
use spinetail_runtime::Buffer;

use super::payload::Payload;
use crate::device::direct_io::Alignment;

pub(super) struct Layout {
    /// Each is aligned in memory, and is a whole number of blocks.
    pub(super) pieces: Vec<Bytes>,
    /// Where each payload starts.
    pub(super) offsets: Vec<u64>,
    pub(super) bytes: u64,
}

enum Part<'a> {
    Zeros(usize),
    Copied(&'a [u8]),
    InPlace(Bytes),
}

pub(super) fn lay_out(payloads: &[Payload], alignment: Alignment) -> Layout {
    let mut parts = Vec::new();
    let mut offsets = Vec::with_capacity(payloads.len());
    let mut end = 0;
    let mut bytes_in_place = 0;
    for payload in payloads {
        let metadata_bytes = payload.first().map_or(0, Bytes::len) as u64;
        let start = alignment.round_up(end + metadata_bytes) - metadata_bytes;
        parts.push(Part::Zeros((start - end) as usize));
        offsets.push(start);
        end = start;
        for piece in payload {
            let is_aligned = alignment.divides(end as usize)
                && piece.as_ptr().addr().is_multiple_of(Buffer::ALIGNMENT);
            let in_place = if is_aligned { alignment.round_down(piece.len() as u64) } else { 0 };
            if in_place > 0 {
                parts.push(Part::InPlace(piece.slice(..in_place as usize)));
            }
            parts.push(Part::Copied(&piece[in_place as usize..]));
            bytes_in_place += in_place;
            end += piece.len() as u64;
        }
    }
    let bytes = alignment.round_up(end);
    parts.push(Part::Zeros((bytes - end) as usize));
    Layout { pieces: join(parts, (bytes - bytes_in_place) as usize), offsets, bytes }
}

/// Makes one piece of each run of parts that are not in place.
fn join(parts: Vec<Part>, copied_bytes: usize) -> Vec<Bytes> {
    static ZEROS: [u8; Buffer::ALIGNMENT] = [0; _];
    let mut copies = Buffer::aligned(copied_bytes);
    let mut in_place = Vec::new();
    for part in parts {
        match part {
            Part::Zeros(mut count) => {
                while count > 0 {
                    let zeros = &ZEROS[..count.min(ZEROS.len())];
                    copies.extend_from_slice(zeros);
                    count -= zeros.len();
                }
            }
            Part::Copied(bytes) => copies.extend_from_slice(bytes),
            Part::InPlace(piece) => in_place.push((copies.len(), piece)),
        }
    }
    let copies = copies.freeze();
    let mut pieces = Vec::with_capacity(2 * in_place.len() + 1);
    let mut run_start = 0;
    for (run_end, piece) in in_place {
        pieces.extend([copies.slice(run_start..run_end), piece]);
        run_start = run_end;
    }
    pieces.push(copies.slice(run_start..));
    pieces.retain(|piece| !piece.is_empty());
    pieces
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn aligned(length: usize) -> Bytes {
        let mut buffer = Buffer::aligned(length);
        buffer.extend_from_slice(&Vec::from_iter((0..length).map(|at| (at % 251 + 1) as u8)));
        buffer.freeze()
    }

    #[test]
    fn whole_blocks_of_content_are_not_copied() {
        let content = [aligned(16_384), aligned(10_000)];
        let payload = [b"metadata"[..].into(), content[0].clone(), content[1].clone(), aligned(16)];
        let layout = lay_out(&[Payload::from_iter(payload)], Alignment::PAGE);
        let lengths = Vec::from_iter(layout.pieces.iter().map(Bytes::len));
        assert_eq!((layout.offsets, lengths), (vec![4088], vec![4096, 16_384, 8192, 4096]));
        assert_eq!([1, 2].map(|at| layout.pieces[at].as_ptr()), content.map(|it| it.as_ptr()));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]
        #[test]
        fn any_payloads_lie_at_their_offsets_in_aligned_pieces(
            lengths in vec(vec(prop_oneof![0..9000_usize, Just(4096), Just(8192)], 1..5), 1..4),
        ) {
            let payload = |lengths: &Vec<usize>| lengths.iter().copied().map(aligned).collect();
            let payloads: Vec<Payload> = lengths.iter().map(payload).collect();
            let layout = lay_out(&payloads, Alignment::PAGE);
            let mut expected = Vec::new();
            for (payload, offset) in payloads.iter().zip(layout.offsets) {
                prop_assert!(expected.len() <= offset as usize);
                expected.resize(offset as usize, 0);
                expected.extend(payload.concat());
            }
            expected.resize(layout.bytes as usize, 0);
            prop_assert!(layout.pieces.concat() == expected);
            for piece in layout.pieces {
                prop_assert_eq!((piece.as_ptr().addr() | piece.len()) % 4096, 0);
            }
        }
    }
}
