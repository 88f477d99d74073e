//! Writing a version's file, and its xattrs.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::span_sums::SpanSums;
use super::tree::Tree;
use super::xattr::write_metadata;
use crate::device::recent_objects::CountedUpload;
use crate::device::spool::Spool;
use crate::engine::{ObjectKey, Upload};
use crate::error::{IoContext, StoreError};
use crate::object::{Metadata, Version};

pub(super) struct FsUpload {
    tree: Arc<Tree>,
    key: ObjectKey,
    spool: Spool,
    sums: SpanSums,
    counted: CountedUpload,
}

impl FsUpload {
    pub(super) fn new(tree: Arc<Tree>, key: ObjectKey, length: Option<u64>) -> Self {
        let spool = Spool::new(tree.clone(), tree.tmp_dir.clone(), length);
        Self { tree, key, spool, sums: SpanSums::default(), counted: CountedUpload::begin() }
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
        let Self { tree, key, mut spool, mut sums, counted: _counted } = *self;
        sums.add(spool.written(), &tail);
        let recent = &tree.device_io.recent_reads;
        if spool.written() == 0 && recent.writes_directly(key.hash, tail.len() as u64) {
            spool.bypass_cache(&tail).await?;
        }
        let last_write = spool.end(tail).await?;
        let complete = move |tree: &Tree| {
            let temp_file = last_write.complete()?;
            write_metadata(&temp_file.file, &metadata).doing("set xattrs in", &tree.tmp_dir)?;
            if version.kind.has_content() {
                sums.write(&temp_file.file).doing("set xattrs in", &tree.tmp_dir)?;
            }
            Ok(temp_file)
        };
        tree.publish(key, version, complete).await
    }
}
