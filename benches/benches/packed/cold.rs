//! Whether cold reads of 4 KiB objects slow down as a device fills. One core reads each object at
//! most once, from a store that has just been opened. The small and the large store take turns.

use std::path::{Path, PathBuf};

use anyhow::Result;
use spinetail_benches::{Cpu, median};
use spinetail_runtime::{block_on, raise_file_limit};

use crate::store::{Store, evict_volumes, rate, scattered};

const OBJECT_BYTES: usize = 4096;
const READS: u64 = 200_000;
const ROUNDS: usize = 5;
/// A start replays the volumes since the last checkpoint.
const VOLUMES_PER_CHECKPOINT: u64 = 10;

struct FilledStore {
    dir: PathBuf,
    objects: u64,
}

impl FilledStore {
    /// Each of the `starts` begins a volume.
    fn new(dir: PathBuf, objects: u64, starts: u64) -> Result<Self> {
        block_on(async {
            for start in 0..starts {
                let store = Store::open(&dir, "packed", OBJECT_BYTES)?;
                let numbers = objects * start / starts..objects * (start + 1) / starts;
                rate(numbers, async |number| store.put(number).await).await?;
                if (starts - 1 - start).is_multiple_of(VOLUMES_PER_CHECKPOINT) {
                    store.compact().await?;
                }
            }
            anyhow::Ok(())
        })?;
        Ok(Self { dir, objects })
    }

    fn cold_gets_per_second(&self) -> Result<f64> {
        let store = Store::open(&self.dir, "packed", OBJECT_BYTES)?;
        evict_volumes(&self.dir)?;
        let first = fastrand::u64(..self.objects);
        let get = async |turn| store.get(scattered(turn, self.objects)).await;
        Cpu::Server.run(|| block_on(rate(first..first + READS, get)))
    }
}

fn compare(few: &FilledStore, many: &FilledStore) -> Result<()> {
    raise_file_limit();
    let round = |_| Ok([few.cold_gets_per_second()?, many.cold_gets_per_second()?]);
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    println!("\n| Objects | Volumes | Cold GET/s | Ratio |\n|--:|--:|--:|--:|");
    for (at, store) in [few, many].into_iter().enumerate() {
        let gets = median(rounds.iter().map(|rates| rates[at]).collect());
        let ratio = median(rounds.iter().map(|rates| rates[at] / rates[0]).collect());
        let volumes = evict_volumes(&store.dir)?;
        println!("| {} | {volumes} | {gets:.0} | {ratio:.2} |", store.objects);
    }
    Ok(())
}

pub(crate) fn among_many_objects(dir: &Path) -> Result<()> {
    let few = FilledStore::new(dir.join("few"), 200_000, 1)?;
    compare(&few, &FilledStore::new(dir.join("many"), 2_000_000, 1)?)
}

pub(crate) fn among_many_volumes(dir: &Path) -> Result<()> {
    // With fewer objects in each, compaction would join the volumes.
    const OBJECTS: u64 = 5000 * 64;
    let few = FilledStore::new(dir.join("few"), OBJECTS, 46)?;
    compare(&few, &FilledStore::new(dir.join("many"), OBJECTS, 5000)?)
}
