//! Stores an object, reads a part of it, lists it and deletes it.
//!
//! Start `spinetail dev`, and pass the directory that holds its rings:
//! `cargo run -p spinetail-client --example round_trip -- SWIFT_DIR`

use std::error::Error;
use std::path::PathBuf;

use spinetail_client::{Change, Client, Extent, ListOptions};

fn main() -> Result<(), Box<dyn Error>> {
    let swift_dir = std::env::args_os().nth(1).ok_or("usage: round_trip SWIFT_DIR")?;
    let client = Client::open(&PathBuf::from(swift_dir))?;
    Ok(spinetail_runtime::try_block_on(round_trip(&client))??)
}

async fn round_trip(client: &Client) -> Result<(), spinetail_client::Error> {
    let container = client.container("AUTH_test", "examples")?;
    let object = container.object("greeting", container.create_if_missing(None).await?)?;

    let change = Change::default().with("Content-Type", "text/plain").with("X-Delete-After", "60");
    let stored = object.put_bytes(change, "Hello, spinetail").await?;
    println!("stored {} at {}", stored.etag, stored.timestamp);
    for answer in stored.replies.answers() {
        println!("  {}/{}: {:?}", answer.server, answer.device, answer.status());
    }

    println!("it ends in {:?}", object.get(Extent::Last(9)).await?.bytes().await?);

    let mut listing = container.list(ListOptions::default())?;
    while let Some(page) = listing.next_page().await? {
        page.iter().for_each(|entry| println!("listed: {:?}", entry.name()));
    }

    object.delete(Change::default()).await?;
    Ok(())
}
