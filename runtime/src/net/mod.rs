//! HTTP connections, for servers and clients alike.

mod body;
mod connection;
mod listener;
mod resolve;
#[cfg(feature = "simulation")]
mod simulated_socket;
mod tls;

use std::io;

pub use connection::Connection;
pub use listener::{Listener, bind, reserve};
pub use resolve::resolve;
#[cfg(feature = "simulation")]
pub(crate) use simulated_socket::Socket;
use spinetail_protocol::{Refusal, Status};
pub use tls::Trust;

#[cfg(not(feature = "simulation"))]
use crate::uring::socket::Socket;

/// Why a message could not be read or sent. The connection is of no further use.
#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error("the peer went silent")]
    TimedOut,
    #[error("the peer closed the connection early")]
    Closed,
    #[error("the peer sent something invalid: {}", .0.reason)]
    Invalid(#[from] Refusal),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for NetError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::TimedOut => Self::TimedOut,
            io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => Self::Closed,
            _ => Self::Io(error),
        }
    }
}

/// What Swift answers when a request's body fails in this way.
impl From<NetError> for Refusal {
    fn from(error: NetError) -> Self {
        match error {
            NetError::TimedOut => Status::REQUEST_TIMEOUT.into(),
            NetError::Closed | NetError::Io(_) => Status::CLIENT_DISCONNECT.into(),
            NetError::Invalid(refusal) => refusal,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bytes::Bytes;
    use futures::future::join;
    use spinetail_protocol::http::{Framing, HeadLimits};

    use super::*;
    use crate::block_on;

    const LONG_TIMEOUT: Duration = Duration::from_secs(60);

    async fn pair() -> (Connection, Connection) {
        let socket = bind(([127, 0, 0, 1], 0).into(), 8, 1).unwrap().remove(0);
        let client = Connection::connect(socket.local_addr().unwrap(), LONG_TIMEOUT, LONG_TIMEOUT)
            .await
            .unwrap();
        (client, Listener::new(socket).unwrap().accept(LONG_TIMEOUT).await.unwrap().unwrap())
    }

    async fn body_of(wire: &'static [u8], framing: Framing) -> Result<Vec<u8>, u16> {
        let (mut client, mut server) = pair().await;
        client.send(&mut [Bytes::from_static(wire)]).await.unwrap();
        drop(client);
        server.begin_body(framing);
        server.read_body_to_end(10).await.map_err(|error| Refusal::from(error).status.0)
    }

    #[test]
    fn bodies_end_where_their_framing_says() {
        block_on(async {
            let chunked = |wire| body_of(wire, Framing::Chunked);
            assert_eq!(
                chunked(b"2;x\r\nab\r\n1\r\nc\r\n0\r\nTrailer: 1\r\n\r\nnext").await.unwrap(),
                b"abc"
            );
            assert_eq!(chunked(b"2\r\nab\r\n").await, Err(499));
            assert_eq!(chunked(b"2\r\nabc\r\n0\r\n\r\n").await, Err(499));
            assert_eq!(chunked(b"zz\r\n").await, Err(499));
            assert_eq!(chunked(b"b\r\n0123456789a\r\n0\r\n\r\n").await, Err(413));
            assert_eq!(body_of(b"abc", Framing::Length(2)).await.unwrap(), b"ab");
            assert_eq!(body_of(b"abc", Framing::Length(4)).await, Err(499));
            assert_eq!(body_of(b"abc", Framing::Unstated).await.unwrap(), b"abc");
        });
    }

    #[test]
    fn large_chunks_and_lines_arrive_whole() {
        let data: Bytes = (0..3_000_000u32).map(|at| (at % 251) as u8).collect();
        block_on(async {
            let (mut client, mut server) = pair().await;
            let send = async {
                client.send_chunk(&[Bytes::from_static(b"li")]).await.unwrap();
                client
                    .send_chunk(&[Bytes::from_static(b"ne\r\n"), data.slice(..100_000)])
                    .await
                    .unwrap();
                client.send_chunk(&[data.slice(100_000..)]).await.unwrap();
                client.send_last_chunk().await.unwrap();
            };
            let receive = async {
                server.begin_body(Framing::Chunked);
                assert_eq!(server.read_body_line(99).await.unwrap().unwrap(), b"line");
                server.read_body_to_end(usize::MAX).await.unwrap()
            };
            assert!(join(send, receive).await.1 == data);
        });
    }

    #[test]
    fn a_head_that_stalls_times_out() {
        block_on(async {
            let (mut client, mut server) = pair().await;
            client.send(&mut [Bytes::from_static(b"GET / HT")]).await.unwrap();
            server.set_timeout(Duration::from_millis(1));
            let stalled = server.read_request(&HeadLimits::REPLY, LONG_TIMEOUT).await;
            assert!(matches!(stalled, Err(NetError::TimedOut)));
        });
    }

    #[test]
    fn a_port_in_use_is_refused() {
        let first = bind(([127, 0, 0, 1], 0).into(), 8, 1).unwrap();
        assert_eq!(
            bind(first[0].local_addr().unwrap(), 8, 1).unwrap_err().kind(),
            io::ErrorKind::AddrInUse
        );
    }

    #[test]
    fn a_chunks_size_line_is_too_long_even_if_it_arrives_whole() {
        block_on(async {
            let (mut client, mut server) = pair().await;
            let wire = format!("0;{}\r\n\r\n", "x".repeat(9000));
            client.send(&mut [wire.into()]).await.unwrap();
            server.widen_input(64 << 10);
            server.begin_body(Framing::Chunked);
            assert!(matches!(server.read_body_to_end(10).await, Err(NetError::Invalid(_))));
        });
    }
}
