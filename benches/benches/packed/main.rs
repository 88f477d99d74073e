//! The engines, driven from the cores without a network.
//!
//! | Part | Measures |
//! |---|---|
//! | `growth` | Rates, memory and the index at 200,000 and 2 million objects, and a restart |
//! | `overwrite` | Disk use after compaction |
//! | `objects`, `volumes` | Cold reads among few and many objects, or volumes |
//! | `cores` | Reads and writes on one core and on two |

mod cold;
mod cores;
mod growth;
mod store;

use spinetail_benches::scratch_dir;
use spinetail_runtime::block_on;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> anyhow::Result<()> {
    let args: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    // Two of the parts run this program again.
    match &args[..] {
        [mode, dir] if mode == "fill" => return block_on(growth::fill(dir.as_ref())),
        [mode, load, dir] if mode == "load" => return cores::run_load(load.parse()?, dir.as_ref()),
        _ => {}
    }
    let is_wanted = |part: &str| args.is_empty() || args.iter().any(|arg| arg == part);
    if is_wanted("growth") {
        growth::growth(scratch_dir()?.path())?;
    }
    if is_wanted("overwrite") {
        block_on(growth::overwrite(scratch_dir()?.path()))?;
    }
    if is_wanted("objects") {
        cold::among_many_objects(scratch_dir()?.path())?;
    }
    if is_wanted("volumes") {
        cold::among_many_volumes(scratch_dir()?.path())?;
    }
    if is_wanted("cores") {
        cores::compare()?;
    }
    Ok(())
}
