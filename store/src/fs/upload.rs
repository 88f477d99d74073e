//! Writing a version's file, and its xattrs.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::span_sums::SpanSums;
use super::tree::Tree;
use super::xattr::write_metadata;
use crate::draft::TempFile;
use crate::error::IoContext;
use crate::spool::Spool;
use crate::{Metadata, ObjectKey, StoreError, Upload, Version};

pub(super) struct FsUpload {
    tree: Arc<Tree>,
    place: ObjectKey,
    spool: Spool,
    sums: SpanSums,
}

impl FsUpload {
    pub(super) fn new(tree: Arc<Tree>, place: ObjectKey, length: Option<u64>) -> Self {
        let spool = Spool::new(tree.disk.clone(), tree.tmp_dir.clone(), length);
        Self { tree, place, spool, sums: SpanSums::default() }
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
        let Self { tree, place, spool, mut sums } = *self;
        sums.add(spool.written(), &tail);
        let tmp_dir = tree.tmp_dir.clone();
        let label = move |draft: TempFile| {
            write_metadata(&draft.file, &metadata).doing("set xattrs in", &tmp_dir)?;
            if version.kind.has_content() {
                sums.write(&draft.file).doing("set xattrs in", &tmp_dir)?;
            }
            Ok(draft)
        };
        let draft = spool.finish(tail, label).await?;
        tree.publish(place, version, draft).await
    }
}
