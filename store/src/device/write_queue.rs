//! The writes that one upload has in flight on its core's ring.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use spinetail_runtime::{Buffer, Receiver, disk, oneshot, spawn};

const MAX_WRITES_IN_FLIGHT: usize = 4;
/// With a smaller share of the core's buffers free, an upload has one write in flight. The many
/// uploads that hold the others then keep the devices busy.
const SPARE_FOR_SEVERAL_WRITES: f32 = 0.25;

/// The outcomes of the writes, oldest first.
#[derive(Default)]
pub(crate) struct WriteQueue(VecDeque<Receiver<io::Result<()>>>);

impl WriteQueue {
    pub(crate) fn start(&mut self, file: &Arc<File>, offset: u64, piece: Bytes) {
        let write = disk::write(file, offset, piece);
        let (sender, outcome) = oneshot();
        // A task of its own frees the buffer as soon as it is written, however slow the client is.
        spawn(async move { drop(sender.send(write.await)) });
        self.0.push_back(outcome);
    }

    /// Waits until another write may start.
    pub(crate) async fn await_room(&mut self) -> io::Result<()> {
        let has_spare_buffers = Buffer::spare_share() > SPARE_FOR_SEVERAL_WRITES;
        self.await_all_but(if has_spare_buffers { MAX_WRITES_IN_FLIGHT - 1 } else { 0 }).await
    }

    pub(crate) async fn await_all(&mut self) -> io::Result<()> {
        self.await_all_but(0).await
    }

    /// Waits for every write, even after one has failed.
    pub(crate) async fn abandon(self) {
        join_all(self.0).await;
    }

    async fn await_all_but(&mut self, count: usize) -> io::Result<()> {
        while self.0.len() > count {
            let outcome = (&mut self.0[0]).await;
            self.0.pop_front();
            outcome.map_err(io::Error::other)??;
        }
        Ok(())
    }
}
