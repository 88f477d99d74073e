//! Writing an upload to a temporary file. Content goes to the device by direct I/O as it arrives,
//! from the buffers that received it.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use spinetail_runtime::spawn;

use super::direct_io::{self, Alignment};
use super::files::allocate_if_supported;
use super::io::DeviceHandle;
use super::temp_file::TempFile;
use super::write_queue::WriteQueue;
use crate::error::{IoContext, StoreError};

pub(crate) struct Spool {
    device: DeviceHandle,
    tmp_dir: Arc<Path>,
    length: Option<u64>,
    /// Created for the first write on the ring. Without one, [`LastWrite`] creates the file.
    temp_file: Option<TempFile>,
    /// Set for as long as the temporary file is written by direct I/O.
    direct: Option<Alignment>,
    written: u64,
    writes: WriteQueue,
}

/// The end of an upload, which goes through the page cache: less than a sector, or all of a small
/// object.
pub(crate) struct LastWrite {
    tmp_dir: Arc<Path>,
    temp_file: Option<TempFile>,
    is_direct: bool,
    offset: u64,
    bytes: Bytes,
}

impl Spool {
    pub(crate) fn new(device: DeviceHandle, tmp_dir: Arc<Path>, length: Option<u64>) -> Self {
        Self {
            device,
            tmp_dir,
            length,
            temp_file: None,
            direct: None,
            written: 0,
            writes: WriteQueue::default(),
        }
    }

    /// The offset of the next piece.
    pub(crate) fn written(&self) -> u64 {
        self.written
    }

    /// An upload of a stated length has claimed its space already.
    async fn claim_space(&self, piece: &[u8]) -> Result<(), StoreError> {
        match self.length {
            Some(_) => Ok(()),
            None => self.device.io().claim_space(piece.len() as u64).await,
        }
    }

    /// Creates the file for direct I/O, unless that is done.
    async fn create(&mut self, length: Option<u64>) -> Result<(), StoreError> {
        if self.temp_file.is_none() {
            let device_io = self.device.io();
            let allocation = length.filter(|_| device_io.settings.fallocate);
            let tmp_dir = self.tmp_dir.clone();
            let create = move || create_for_streaming(&tmp_dir, allocation);
            let temp_file = device_io.workers.run(create).await?;
            self.direct = direct_io::enable(&temp_file.file);
            self.temp_file = Some(temp_file);
        }
        Ok(())
    }

    fn start_write(&mut self, piece: Bytes) {
        let temp_file = self.temp_file.as_ref().expect("created before the first write");
        let offset = self.written;
        self.written += piece.len() as u64;
        self.writes.start(&temp_file.file, offset, piece);
    }

    pub(crate) async fn write(&mut self, piece: Bytes) -> Result<(), StoreError> {
        self.claim_space(&piece).await?;
        self.create(self.length).await?;
        self.writes.await_room().await.doing("write in", &self.tmp_dir)?;
        // When buffers are short, a piece may not fill whole sectors. All later ones are then
        // unaligned.
        if self.direct.is_some_and(|alignment| alignment.direct_bytes(&piece) < piece.len()) {
            self.writes.await_all().await.doing("write in", &self.tmp_dir)?;
            self.direct = None;
            let temp_file = self.temp_file.as_ref().expect("created above");
            direct_io::disable(&temp_file.file).doing("write in", &self.tmp_dir)?;
        }
        self.start_write(piece);
        Ok(())
    }

    /// Has `content`, which is the whole upload, written by direct I/O too when it is passed to
    /// [`Self::end`].
    pub(crate) async fn bypass_cache(&mut self, content: &[u8]) -> Result<(), StoreError> {
        self.create(Some(content.len() as u64)).await
    }

    /// Adds `tail`, and waits for every write on the ring.
    pub(crate) async fn end(mut self, mut tail: Bytes) -> Result<LastWrite, StoreError> {
        self.claim_space(&tail).await?;
        let direct_bytes = self.direct.map_or(0, |alignment| alignment.direct_bytes(&tail));
        if direct_bytes > 0 {
            self.start_write(tail.split_to(direct_bytes));
        }
        self.writes.await_all().await.doing("write in", &self.tmp_dir)?;
        Ok(LastWrite {
            tmp_dir: self.tmp_dir.clone(),
            temp_file: self.temp_file.take(),
            is_direct: self.direct.is_some(),
            offset: self.written,
            // An empty slice would keep its buffer.
            bytes: if tail.is_empty() { Bytes::new() } else { tail },
        })
    }

    /// Adds `tail`, and calls `finalize` with the whole file on one of the device's threads.
    pub(crate) async fn finish<T: Send + 'static>(
        self,
        tail: Bytes,
        finalize: impl FnOnce(TempFile) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let device = self.device.clone();
        let last_write = self.end(tail).await?;
        device.io().workers.run(move || finalize(last_write.complete()?)).await
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if let Some(abandoned) = self.temp_file.take() {
            let writes = std::mem::take(&mut self.writes);
            let device = self.device.clone();
            // Closing it frees its blocks, which can take a while, and the writes hold it open.
            spawn(async move {
                writes.abandon().await;
                device.io().workers.start(|| drop(abandoned));
            });
        }
    }
}

impl LastWrite {
    /// Returns the whole file. This blocks.
    pub(crate) fn complete(self) -> Result<TempFile, StoreError> {
        let temp_file = self.temp_file.map_or_else(|| TempFile::create(&self.tmp_dir), Ok)?;
        if self.is_direct {
            direct_io::disable(&temp_file.file).doing("write in", &self.tmp_dir)?;
        }
        temp_file.file.write_all_at(&self.bytes, self.offset).doing("write in", &self.tmp_dir)?;
        Ok(temp_file)
    }
}

fn create_for_streaming(
    tmp_dir: &Arc<Path>,
    allocation: Option<u64>,
) -> Result<TempFile, StoreError> {
    let temp_file = TempFile::create(tmp_dir)?;
    if let Some(length) = allocation {
        // With its size set, no write extends the file, so none needs a kernel thread.
        allocate_if_supported(&temp_file.file, 0..length).doing("allocate in", tmp_dir)?;
    }
    Ok(temp_file)
}
