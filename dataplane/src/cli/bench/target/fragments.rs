//! Fragment archives for one object server, uploaded in two phases as the proxy does it.
//!
//! Every object of a size has the same content, and all its whole segments are alike. So the coding
//! is done once, before the measurement, and a scrub finds real fragments.

use std::collections::BTreeMap;
use std::iter::repeat_n;

use anyhow::ensure;
use bytes::Bytes;
use spinetail_client::Pool;
use spinetail_ec::{Codec, Layout};
use spinetail_protocol::footer::{self, BOUNDARY, OBJECT_LENGTH, WANTS_COMMIT, WANTS_FOOTER};
use spinetail_protocol::http::Method;
use spinetail_protocol::{Headers, Status, header};
use spinetail_ring::Coding;
use spinetail_runtime::Md5;
use spinetail_runtime::net::Connection;

use super::connection::{Expect, HttpSession};
use super::traits::CONTENT_TYPE;
use crate::cli::bench::catalog::Catalog;

const SEPARATOR: &str = "5c1f0e7b9a3d48e2b6f4a8c07d92e135";

pub(super) struct Fragments {
    codec: Codec,
    layout: Layout,
    /// Of a whole segment, by index.
    whole: Vec<Bytes>,
    by_size: BTreeMap<u64, Object>,
}

struct Object {
    /// Of its last, shorter segment, by index. Empty if it has none.
    tail: Vec<Bytes>,
    footer: Headers,
}

impl Fragments {
    pub(super) async fn new(coding: &Coding, catalog: &Catalog) -> anyhow::Result<Self> {
        let codec = Codec::new(&coding.ec_type, coding.data_fragments, coding.parity_fragments)?;
        let layout = Layout::new(&codec, coding.segment_bytes)?;
        let segment = Bytes::from(catalog.noise_at(0, layout.segment_size() as u64).concat());
        let encode = |segment: &Bytes| {
            let fragments = if segment.is_empty() { Vec::new() } else { codec.encode(segment)? };
            anyhow::Ok(fragments.iter().map(|fragment| fragment.to_vec().into()).collect())
        };
        let mut by_size = BTreeMap::new();
        for &size in catalog.sizes() {
            let count = size as usize / segment.len();
            let tail = segment.slice(..size as usize % segment.len());
            let mut md5 = Md5::default();
            for piece in repeat_n(&segment, count).chain([&tail]) {
                md5.update(piece.clone()).await;
            }
            let footer =
                footer::of_coded_object(md5.finish().await, size, &codec, layout.segment_size());
            by_size.insert(size, Object { tail: encode(&tail)?, footer });
        }
        Ok(Self { whole: encode(&segment)?, codec, layout, by_size })
    }

    /// What the primary at `position` holds of an object of that size.
    pub(super) fn archive(&self, size: u64, position: usize) -> Vec<Bytes> {
        let index = usize::from(self.codec.fragment_index(position));
        let whole = repeat_n(&self.whole[index], size as usize / self.layout.segment_size());
        whole.chain(self.by_size[&size].tail.get(index)).cloned().collect()
    }

    pub(super) fn upload_lines(&self, size: u64) -> String {
        format!(
            "Content-Type: {CONTENT_TYPE}\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue\r\n\
             {BOUNDARY}: {SEPARATOR}\r\n{WANTS_FOOTER}: yes\r\n{WANTS_COMMIT}: yes\r\n{OBJECT_LENGTH}: {}\r\n",
            self.layout.archive_size(size)
        )
    }

    /// Returns the archive's length.
    pub(super) async fn upload(
        &self,
        session: &mut HttpSession<'_>,
        head: Bytes,
        size: u64,
        position: usize,
    ) -> anyhow::Result<u64> {
        let mut connection = session.connection().await?;
        connection.send(&mut [head]).await?;
        await_continue(&mut connection).await?;
        let mut chunk = vec![footer::opening(SEPARATOR).into()];
        for fragment in self.archive(size, position) {
            chunk.push(fragment);
            connection.send_chunk(&std::mem::take(&mut chunk)).await?;
        }
        connection.send_chunk(&chunk).await?;
        let fields = self.by_size[&size].footer.clone();
        let fields =
            fields.with_display(header::EC_FRAG_INDEX, self.codec.fragment_index(position));
        connection.end_chunks_with(&footer::document(&fields, SEPARATOR, false)).await?;
        await_continue(&mut connection).await?;
        connection.end_chunks_with(&footer::commit(SEPARATOR)).await?;
        let reply = Pool::read_reply(&mut connection, Method::Put).await?;
        session.finish(connection, &reply, Expect::Anything).await?;
        Ok(self.layout.archive_size(size))
    }
}

async fn await_continue(connection: &mut Connection) -> anyhow::Result<()> {
    let status = connection.read_response().await?.status;
    ensure!(status == Status::CONTINUE, "the server answered {status}");
    Ok(())
}
