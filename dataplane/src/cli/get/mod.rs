//! `spinetail get`.

mod partial;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use futures::TryStreamExt;
use spinetail_client::{Error, Extent, Object, ObjectInfo};
use spinetail_runtime::Workers;

use self::partial::PartialFile;
use crate::cli::common::args::ReadOptions;
use crate::cli::common::args::name::Name;
use crate::cli::common::terminal::output;
use crate::cli::common::terminal::progress::transfer_bar;

/// Into a file, a read that proves damaged can start again from another replica.
const MAX_TRIES: usize = 3;
/// Headers by which the proxy would serve other bytes than those that are stored.
const INDIRECT_CONTENT_HEADERS: [(&str, &str); 4] = [
    ("X-Static-Large-Object", "a large object's manifest"),
    ("X-Object-Manifest", "a large object's manifest"),
    ("X-Object-Sysmeta-Symlink-Target", "a symlink"),
    ("X-Object-Sysmeta-Crypto-Body-Meta", "encrypted"),
];

#[derive(clap::Args)]
#[command(
    after_help = "A whole object is checked against its ETag. FILE appears only when it is complete.

Examples:
  spinetail get AUTH_test/photos/cat.jpg cat.jpg
  spinetail get AUTH_test/archive/notes.tar | tar t"
)]
pub(crate) struct Args {
    /// The object to read
    #[arg(value_name = "ACCOUNT/CONTAINER/OBJECT")]
    name: Name,
    /// Where to write it; standard output if absent or -
    file: Option<PathBuf>,
    /// Only these bytes, as in HTTP: 0-99, 100- or -100
    #[arg(long, value_name = "FIRST-LAST", allow_hyphen_values = true, value_parser = extent)]
    range: Option<Extent>,
    #[command(flatten)]
    reading: ReadOptions,
}

fn extent(text: &str) -> Result<Extent, &'static str> {
    let parse = || match text.split_once('-')? {
        ("", count) => Some(Extent::Last(count.parse().ok()?)),
        (first, "") => Some(Extent::Range(first.parse().ok()?..u64::MAX)),
        (first, last) => {
            let first: u64 = first.parse().ok()?;
            let last: u64 = last.parse().ok()?;
            (first <= last).then_some(Extent::Range(first..last.saturating_add(1)))
        }
    };
    parse().ok_or("write it as FIRST-LAST, FIRST- or -COUNT, counting bytes from 0")
}

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
enum Failure {
    Read(#[from] Error),
    Write(#[from] io::Error),
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let name = &args.name;
    ensure!(!name.object.is_empty(), "{name} names no object; `spinetail ls` shows what it holds");
    let (object, _) = name.find(&args.reading.client()?).await?;
    let extent = args.range.unwrap_or(Extent::Whole);
    let path = args.file.as_deref().filter(|path| *path != Path::new("-"));
    if let Some(path) = path.filter(|path| path.is_dir()) {
        return Err(anyhow!("{path:?} is a directory; name a file in it"));
    }
    let target = path.map_or("standard output".into(), |path| format!("{path:?}"));
    let info = save(&object, &extent, path).await.map_err(|failure| match failure {
        Failure::Read(error) => name.explain("read", &error),
        Failure::Write(error) => output::write_error(&target, &error),
    })?;
    if let Some((_, what)) =
        INDIRECT_CONTENT_HEADERS.iter().find(|(header, _)| info.metadata.contains(header))
    {
        let _ = writeln!(io::stderr(), "spinetail: {name} is {what}; the proxy serves its content");
    }
    Ok(())
}

async fn save(
    object: &Object,
    extent: &Extent,
    path: Option<&Path>,
) -> Result<ObjectInfo, Failure> {
    let path = match path {
        None => {
            return copy(object, extent, io::stdout().as_fd().try_clone_to_owned()?.into()).await;
        }
        // A device or a pipe must be written to, and not replaced.
        Some(path) if path.metadata().is_ok_and(|metadata| !metadata.is_file()) => {
            return copy(object, extent, File::options().write(true).open(path)?).await;
        }
        Some(path) => path,
    };
    let mut tries = 1;
    loop {
        let partial = PartialFile::create(path)?;
        match copy(object, extent, partial.writer()?).await {
            Err(Failure::Read(Error::Corrupt(_))) if tries < MAX_TRIES => tries += 1,
            Err(failure) => return Err(failure),
            Ok(info) => return Ok(partial.complete().map(|()| info)?),
        }
    }
}

/// Each piece is written while the one after it is being fetched.
async fn copy(object: &Object, extent: &Extent, file: File) -> Result<ObjectInfo, Failure> {
    let mut download = object.get(extent.clone()).await?;
    let range = download.range();
    let bar = transfer_bar(Some(range.end - range.start), !file.is_terminal());
    let workers = Workers::new("output");
    let file = Arc::new(file);
    let mut writing = None;
    loop {
        let piece = download.try_next().await;
        if let Some(written) = writing.take() {
            written.await?;
        }
        let Some(piece) = piece? else { return Ok(download.info().clone()) };
        bar.inc(piece.len() as u64);
        let file = file.clone();
        writing = Some(workers.run(move || (&*file).write_all(&piece)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_inclusive_as_in_http() {
        assert_eq!(extent("0-99"), Ok(Extent::Range(0..100)));
        assert_eq!(extent("5-"), Ok(Extent::Range(5..u64::MAX)));
        assert_eq!(extent("-7"), Ok(Extent::Last(7)));
        assert!(["9-1", "-", "5", "a-b"].into_iter().all(|text| extent(text).is_err()));
    }
}
