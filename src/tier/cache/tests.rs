//! Each property of the cache, on a disk in memory.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;

use super::*;
use crate::config::SsdCache;
use crate::log::{Draft, Kind, Version};
use crate::store::tests::{SEED, seeded};
use crate::sys::ManualClock;
use crate::sys::test_disk::TestDisk;
use crate::tier::file;

const SET: DataSet = DataSet::Durable(SEED);
const VALUE_LEN: usize = 8000;

fn segment(id: u64) -> Vec<u8> {
    let mut bytes = file::begin(0);
    bytes.extend(Draft::new(Kind::Item, Version(id), b"key", &[7; VALUE_LEN]).to_vec());
    file::finish(&mut bytes, SpillId(id));
    bytes
}

/// With a disk for each of `sizes`, which count segments.
fn config(sizes: &[u64]) -> TierConfig {
    let cache = |(number, files)| SsdCache {
        path: format!("/ssd{number}").into(),
        size: (RESERVED_LEN + files * charge(segment(0).len() as u64)) as usize,
    };
    TierConfig {
        archive_path: "/archive".into(),
        former_archive_path: None,
        caches: sizes.iter().enumerate().map(cache).collect(),
        adopts_files: false,
        write_retries: 5,
        retry_pause: Duration::from_secs(1),
    }
}

fn open(disk: &TestDisk, config: &TierConfig) -> Arc<Cache> {
    Cache::open(Arc::new(disk.clone()), &*ManualClock::new(), SET, config, seeded())
}

fn store(cache: &Cache, ids: impl IntoIterator<Item = u64>) {
    ids.into_iter().for_each(|id| assert!(cache.try_store(SpillId(id), &segment(id)).is_ok()));
}

fn cached(cache: &Cache) -> Vec<u64> {
    cache.state.lock().files.keys().map(|id| id.0).collect()
}

fn read(cache: &Arc<Cache>, id: u64) -> Option<Vec<u8>> {
    cache.find(SpillId(id))?.read(&Part::whole(SpillId(id)))
}

/// The files of segments on a disk, whole or not.
fn files(disk: &TestDisk, number: usize) -> Vec<PathBuf> {
    let mut paths = disk.list(Path::new(&format!("/ssd{number}"))).unwrap();
    paths.retain(|path| path.to_str().unwrap().contains("spilled_"));
    paths
}

#[test]
fn no_disk_exceeds_its_capacity_and_the_least_recently_used_file_goes() {
    let (disk, config) = (TestDisk::default(), config(&[3, 7]));
    let cache = open(&disk, &config);
    for id in 1..=40 {
        store(&cache, [id]);
        assert_eq!(read(&cache, 1), Some(segment(1)));
        cache.save();
        for SsdCache { path, size } in &config.caches {
            let len = |path: &PathBuf| disk.open(path).unwrap().len().unwrap() as usize;
            assert!(disk.list(path).unwrap().iter().map(len).sum::<usize>() <= *size);
        }
    }
    assert_eq!(cached(&cache), [1, 32, 33, 34, 35, 36, 37, 38, 39, 40]);
    assert_eq!(cache.evicted_files.load(Relaxed), 30);
}

#[test]
fn a_disk_is_picked_at_random_under_ninety_percent_and_else_by_free_space() {
    let cache = open(&TestDisk::default(), &config(&[100, 1000, 300]));
    let mut state = cache.state.lock();
    let mut picks = |percents: [u64; 3]| {
        state
            .drives
            .iter_mut()
            .zip(percents)
            .for_each(|(drive, used)| drive.used = drive.capacity * used / 100);
        (0..200).map(|_| state.choose_drive(100).unwrap()).collect::<BTreeSet<_>>()
    };
    assert_eq!(picks([80, 91, 10]), [0, 2].into());
    assert_eq!(picks([91, 98, 92]), [2].into());
}

#[tokio::test(start_paused = true)]
async fn while_all_files_are_in_use_a_writer_retries_and_then_goes_on_without() {
    let cache = open(&TestDisk::default(), &config(&[2]));
    store(&cache, [1, 2]);
    let [first, second] = [1, 2].map(|id| cache.find(SpillId(id)).unwrap());
    let started = tokio::time::Instant::now();
    cache.store(SpillId(3), Bytes::from(segment(3))).await;
    assert_eq!((cached(&cache), started.elapsed().as_secs()), (vec![1, 2], 5));

    let leave = async {
        tokio::time::sleep(Duration::from_millis(2500)).await;
        drop(second);
    };
    tokio::join!(cache.store(SpillId(3), Bytes::from(segment(3))), leave);
    assert_eq!((cached(&cache), started.elapsed().as_secs()), (vec![1, 3], 8));
    assert!(first.read(&Part::whole(SpillId(1))).is_some());
}

#[test]
fn a_file_is_published_whole_or_abandoned_and_a_failing_disk_is_dropped() {
    for step in 0..4 {
        let disk = TestDisk::default();
        let cache = open(&disk, &config(&[5, 5]));
        disk.fail_steps(disk.steps() + step..disk.steps() + step + 1);
        store(&cache, [1]);
        assert!(
            read(&cache, 1).is_none() && files(&disk, 0).is_empty() && files(&disk, 1).is_empty()
        );
        store(&cache, 1..=9);
        assert_eq!((cached(&cache), cache.usage().failed_disks), (vec![5, 6, 7, 8, 9], 1));
    }
}

#[test]
fn a_power_cut_leaves_no_partial_file_to_be_found() {
    let (mut random, config) = (seeded(), config(&[3]));
    for step in (0..20).cycle().take(200) {
        let disk = TestDisk::default();
        let cache = open(&disk, &config);
        disk.fail_steps(disk.steps() + step..usize::MAX);
        store(&cache, 1..=5);
        let disk = disk.after_power_cut(&mut random);
        let cache = open(&disk, &config);
        assert_eq!(files(&disk, 0).len(), cached(&cache).len());
        cached(&cache).into_iter().for_each(|id| assert_eq!(read(&cache, id), Some(segment(id))));
    }
}

#[test]
fn a_name_is_readable_and_its_cache_id_is_never_used_again() {
    let (disk, mut names) = (TestDisk::default(), BTreeSet::new());
    for _ in 0..3 {
        let cache = open(&disk, &config(&[1]));
        store(&cache, [0xab]);
        let name = files(&disk, 0).remove(0);
        assert!(
            name.to_str().unwrap().starts_with("/ssd0/0000000000005eed.spilled_00000000000000ab.")
        );
        assert!(names.insert(name));
        cache.force_evict(|_| true);
        cache.remove_doomed();
        cache.save();
    }
}

#[test]
fn a_force_evicted_file_is_hidden_at_once_and_removed_after_its_last_reader() {
    let disk = TestDisk::default();
    let cache = open(&disk, &config(&[2]));
    store(&cache, [1]);
    let reader = cache.find(SpillId(1)).unwrap();
    cache.force_evict(|id| id.0 == 1);
    cache.remove_doomed();
    assert!(cache.find(SpillId(1)).is_none());
    assert_eq!(reader.read(&Part::whole(SpillId(1))), Some(segment(1)));
    assert!(files(&disk, 0).len() == 1 && cache.usage().used_bytes > 0);
    drop(reader);
    cache.remove_doomed();
    assert!(files(&disk, 0).is_empty() && cache.usage().used_bytes == 0);
}

#[test]
fn a_checksum_failure_force_evicts_the_file() {
    let disk = TestDisk::default();
    let cache = open(&disk, &config(&[2]));
    store(&cache, [1]);
    let entry =
        Part { id: SpillId(1), entry: Some(file::HEADER_LEN as u32..segment(1).len() as u32) };
    assert_eq!(
        cache.find(SpillId(1)).unwrap().read(&entry).unwrap(),
        segment(1)[file::HEADER_LEN..]
    );
    disk.edit(&files(&disk, 0)[0], |bytes| bytes[5000] ^= 1);
    assert!(cache.find(SpillId(1)).unwrap().read(&entry).is_none());
    assert_eq!((cached(&cache), cache.usage().failed_disks), (vec![], 0));
}

#[test]
fn a_restart_keeps_the_files_and_their_order_within_the_new_capacity() {
    let disk = TestDisk::default();
    let cache = open(&disk, &config(&[5]));
    store(&cache, 1..=4);
    read(&cache, 1).unwrap();
    cache.save();
    store(&cache, [5]);
    let cache = open(&disk, &config(&[4]));
    assert_eq!(cached(&cache), [1, 3, 4, 5]);
    store(&cache, [6, 7]);
    assert_eq!((cached(&cache), read(&cache, 1)), (vec![1, 5, 6, 7], Some(segment(1))));
}

#[test]
fn without_metadata_sound_files_are_adopted_if_allowed_and_others_files_are_left_alone() {
    for adopts_files in [false, true] {
        let (disk, config) = (TestDisk::default(), TierConfig { adopts_files, ..config(&[5]) });
        store(&open(&disk, &config), 1..=3);
        disk.edit(&files(&disk, 0)[1], |bytes| bytes[5000] ^= 1);
        disk.remove(Path::new("/ssd0/0000000000005eed.metadata")).unwrap();
        let foreign =
            ["/ssd0/notes.txt", "/ssd0/00000000000000ff.spilled_0000000000000009.1"].map(Path::new);
        foreign
            .iter()
            .for_each(|path| disk.create(path).unwrap().write_at(0, &segment(9)).unwrap());

        let cache = open(&disk, &config);
        while cache.adopt_next() {}
        assert_eq!(cached(&cache), if adopts_files { vec![1, 3] } else { vec![] });
        assert_eq!(files(&disk, 0).len(), 1 + cached(&cache).len());
        assert!(foreign.iter().all(|path| disk.open(path).is_ok()));
    }
}
