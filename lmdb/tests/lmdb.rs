//! Files against a model: sound ones are never refused, and damaged ones never give a wrong answer.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use spinetail_lmdb::{Env, Error, Schema, Table, View, WriteTxn};
use tempfile::TempDir;

const SECTOR_BYTES: usize = 512;
const VERSION_KEY: &[u8] = b"version";
const TABLES: [Table; 2] = [Table(1), Table(2)];

const fn schema(newest_version: u64, tables: &'static [&'static str]) -> Schema {
    Schema {
        tables,
        version_key: VERSION_KEY,
        parse_version: |value| value.first().map(|&version| version.into()),
        newest_version,
        version_without_checksums: Some(&[1]),
        checksums_cover_table: true,
    }
}

static SCHEMA: Schema = schema(2, &["meta", "first", "second"]);

/// What the file should hold.
#[derive(Clone, Default)]
struct Model(BTreeMap<(Table, Vec<u8>), Vec<u8>>);

fn random_key(rng: &mut Rng) -> Vec<u8> {
    format!("{:04}{}", rng.u32(..1500), "k".repeat(40)).into_bytes()
}

fn random_value(rng: &mut Rng) -> Vec<u8> {
    let length = if rng.u32(..30) == 0 { rng.usize(1900..9000) } else { rng.usize(..150) };
    vec![rng.u8(..); length]
}

impl Model {
    /// Puts some keys, deletes others, and deletes a whole stretch now and then.
    fn change(&mut self, txn: &mut WriteTxn, rng: &mut Rng, changes: usize) -> Result<(), Error> {
        for _ in 0..changes {
            let place = (TABLES[rng.usize(..2)], random_key(rng));
            if rng.u32(..4) > 0 {
                let value = random_value(rng);
                txn.put(place.0, &place.1, &value)?;
                self.0.insert(place, value);
                continue;
            }
            let count = if rng.u32(..100) == 0 { 150 } else { 1 };
            let doomed = self.0.range(place..).take(count).map(|(place, _)| place.clone());
            for place in Vec::from_iter(doomed) {
                txn.delete(place.0, &place.1)?;
                self.0.remove(&place);
            }
        }
        Ok(())
    }

    fn check_range(&self, view: View, table: Table, low: &[u8], high: &[u8]) -> Result<(), Error> {
        let stored = self.0.range((table, low.to_vec())..(table, high.to_vec()));
        let mut expected = Vec::from_iter(stored.map(|((_, key), value)| (&key[..], &value[..])));
        let bounds = (Included(low), Excluded(high));
        assert!(view.range(table, bounds)?.collect::<Result<Vec<_>, _>>()? == expected);
        let to_last = expected.last().map(|&(last, _)| (Excluded(expected[0].0), Included(last)));
        let after_first = to_last.map(|bounds| view.range(table, bounds)).transpose()?;
        let after_first = after_first.into_iter().flatten().collect::<Result<Vec<_>, _>>()?;
        assert!(after_first == expected.get(1..).unwrap_or_default());
        expected.reverse();
        assert!(view.reverse_range(table, bounds)?.collect::<Result<Vec<_>, _>>()? == expected);
        Ok(())
    }

    fn check_some(&self, view: View, rng: &mut Rng) -> Result<(), Error> {
        let place = (TABLES[rng.usize(..2)], random_key(rng));
        if rng.u32(..8) > 0 {
            assert!(view.get(place.0, &place.1)? == self.0.get(&place).map(Vec::as_slice));
            return Ok(());
        }
        self.check_range(view, place.0, &place.1, &[&place.1[..2], b"~"].concat())
    }

    fn check_all(&self, view: View) -> Result<(), Error> {
        TABLES.into_iter().try_for_each(|table| self.check_range(view, table, b"0", b"~"))
    }
}

struct Rig {
    path: PathBuf,
    model: Model,
    _directory: TempDir,
}

impl Rig {
    fn empty() -> Self {
        let directory = TempDir::new().expect("a directory");
        Self {
            path: directory.path().join("file.mdb"),
            model: Model::default(),
            _directory: directory,
        }
    }

    /// Several commits leave older copies of most pages in the file.
    fn filled(rng: &mut Rng) -> Self {
        let mut rig = Self::empty();
        Env::create(&rig.path, &SCHEMA, &[(VERSION_KEY, &[2])]).expect("a file");
        let env = rig.open().expect("a sound file");
        for changes in [1500, 30, 30, 3, 3, 3].into_iter().take(rng.usize(4..=6)) {
            env.write(|txn| rig.model.change(txn, rng, changes)).expect("a commit");
        }
        rig
    }

    fn open(&self) -> Result<Env, Error> {
        Env::open(&self.path, &SCHEMA)
    }

    fn file(&self) -> File {
        File::options().write(true).open(&self.path).expect("the file")
    }
}

#[test]
fn a_sound_file_is_never_taken_for_damaged() {
    for seed in 0..6 {
        let rng = &mut Rng::with_seed(seed);
        let mut rig = Rig::filled(rng);
        for _ in 0..12 {
            let env = rig.open().unwrap();
            let mut txn = env.write_txn().unwrap();
            let before = rig.model.clone();
            for _ in 0..10 {
                let changes = rng.usize(..60);
                rig.model.change(&mut txn, rng, changes).unwrap();
                (0..20).try_for_each(|_| rig.model.check_some(txn.view(), rng)).unwrap();
            }
            rig.model.check_all(txn.view()).unwrap();
            env.read(|view| before.check_all(view)).unwrap();
            txn.commit().unwrap();
            env.read(|view| rig.model.check_all(view)).unwrap();
        }
    }
}

fn ends_before_its_last_page(path: &Path) -> bool {
    let bytes = fs::read(path).expect("the file");
    let number_at = |at: usize| u64::from_ne_bytes(*bytes[at..].first_chunk().expect("a header"));
    let page_bytes = number_at(40) as u32 as usize;
    let last_page = number_at(136).max(number_at(page_bytes + 136)) as usize;
    bytes.len() < (last_page + 1) * page_bytes
}

#[test]
fn a_file_that_ends_before_its_last_page_is_sound() {
    let rig = Rig::empty();
    Env::create(&rig.path, &SCHEMA, &[(VERSION_KEY, &[2])]).unwrap();
    let env = rig.open().unwrap();
    let rng = &mut Rng::with_seed(1);
    let ends_early_after_backlog = |length: u32| {
        let mut keys = Vec::from_iter((0..length).map(u32::to_be_bytes));
        env.write(|txn| keys.iter().try_for_each(|key| txn.put(TABLES[0], key, &[0; 900])))
            .unwrap();
        env.write(|txn| txn.put(TABLES[1], b"kept", b"value")).unwrap();
        rng.shuffle(&mut keys);
        env.write(|txn| keys.iter().try_for_each(|key| txn.delete(TABLES[0], key))).unwrap();
        ends_before_its_last_page(&rig.path)
    };
    assert!(
        (1..20).map(|round| 100 * round).any(ends_early_after_backlog),
        "LMDB wrote every page"
    );
    drop(env);
    for open in [Env::open, Env::open_read_only] {
        let is_kept = |view: View| Ok::<_, Error>(view.get(TABLES[1], b"kept")? == Some(b"value"));
        assert!(open(&rig.path, &SCHEMA).unwrap().read(is_kept).unwrap());
    }
}

/// Half of all damage goes where it does most harm: to headers, and to the branches' keys.
fn damage(file: &File, bytes: &[u8], rng: &mut Rng) {
    let is_leaf_or_overflow = |page: &usize| matches!(bytes[page * 4096 + 10], 2 | 4);
    let pages = 0..bytes.len() / 4096;
    let page = match rng.bool() {
        true => rng.choice(Vec::from_iter(pages.filter(|page| !is_leaf_or_overflow(page)))),
        false => rng.choice(pages),
    };
    let start = page.expect("a page") * 4096;
    let at = start + [rng.usize(..152), rng.usize(..4096), rng.usize(3800..4096)][rng.usize(..3)];
    let mut sector = [0; SECTOR_BYTES];
    let written = match rng.u32(..4) {
        0 | 1 => file.write_all_at(&[bytes[at] ^ (1 << rng.u32(..8))], at as u64),
        kind => {
            if kind == 2 {
                rng.fill(&mut sector);
            }
            file.write_all_at(&sector, (at / SECTOR_BYTES * SECTOR_BYTES) as u64)
        }
    };
    written.expect("a write");
}

/// Whether it met damage. A wrong answer panics.
fn exercise(env: &Env, mut model: Model, rng: &mut Rng) -> bool {
    let is_damage = |outcome: Result<(), Error>| match outcome {
        Ok(()) => false,
        Err(Error::Damaged(_)) => true,
        Err(other) => panic!("{other}"),
    };
    // Each look-up stands alone, so that one which happens to see the damage shields no other.
    let mut has_met = false;
    for _ in 0..60 {
        has_met |= is_damage(env.read(|view| model.check_some(view, rng)));
    }
    let mut changed = model.clone();
    match is_damage(env.write(|txn| changed.change(txn, rng, 10))) {
        true => has_met = true,
        false => model = changed,
    }
    has_met | is_damage(env.read(|view| model.check_all(view)))
}

#[test]
fn damage_is_an_error_and_never_a_wrong_answer() {
    let trials =
        std::env::var("SPINETAIL_DAMAGE_TRIALS").map_or(500, |count| count.parse().unwrap());
    let mut noticed = 0;
    for first_seed in (0..trials).step_by(50) {
        let rig = Rig::filled(&mut Rng::with_seed(first_seed));
        let sound = fs::read(&rig.path).unwrap();
        for seed in first_seed..first_seed + 50 {
            println!("seed {seed}");
            let rng = &mut Rng::with_seed(seed);
            fs::write(&rig.path, &sound).unwrap();
            // Damage comes to an open file too, whose pages have all passed before.
            let open = (seed % 2 == 0).then(|| rig.open().unwrap());
            open.iter().for_each(|env| env.read(|view| rig.model.check_all(view)).unwrap());
            damage(&rig.file(), &sound, rng);
            noticed += match open.map_or_else(|| rig.open(), Ok) {
                Ok(env) => u64::from(exercise(&env, rig.model.clone(), rng)),
                Err(error) => {
                    assert!(matches!(error, Error::Damaged(_)), "{error}");
                    1
                }
            };
        }
    }
    // The rest hit free pages, or the free space in a page.
    assert!((trials / 5..trials).contains(&noticed), "{noticed} of {trials} trials met damage");
}

#[test]
fn no_bit_of_a_header_brings_back_an_older_commit() {
    for seed in 0..4 {
        let mut rig = Rig::empty();
        let rng = &mut Rng::with_seed(seed);
        Env::create(&rig.path, &SCHEMA, &[(VERSION_KEY, &[2])]).unwrap();
        for _ in 0..4 + seed {
            rig.open().unwrap().write(|txn| rig.model.change(txn, rng, 10)).unwrap();
        }
        let sound = fs::read(&rig.path).unwrap();
        // The roots of both trees, the last page and the transaction's number.
        for at in [80, 128, 136, 144].into_iter().flat_map(|at| [at, 4096 + at]) {
            for bit in 0..8 {
                rig.file().write_all_at(&[sound[at] ^ (1 << bit)], at as u64).unwrap();
                let outcome = rig.open().and_then(|env| env.read(|view| rig.model.check_all(view)));
                assert!(matches!(outcome, Ok(()) | Err(Error::Damaged(_))), "{outcome:?}");
                rig.file().write_all_at(&sound[at..=at], at as u64).unwrap();
            }
        }
    }
}

#[test]
fn a_page_that_cannot_be_read_is_damage_even_after_its_value_was_lent() {
    let rig = Rig::filled(&mut Rng::with_seed(1));
    let env = rig.open().unwrap();
    let outcome = env.read(|view| {
        let (key, _) = view.range(TABLES[0], (Unbounded, Unbounded))?.next().expect("a row")?;
        // To touch what a file has lost raises the same signal as a failed read.
        rig.file().set_len(8192).unwrap();
        Ok(std::hint::black_box(key).to_vec())
    });
    assert!(matches!(outcome, Err(Error::Damaged(cause)) if cause.contains("can't be read")));
    assert!(matches!(env.write(|txn| txn.put(TABLES[0], b"k", b"")), Err(Error::Damaged(_))));
}

#[test]
fn a_bad_table_of_readers_costs_nothing() {
    let rig = Rig::filled(&mut Rng::with_seed(1));
    for length in [0, 100, 16 << 10, 40_000] {
        fs::write(rig.path.with_extension("mdb-lock"), vec![0xa5; length]).unwrap();
        rig.open().unwrap().read(|view| rig.model.check_all(view)).unwrap();
    }
}

#[test]
fn a_newer_version_is_refused_by_number_whatever_its_tables() {
    static NEWER: Schema = schema(3, &["meta", "other"]);
    let rig = Rig::empty();
    Env::create(&rig.path, &NEWER, &[(VERSION_KEY, &[3])]).unwrap();
    assert!(matches!(rig.open(), Err(Error::Newer(3))));
    assert!(matches!(Env::open_read_only(&rig.path, &SCHEMA), Err(Error::Newer(3))));
}

#[test]
fn a_marked_file_is_damaged_until_it_is_made_anew() {
    let rig = Rig::filled(&mut Rng::with_seed(1));
    spinetail_lmdb::mark_damaged(rig.path.clone());
    assert!(matches!(rig.open(), Err(Error::Damaged(_))));
    Env::create(&rig.path, &SCHEMA, &[]).unwrap();
    assert!(rig.open().is_ok() && !spinetail_lmdb::marked_damaged().contains(&rig.path));
}

#[test]
#[allow(unsafe_code)]
fn checksums_are_added_across_restarts_and_between_writes() {
    let mut rig = Rig::empty();
    let mut options = heed::EnvOpenOptions::new();
    // SAFETY: nothing else has the file.
    let old =
        unsafe { options.max_dbs(3).flags(heed::EnvFlags::NO_SUB_DIR).open(&rig.path) }.unwrap();
    let mut txn = old.write_txn().unwrap();
    let meta: heed::Database<heed::types::Bytes, heed::types::Bytes> =
        old.create_database(&mut txn, Some("meta")).unwrap();
    meta.put(&mut txn, VERSION_KEY, &[1]).unwrap();
    txn.commit().unwrap();
    drop(old);

    let rng = &mut Rng::with_seed(1);
    rig.open().unwrap().write(|txn| rig.model.change(txn, rng, 1000)).unwrap();
    let mut steps = 0;
    loop {
        let env = rig.open().unwrap();
        env.read(|view| rig.model.check_all(view)).unwrap();
        let mut txn = env.write_txn().unwrap();
        if txn.view().has_all_checksums() {
            break;
        }
        txn.add_checksums(15).unwrap();
        txn.put(Table(0), VERSION_KEY, &[2]).unwrap();
        let mut changed = rig.model.clone();
        changed.change(&mut txn, rng, 20).unwrap();
        changed.check_all(txn.view()).unwrap();
        // Now and then a step is lost, as in a crash.
        if rng.u32(..4) > 0 {
            txn.commit().unwrap();
            rig.model = changed;
        }
        steps += 1;
    }
    assert!(steps > 10, "{steps}");
}
