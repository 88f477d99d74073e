//! The MIME body of an upload: the object, its footer and the commit.

use spinetail::server::mime::{Documents, read_commit};
use spinetail_protocol::{Digest, Headers, footer};
use spinetail_runtime::Buffer;
use spinetail_runtime::net::{Connection, NetError};

use crate::delivery::read_in_any_chunks;
use crate::http::check_distinct;

const OPENING: &[u8] = b"--edge\r\nX-Document: object body\r\n\r\n";
const DELIMITER: &[u8] = b"\r\n--edge";

pub(crate) fn check(input: &[u8]) {
    let _ = read_in_any_chunks(input, read_commit);
    let upload = read_in_any_chunks(input, async |connection| {
        upload(connection).await.map_err(|error| error.to_string())
    });
    if let Some(rest) = input.strip_prefix(OPENING) {
        let end = rest.windows(DELIMITER.len()).position(|window| window == DELIMITER);
        assert_eq!(upload.expect("it opens well").0, rest[..end.unwrap_or(rest.len())]);
    }
    // With its checksum right, the input gets to be read as a footer.
    let head = Headers::new().with_display("Content-Md5", Digest::of(input));
    footer::parse(&head, input).iter().for_each(check_distinct);
}

/// The object's bytes, and the footer's headers if there are any.
async fn upload(connection: &mut Connection) -> Result<(Vec<u8>, Option<Vec<u8>>), NetError> {
    let mut documents = Documents::open(connection, b"edge").await?;
    let mut object = Vec::new();
    let mut buffer = Buffer::exactly(61);
    while documents.read(&mut buffer).await? {
        if buffer.room() == 0 {
            object.extend_from_slice(&buffer);
            buffer.truncate(0);
        }
    }
    object.extend_from_slice(&buffer);
    let footer = documents.footer().await.ok().map(|footer| footer.wire().to_vec());
    documents.finish().await?;
    Ok((object, footer))
}
