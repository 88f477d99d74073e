//! Example commands for the user to paste, which store, list, read and expire an object.
//!
//! Every indented line is POSIX shell, and a test runs them all.

use std::io;
use std::path::Path;

use super::proxy::Proxy;

/// With our own commands, which need no proxy.
pub(super) fn direct(swift_dir: &Path) -> io::Result<String> {
    let program = shell_word(&std::env::current_exe()?.to_string_lossy());
    let swift_dir = shell_word(&swift_dir.to_string_lossy());
    Ok(format!(
        r#"Paste these commands in another terminal; add --proxy to use Swift's clients.

Set up:
  spinetail() {{ {program} "$@"; }}
  dir={swift_dir}

Store an erasure-coded object, list it, describe it and read it:
  echo 'Hello, spinetail' | spinetail put --swift-dir "$dir" AUTH_test/notes/hello.txt --policy coded
  spinetail ls --swift-dir "$dir" AUTH_test/notes
  spinetail stat --swift-dir "$dir" AUTH_test/notes/hello.txt
  spinetail get --swift-dir "$dir" AUTH_test/notes/hello.txt

Let another expire. It leaves the listing at that second. Then delete the first:
  date | spinetail put --swift-dir "$dir" AUTH_test/notes/brief.txt --delete-after 2; sleep 2
  spinetail ls --swift-dir "$dir" AUTH_test/notes
  spinetail rm --swift-dir "$dir" AUTH_test/notes/hello.txt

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
For S3, the endpoint is http://{address}, the access key test:tester and the secret testing.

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
