//! MD5 of 16 uploads on one core, beside one stream through the `md-5` crate.

use std::hint::black_box;
use std::time::Instant;

use ::md5::Digest;
use bytes::Bytes;
use futures::future::join_all;
use spinetail_benches::{Cpu, median};
use spinetail_runtime::{Buffer, Md5, try_block_on};

const STREAMS: usize = 16;
const PIECES: usize = 32;
const ROUNDS: usize = 9;

pub(crate) fn run() -> anyhow::Result<()> {
    let noise = |_| std::iter::repeat_with(|| fastrand::u8(..)).take(Buffer::LARGE).collect();
    let pieces: Vec<Bytes> = (0..STREAMS).map(noise).collect();
    let in_lanes = async |piece: &Bytes| {
        let mut md5 = Md5::default();
        for _ in 0..PIECES {
            md5.update(piece.clone()).await;
        }
        md5.finish().await
    };
    let rounds = async || {
        let mut scalar = Vec::new();
        let mut lanes = Vec::new();
        let rate =
            |since: Instant| (PIECES * Buffer::LARGE) as f64 / since.elapsed().as_secs_f64() / 1e9;
        for _ in 0..ROUNDS {
            let started = Instant::now();
            let mut md5 = ::md5::Md5::new();
            (0..PIECES).for_each(|_| md5.update(&pieces[0]));
            black_box(md5.finalize());
            scalar.push(rate(started));
            let started = Instant::now();
            black_box(join_all(pieces.iter().map(in_lanes)).await);
            lanes.push(STREAMS as f64 * rate(started));
        }
        (median(scalar), median(lanes))
    };
    let (scalar, lanes) = Cpu::Server.run(|| Ok(try_block_on(rounds())?))?;
    println!(
        "\nMD5: {scalar:.2} GB/s for one scalar stream, {lanes:.2} for {STREAMS}: {:.1} times",
        lanes / scalar
    );
    Ok(())
}
