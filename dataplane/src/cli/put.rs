//! `spinetail put`.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, ensure};
use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use spinetail_client::{Change, Client, Container};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{PolicyIndex, header};
use spinetail_runtime::{Workers, clock};

use crate::cli::common::args::name::{self, Name};
use crate::cli::common::args::{Cluster, find_policy};
use crate::cli::common::terminal::progress::transfer_bar;

const PIECE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
#[command(after_help = "The account and the container are created if they are missing.

Examples:
  spinetail put AUTH_test/photos/cat.jpg cat.jpg --meta Owner=me --delete-after 3600
  tar c notes | spinetail put AUTH_test/archive/notes.tar --policy coded")]
pub(crate) struct Args {
    /// What to store or create. With a FILE, the object's name defaults to the file's
    #[arg(value_name = name::ANY)]
    name: Name,
    /// The object's content; standard input if absent or -
    file: Option<PathBuf>,
    /// The storage policy for a new container. One that exists must have it
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// The object's content type; guessed from its name if absent
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// An item of user metadata; may be repeated
    #[arg(long, short, value_name = "KEY=VALUE", value_parser = metadata_item)]
    meta: Vec<(String, String)>,
    /// Have the object expire after this long
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..))]
    delete_after: Option<u64>,
    /// Have the object expire at this time, in seconds since 1970
    #[arg(long, value_name = "TIME", conflicts_with = "delete_after", value_parser = future_time)]
    delete_at: Option<u64>,
    #[command(flatten)]
    cluster: Cluster,
}

fn metadata_item(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    if key.contains([':', ' ']) || text.contains(char::is_control) {
        return Err("headers can't hold control characters, nor their names colons or spaces");
    }
    Ok((key.into(), value.into()))
}

fn future_time(text: &str) -> Result<u64, &'static str> {
    let secs = text.parse().map_err(|_| "give whole seconds since 1970, as `date +%s` does")?;
    if secs > clock::now().secs() { Ok(secs) } else { Err("that time has passed") }
}

impl Args {
    fn change(&self, tier: Tier) -> Change {
        let mut change = Change::default();
        let headers = &mut change.headers;
        let named = |key| format!("{}{key}", tier.user_meta_prefix());
        headers.extend(self.meta.iter().map(|(key, value)| (named(key), value)));
        if tier == Tier::Object {
            let guess = mime_guess::from_path(&self.name.object).first_raw();
            let content_type = self.content_type.as_deref().or(guess);
            headers.extend(content_type.map(|text| (header::CONTENT_TYPE, text)));
            headers.extend(self.delete_at.map(|at| (header::DELETE_AT, at.to_string())));
            headers.extend(self.delete_after.map(|secs| ("X-Delete-After", secs.to_string())));
        }
        change
    }

    /// Names the object after the file, if it has no name, and says what is to be put.
    fn complete_name(&mut self) -> anyhow::Result<Tier> {
        if let Some(file) = self.file.as_deref().filter(|_| self.name.object.is_empty()) {
            let stem = file.file_name().and_then(|name| name.to_str()).filter(|name| *name != "-");
            let stem = stem.filter(|_| !self.name.container.is_empty());
            let incomplete = || anyhow!("name the object in full, as ACCOUNT/CONTAINER/OBJECT");
            self.name.object = stem.ok_or_else(incomplete)?.into();
        }
        if !self.name.object.is_empty() {
            return Ok(Tier::Object);
        }
        ensure!(
            self.content_type.is_none() && self.delete_at.or(self.delete_after).is_none(),
            "only an object has a content type or expires; name one as ACCOUNT/CONTAINER/OBJECT"
        );
        if self.name.container.is_empty() {
            ensure!(self.policy.is_none(), "an account has no policy; name a container in it");
            return Ok(Tier::Account);
        }
        Ok(Tier::Container)
    }
}

pub(super) async fn run(mut args: Args) -> anyhow::Result<()> {
    let tier = args.complete_name()?;
    let client = args.cluster.client()?;
    let name = &args.name;
    let change = args.change(tier);
    let failed = |error| name.explain("store", &error);
    // Checked before anything is created.
    let checked = client.rings().conf().constraints.check_metadata(tier, &change.headers);
    checked.map_err(|refusal| anyhow!("can't store {name}: {}", refusal.reason))?;
    if tier == Tier::Account {
        client.account(&name.account).map_err(failed)?.put(change).await.map_err(failed)?;
    } else if tier == Tier::Container {
        let (container, _) = prepare_container(&client, &args).await?;
        if !change.headers.is_empty() {
            container.post(change).await.map_err(failed)?;
        }
    } else {
        let (file, length) = open(args.file.as_deref())?;
        let (container, policy) = prepare_container(&client, &args).await?;
        let bar = transfer_bar(length, !file.is_terminal());
        let body = pieces(file).inspect_ok(|piece| bar.inc(piece.len() as u64));
        let object = container.object(&name.object, policy).map_err(failed)?;
        object.put(change, length, body).await.map_err(failed)?;
    }
    Ok(())
}

async fn prepare_container(
    client: &Client,
    args: &Args,
) -> anyhow::Result<(Container, PolicyIndex)> {
    let policies = &client.rings().conf().policies;
    let name = args.name.listing();
    let wanted = args.policy.as_deref().map(|name| find_policy(policies, name)).transpose()?;
    let failed = |error| name.explain("open or create the container", &error);
    let container = client.container(&name.account, &name.container).map_err(failed)?;
    let policy = container.create_if_missing(wanted).await.map_err(failed)?;
    if wanted.is_some_and(|wanted| wanted != policy) {
        let actual = policies.get(policy).map_or(policy.to_string(), |policy| policy.name.clone());
        bail!(
            "{name} has the policy {actual}, for good; leave out --policy or use another container"
        );
    }
    Ok((container, policy))
}

/// The content, and its length if that is known.
fn open(path: Option<&Path>) -> anyhow::Result<(File, Option<u64>)> {
    let Some(path) = path.filter(|path| *path != Path::new("-")) else {
        return Ok((io::stdin().as_fd().try_clone_to_owned()?.into(), None));
    };
    let opened = File::open(path).and_then(|file| Ok((file.metadata()?, file)));
    let (metadata, file) = opened.map_err(|error| anyhow!("can't read {path:?}: {error}"))?;
    ensure!(!metadata.is_dir(), "{path:?} is a directory; store its files, or a tar archive of it");
    // Files in /proc claim to be empty.
    Ok((file, Some(metadata.len()).filter(|&length| metadata.is_file() && length > 0)))
}

/// Each piece is read while the one before it is being sent.
fn pieces(file: File) -> impl Stream<Item = io::Result<Bytes>> {
    let workers = Workers::new("input");
    let read = move |mut file: File| {
        workers.run(move || {
            let mut piece = vec![0; PIECE_BYTES];
            let count = file.read(&mut piece)?;
            piece.truncate(count);
            piece.shrink_to_fit();
            io::Result::Ok((Bytes::from(piece), file))
        })
    };
    stream::try_unfold((read(file), read), async |(pending, read)| {
        let (piece, file) = pending.await?;
        Ok((!piece.is_empty()).then(|| (piece, (read(file), read))))
    })
}
