//! A check of the redo log, for the fuzz targets.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::fs::{MemfdFlags, memfd_create};
use spinetail_protocol::codec::Decoder;

use super::Log;
use super::log::{BLOCK, HEADER, MIN_CAPACITY};
use super::txn::logged_changes;
use crate::error::{Fault, Result};

const MAX_FRAMES: usize = 4;

/// The input is a frame's number, a place in it and bits to flip there; then counted payloads.
/// Replay must give every frame before the flip, and tell corruption from a torn tail.
pub fn redo_log(input: &[u8]) {
    let Some((&[frame, at, bits], rest)) = input.split_first_chunk() else { return };
    let mut rest = Decoder(rest);
    let fits_a_block = |payload: &&[u8]| HEADER + payload.len() as u64 <= BLOCK;
    let payloads = std::iter::from_fn(|| rest.counted().ok().filter(fits_a_block));
    let payloads: Vec<_> = payloads.take(MAX_FRAMES).collect();
    let Some(hit) = payloads.get(usize::from(frame)) else { return };
    let is_damaged = bits != 0 && u64::from(at) < HEADER + hit.len() as u64;
    let whole = if is_damaged { frame.into() } else { payloads.len() };

    let flip = (u64::from(frame) * BLOCK + u64::from(at), bits);
    let (replayed, tail) = replay_flipped(&payloads, flip).expect("the file is in memory");
    assert_eq!(replayed, payloads[..whole]);
    let is_corrupt = whole + 1 < payloads.len();
    assert_eq!(tail.err(), is_corrupt.then_some(Fault::DamagedLog(whole as u64 * BLOCK)));
    for payload in replayed {
        assert!(matches!(logged_changes(&payload, |_, _, _| Ok(())), Ok(()) | Err(Fault::Damaged)));
    }
}

fn replay_flipped(payloads: &[&[u8]], (at, bits): (u64, u8)) -> Result<(Vec<Vec<u8>>, Result<()>)> {
    let file = memfd_create("redo.log", MemfdFlags::CLOEXEC).map_err(std::io::Error::from)?;
    let file = File::from(file);
    file.set_len(MIN_CAPACITY)?;
    let mut log = Log::of(file.try_clone()?);
    let mut replayed = Vec::new();
    let mut byte = [0];
    log.replay(1, |_| Err(Fault::Damaged))?;
    payloads.iter().try_for_each(|payload| log.append(payload))?;
    file.read_exact_at(&mut byte, at)?;
    file.write_all_at(&[byte[0] ^ bits], at)?;
    let mut log = Log::of(file);
    log.replay(1, |payload| {
        replayed.push(payload.to_vec());
        Ok(())
    })?;
    Ok((replayed, log.check_tail()))
}
