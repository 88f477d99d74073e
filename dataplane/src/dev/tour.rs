//! Requests to paste, which store, list, read and expire an object.
//!
//! Every indented line is POSIX shell, and a test runs them all.

use spinetail_protocol::{Endpoint, Partition, PolicyIndex};
use spinetail_ring::{RingError, RingId, Rings};

use super::proxy::Proxy;

/// The first replica of a name.
struct Replica {
    server: Endpoint,
    device: String,
    partition: Partition,
    url: String,
}

impl Replica {
    fn find(rings: &Rings, ring: RingId, names: &[&str]) -> Result<Self, RingError> {
        let ring = rings.ring(ring)?;
        let partition = ring.partition(&rings.conf().salt.hash(names));
        let primary = ring.primaries(partition)[0];
        let (server, device) = (primary.address.clone(), primary.name.clone());
        let url = format!("http://{server}/{device}/{partition}/{}", names.join("/"));
        Ok(Self { server, device, partition, url })
    }
}

/// In the backend protocol, as the proxy would send them.
pub(super) fn direct(rings: &Rings) -> Result<String, RingError> {
    let names = ["AUTH_test", "notes", "hello.txt"];
    let account = Replica::find(rings, RingId::Account, &names[..1])?.url;
    let Replica { server, device, partition, url: container } =
        Replica::find(rings, RingId::Container, &names[..2])?;
    let object = Replica::find(rings, RingId::Object(PolicyIndex(0)), &names)?.url;
    Ok(format!(
        r#"These requests speak to the storage servers as Swift's proxy does; add --proxy to use clients.
Paste them in another terminal.

Set up:
  container={container}
  object={object}
  send() {{ curl -sS -w '%{{http_code}}\n' -o /dev/null -H "X-Timestamp: $(date +%s.%N)" \
    -H 'X-Container-Host: {server}' -H 'X-Container-Device: {device}' \
    -H 'X-Container-Partition: {partition}' "$@"; }}
  send -X PUT {account}
  send -X PUT $container

Store an object, list it and read it:
  echo 'Hello, spinetail' | send -T - -H 'Content-Type: text/plain' $object
  curl -sS $container
  curl -sS $object

Let it expire. It leaves the listing, and reads as 404:
  send -X POST -H "X-Delete-At: $(($(date +%s) + 3))" $object; sleep 3
  curl -sS "$container?format=json"; echo
  send $object

"#
    ))
}

pub(super) fn through_proxy(proxy: &Proxy) -> String {
    let address = proxy.address;
    let swift =
        proxy.client.as_ref().map_or("swift".into(), |path| shell_word(&path.to_string_lossy()));
    format!(
        r#"Its policies are `replicated`, `coded`, `packed` and `coded-packed`.
Paste these requests in another terminal.

Sign in:
  export ST_AUTH=http://{address}/auth/v1.0 ST_USER=test:tester ST_KEY=testing
  token=$(curl -sSi -H "X-Auth-User: $ST_USER" -H "X-Auth-Key: $ST_KEY" $ST_AUTH |
    tr -d '\r' | sed -n 's/^X-Auth-Token: //ip')
  api() {{ curl -sS -H "X-Auth-Token: $token" "$@"; }}
  container=http://{address}/v1/AUTH_test/archive

Store an erasure-coded object, list it and read it:
  api -X PUT -H 'X-Storage-Policy: coded' -w '%{{http_code}}\n' -o /dev/null $container
  echo 'Hello, spinetail' | api -T - -w '%{{http_code}}\n' $container/hello.txt
  api $container
  api $container/hello.txt

Let it expire. It leaves the listing, and reads as 404:
  api -X POST -H 'X-Delete-After: 2' -w '%{{http_code}}\n' -o /dev/null $container/hello.txt; sleep 2
  api "$container?format=json"; echo
  api -w '%{{http_code}}\n' -o /dev/null $container/hello.txt

Clients sign in with the same variables: try `{swift} stat` or `rclone --swift-env-auth lsd :swift:`.

"#
    )
}

fn shell_word(text: &str) -> String {
    if text.chars().all(|plain| plain.is_ascii_alphanumeric() || "/._-".contains(plain)) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
