//! One write from many buffers, on the core's ring.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use io_uring::opcode;
use io_uring::types::Fd;

use crate::uring::Op;

/// The most pieces that the kernel takes in one write.
const MAX_VECTORS: usize = 1024;

/// Writes all of `pieces`, end to end from `offset` on, without copying them.
pub async fn write_gathered(
    file: &Arc<File>,
    mut offset: u64,
    mut pieces: Vec<Bytes>,
) -> io::Result<()> {
    pieces.retain(|piece| !piece.is_empty());
    while !pieces.is_empty() {
        let vector = |piece: &Bytes| libc::iovec {
            iov_base: piece.as_ptr().cast_mut().cast(),
            iov_len: piece.len(),
        };
        let vectors: Vec<_> = pieces.iter().take(MAX_VECTORS).map(vector).collect();
        let entry =
            opcode::Writev::new(Fd(file.as_raw_fd()), vectors.as_ptr(), vectors.len() as u32);
        let kept = (file.clone(), vectors, pieces);
        // SAFETY: the operation keeps the file, the vectors and the pieces that they point to.
        // None of their storage moves with them.
        let write = unsafe { Op::start(entry.offset(offset).build(), kept, None) };
        let (count, kept) = write.finish().await;
        (_, _, pieces) = kept;
        match count? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            count => {
                offset += count as u64;
                remove_written(&mut pieces, count);
            }
        }
    }
    Ok(())
}

fn remove_written(pieces: &mut Vec<Bytes>, mut written: usize) {
    pieces.retain_mut(|piece| {
        let count = written.min(piece.len());
        piece.advance(count);
        written -= count;
        !piece.is_empty()
    });
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn more_pieces_than_the_kernel_takes_at_once_are_written_in_order() {
        let file = Arc::new(tempfile::tempfile().unwrap());
        let pieces = Vec::from_iter((0..2500).map(|at| Bytes::from(vec![at as u8; at % 7])));
        crate::block_on(write_gathered(&file, 3, pieces.clone())).unwrap();
        let mut written = Vec::new();
        (&*file).read_to_end(&mut written).unwrap();
        assert!(written == [vec![0; 3], pieces.concat()].concat());
    }

    #[test]
    fn a_short_write_goes_on_in_the_middle_of_a_piece() {
        let mut pieces = ["ab", "cde", "f"].map(Bytes::from).to_vec();
        remove_written(&mut pieces, 3);
        assert_eq!(pieces, ["de", "f"]);
    }
}
