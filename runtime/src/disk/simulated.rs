//! The disk calls that bypass the C library, where a simulation can't intercept them. Each goes to
//! the thread's [`World`] if it has one, and to the kernel otherwise.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use rustix::io::Errno;

use super::gather;
use super::real::{self, read_blocking};
use crate::space::Space;
use crate::world::{World, world};
use crate::{Buffer, oneshot};

fn run_in_world<T: 'static, F: FnOnce() -> T + 'static>(
    world: &dyn World,
    call: F,
) -> impl Future<Output = T> + use<T, F> {
    let (sender, receiver) = oneshot();
    world.run_blocking(Box::new(move || drop(sender.send(call()))));
    receiver.map(|outcome| outcome.expect("every job is run"))
}

pub async fn read(file: &Arc<File>, offset: u64, buffer: Buffer) -> io::Result<Buffer> {
    match world() {
        None => real::read(file, offset, buffer).await,
        Some(_) => read_once(file, offset, buffer).await,
    }
}

pub fn read_once(
    file: &Arc<File>,
    offset: u64,
    buffer: Buffer,
) -> impl Future<Output = io::Result<Buffer>> + use<> {
    let Some(world) = world() else { return real::read_once(file, offset, buffer).left_future() };
    let file = file.clone();
    run_in_world(world, move || read_blocking(&file, offset, buffer)).right_future()
}

pub fn write(
    file: &Arc<File>,
    offset: u64,
    bytes: Bytes,
) -> impl Future<Output = io::Result<()>> + use<> {
    let Some(world) = world() else { return real::write(file, offset, bytes).left_future() };
    let file = file.clone();
    run_in_world(world, move || file.write_all_at(&bytes, offset)).right_future()
}

pub async fn write_gathered(file: &Arc<File>, offset: u64, pieces: Vec<Bytes>) -> io::Result<()> {
    let Some(world) = world() else { return gather::write_gathered(file, offset, pieces).await };
    let file = file.clone();
    let write = move |offset: u64, piece: Bytes| {
        file.write_all_at(&piece, offset).map(|()| offset + piece.len() as u64)
    };
    run_in_world(world, move || pieces.into_iter().try_fold(offset, write).map(drop)).await
}

pub fn space(path: &Path) -> io::Result<Space> {
    world().map_or_else(|| real::space(path), |world| Ok(world.space()))
}

pub fn allocate(file: &File, range: Range<u64>) -> Result<(), Errno> {
    match world() {
        None => real::allocate(file, range),
        Some(world) => world.allocate(file, range),
    }
}

pub fn sync_file_system(file: &File) -> io::Result<()> {
    world().map_or_else(|| real::sync_file_system(file), World::sync_file_system)
}
