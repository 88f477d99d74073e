//! Writing a version's file, and its xattrs.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::span_sums::SpanSums;
use super::tree::Tree;
use super::xattr::write_metadata;
use crate::device::spool::Spool;
use crate::device::temp_file::TempFile;
use crate::engine::{ObjectKey, Upload};
use crate::error::{IoContext, StoreError};
use crate::object::{Metadata, Version};

pub(super) struct FsUpload {
    tree: Arc<Tree>,
    key: ObjectKey,
    spool: Spool,
    sums: SpanSums,
}

impl FsUpload {
    pub(super) fn new(tree: Arc<Tree>, key: ObjectKey, length: Option<u64>) -> Self {
        let spool = Spool::new(tree.device_io.clone(), tree.tmp_dir.clone(), length);
        Self { tree, key, spool, sums: SpanSums::default() }
    }
}

#[async_trait(?Send)]
impl Upload for FsUpload {
    async fn write(&mut self, piece: Bytes) -> Result<(), StoreError> {
        self.sums.add(self.spool.written(), &piece);
        self.spool.write(piece).await
    }

    async fn publish(
        self: Box<Self>,
        tail: Bytes,
        version: Version,
        metadata: Metadata,
    ) -> Result<(), StoreError> {
        let Self { tree, key, spool, mut sums } = *self;
        sums.add(spool.written(), &tail);
        let tmp_dir = tree.tmp_dir.clone();
        let write_xattrs = move |temp_file: TempFile| {
            write_metadata(&temp_file.file, &metadata).doing("set xattrs in", &tmp_dir)?;
            if version.kind.has_content() {
                sums.write(&temp_file.file).doing("set xattrs in", &tmp_dir)?;
            }
            Ok(temp_file)
        };
        let temp_file = spool.finish(tail, write_xattrs).await?;
        tree.publish(key, version, temp_file).await
    }
}
