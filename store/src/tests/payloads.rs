//! The packed engine's payloads that cores write apart from their labels.

use futures::future::join_all;
use memchr::memmem;
use spinetail_runtime::block_on;

use super::*;

const LENGTH: usize = 100_000;

fn copies_in(volume: &Path, object: u64) -> Vec<usize> {
    memmem::find_iter(&fs::read(volume).unwrap(), &content(object, LENGTH)).collect()
}

#[test]
fn large_content_is_written_once_and_starts_on_a_block() {
    let mut rig = Rig::packed();
    block_on(rig.put_each(0..8, 0, LENGTH));
    rig.close();
    let [volume] = &rig.files("volume")[..] else { panic!("they fit in one volume") };
    for object in 0..8 {
        let [offset] = copies_in(volume, object)[..] else { panic!("object {object}") };
        assert_eq!(offset % 4096, 0);
    }
    rig.reopen();
    block_on(rig.check_each(0..8, 0, LENGTH));
}

#[test]
fn small_batches_share_a_block() {
    let mut rig = Rig::packed();
    (0..100).for_each(|object| block_on(rig.put(object, 0, b"x")));
    rig.reopen();
    assert!(rig.files("volume")[0].metadata().unwrap().len() < 50_000);
}

#[test]
fn uploads_of_all_sizes_that_overtake_each_other_across_volumes_are_all_kept() {
    let mut rig = Rig::packed();
    let length = |object: usize| [250_000, 300, 70_000, 20_000, 131_072][object % 5];
    let put = async |object| rig.put(object, 0, &content(object as u64, length(object))).await;
    std::thread::scope(|scope| {
        for objects in [0..100, 100..200, 200..300] {
            scope.spawn(|| block_on(join_all(objects.map(&put))));
        }
    });
    let volumes = rig.files("volume").len() as u64;
    assert!(volumes > 1);
    let check_all = |rig: &Rig| {
        (0..300).for_each(|at| block_on(rig.check_each(at..at + 1, 0, length(at))));
    };
    check_all(&rig);
    rig.reopen();
    check_all(&rig);
    // Without their directories, the volumes must still read as whole.
    rig.close();
    for volume in rig.files("volume") {
        let file = fs::File::options().write(true).open(volume).unwrap();
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();
    }
    rig.lose_index();
    check_all(&rig);
    block_on(async {
        join_all((0..300).map(|at| rig.delete(at, time(1)))).await;
        assert!(rig.compact().await.volumes >= volumes);
    });
    assert!(!rig.dir.path().join("quarantined").exists());
}

#[test]
fn a_label_whose_payload_is_torn_leaves_the_version_before_it() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put(0, 0, &content(0, LENGTH)).await;
        rig.put(0, 1, &content(1, LENGTH)).await;
        rig.close();
        let volume = &rig.files("volume")[0];
        let payload = copies_in(volume, 1)[0];
        let mut bytes = fs::read(volume).unwrap();
        let last_marker = memmem::rfind(&bytes[..16_384], b"\xf5rec").unwrap();
        bytes[last_marker..][..16].fill(0);
        bytes[payload + 8192..][..512].fill(0);
        fs::write(volume, bytes).unwrap();
        rig.reopen();
        rig.check_each(0..1, 0, LENGTH).await;
    });
}

#[test]
fn a_payload_that_never_got_a_label_leaves_the_disk_after_reclaim_age() {
    let mut rig = Rig::packed();
    block_on(async {
        rig.put_each(1..10, 0, LENGTH).await;
        rig.put(0, 1, b"newer").await;
        rig.put(0, 0, &content(0, LENGTH)).await;
        rig.put_each(10..11, 0, LENGTH).await;
        rig.settings.reclaim_age = Duration::ZERO;
        rig.reopen();
        let holds_it = |volume: &PathBuf| !copies_in(volume, 0).is_empty();
        assert!(rig.files("volume").iter().any(holds_it));
        rig.compact().await;
        assert!(!rig.files("volume").iter().any(holds_it));
        rig.check_each(1..11, 0, LENGTH).await;
    });
}

/// More than a buffer, and even, so that its length is stated.
const STREAMED_LENGTH: usize = 700_002;

#[test]
fn a_streamed_upload_survives_the_removal_of_its_volume_and_long_metadata() {
    for (is_overtaken, note_bytes) in [(false, 10), (true, 10), (false, 9000)] {
        let mut rig = Rig::packed();
        let bytes = content(0, STREAMED_LENGTH);
        block_on(async {
            let length = Some(STREAMED_LENGTH as u64);
            let mut writer = Writer::begin(&**rig.engine(), key(0), length).await.unwrap();
            writer.write_all(&bytes[..600_000]).await.unwrap();
            if is_overtaken {
                for step in 0..2 {
                    rig.put(1, step, b"x").await;
                }
                assert_eq!(rig.compact().await.volumes, 1);
            }
            writer.write_all(&bytes[600_000..]).await.unwrap();
            let sealed = writer.seal().await.unwrap();
            let headers = Headers::new()
                .with_display(CONTENT_LENGTH, sealed.length)
                .with_display(ETAG, sealed.etag)
                .with("Note", "n".repeat(note_bytes));
            let metadata = Metadata { name: name(0), headers };
            sealed.publish(Kind::Data.at(time(0)), metadata).await.unwrap();
            rig.lose_index();
            rig.check_each(0..1, 0, STREAMED_LENGTH).await;
        });
        assert!(!rig.dir.path().join("packed/extents").exists());
    }
}

#[test]
fn the_space_of_an_abandoned_upload_counts_as_dead_once_its_volume_is_sealed() {
    let rig = Rig::packed();
    block_on(async {
        let length = Some(STREAMED_LENGTH as u64);
        let mut writer = Writer::begin(&**rig.engine(), key(0), length).await.unwrap();
        writer.write_all(&content(0, 600_000)).await.unwrap();
        drop(writer);
        for object in 1..18 {
            rig.put_each(object..object + 1, 0, STREAMED_LENGTH).await;
        }
    });
    let dead_bytes = rig.engine().volume_usage().unwrap().dead_bytes as usize;
    assert!((STREAMED_LENGTH..STREAMED_LENGTH + 1000).contains(&dead_bytes), "{dead_bytes}");
}
