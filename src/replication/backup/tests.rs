//! A backup on real files, restarted and damaged.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Backup;
use crate::index::Seed;
use crate::log::{Draft, Kind, SegmentId, Version};
use crate::sys::{Disk, DiskFile, ManualClock, SystemDisk};
use crate::transport::{Extent, Inventory, Keep, MasterId, Part, ReplicaId, Response, Then, Write};

const MASTER: MasterId = MasterId(1);

fn open_on(disk: Arc<dyn Disk>, dir: &Path, clock: Arc<ManualClock>) -> Arc<Backup> {
    let backup = Backup::open(disk, clock, dir.into(), Seed(7), false).unwrap();
    backup.observe([MASTER].into(), 2);
    backup
}

fn open(dir: &Path) -> Arc<Backup> {
    open_on(Arc::new(SystemDisk), dir, ManualClock::new())
}

fn entry() -> Vec<u8> {
    Draft::new(Kind::Item, Version(1), b"key", b"value").to_vec()
}

/// Appends the `number`th entry to a replica, of the segment with the same id.
async fn append(backup: &Arc<Backup>, replica: u64, number: usize, whole: bool) -> Response {
    let (segment, replica, offset) =
        (SegmentId(replica), ReplicaId(replica), (number * entry().len()) as u32);
    backup
        .write(
            MASTER,
            Write { segment, replica, offset, epoch: 3, whole, close: false, sync: false },
            entry().into(),
        )
        .await
}

async fn inventory(backup: &Arc<Backup>) -> Inventory {
    backup.fence(MASTER).await
}

async fn sound_len(backup: &Arc<Backup>, salvage: bool) -> Result<usize, String> {
    match backup
        .fetch(MASTER, Extent { replica: ReplicaId(1), len: None }, Part::Records { salvage })
        .await
        .0
    {
        Response::Fetched { len } => Ok(len as usize / entry().len()),
        other => Err(format!("{other:?}")),
    }
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let mut files = SystemDisk.list(dir).unwrap();
    files.sort();
    files
}

#[tokio::test]
async fn a_replica_outlives_its_backup_and_counts_only_once_it_has_caught_up() {
    let dir = tempfile::tempdir().unwrap();
    let backup = open(dir.path());
    append(&backup, 1, 0, true).await;
    append(&backup, 2, 0, false).await;
    let replicas = inventory(&open(dir.path())).await.replicas;
    assert_eq!(
        replicas.iter().map(|info| (info.replica.0, info.epoch)).collect::<Vec<_>>(),
        [(1, 3)]
    );
}

#[tokio::test]
async fn a_fenced_master_can_neither_write_nor_renew_its_lease() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let backup = open_on(Arc::new(SystemDisk), dir.path(), clock.clone());
    clock.advance(Duration::from_secs(60));
    assert!(matches!(append(&backup, 1, 0, true).await, Response::Written { .. }));
    clock.advance(Duration::from_millis(120));
    assert_eq!(inventory(&backup).await.quiet_ms, 120);
    backup.observe([MASTER].into(), 2);
    assert!(matches!(append(&backup, 1, 1, true).await, Response::Fenced) && !backup.grant(MASTER));

    let restarted = open(dir.path());
    restarted.observe([].into(), 2);
    assert!(!restarted.grant(MASTER), "the map keeps the fence");
    assert_eq!(inventory(&restarted).await.quiet_ms, 0, "the last process may just have granted");
}

#[tokio::test]
async fn a_torn_tail_is_cut_off_but_damage_to_acknowledged_bytes_is_reported() {
    let dir = tempfile::tempdir().unwrap();
    let backup = open(dir.path());
    for number in 0..3 {
        append(&backup, 1, number, true).await;
    }
    let path = &files(dir.path())[0];
    let mut bytes = std::fs::read(path).unwrap();
    std::fs::write(path, [&bytes, &entry()[..10]].concat()).unwrap();
    assert_eq!(sound_len(&open(dir.path()), false).await, Ok(3));

    let second = super::file::HEADER_LEN + entry().len();
    bytes[second + 20] ^= 1;
    std::fs::write(path, &bytes).unwrap();
    let error = sound_len(&open(dir.path()), false).await.unwrap_err();
    assert!(
        error.contains(&format!("{} is damaged at offset {second}", path.display())),
        "{error}"
    );
    assert_eq!(sound_len(&open(dir.path()), true).await, Ok(1));
    assert_eq!(std::fs::read(path).unwrap(), bytes);
}

#[tokio::test]
async fn each_successor_may_close_a_replica_but_only_at_one_length() {
    let dir = tempfile::tempdir().unwrap();
    let backup = open(dir.path());
    append(&backup, 1, 0, true).await;
    let close = async |entries: usize| {
        let rest = entry().repeat(entries).into();
        backup.extend(MASTER, ReplicaId(1), entry().len() as u32, rest, Then::Close).await
    };
    assert!(matches!(close(2).await, Response::Done));
    assert!(matches!(close(2).await, Response::Done));
    assert!(matches!(close(1).await, Response::Refused(_)));

    let restarted = open(dir.path());
    assert!(inventory(&restarted).await.replicas[0].closed);
    assert_eq!(sound_len(&restarted, false).await, Ok(3));
}

#[tokio::test]
async fn a_closed_replica_may_be_empty_or_end_in_a_tombstone_copied_without_its_item() {
    let mut tombstone = Draft::new(Kind::Tombstone, Version(1), b"key", &[0; 8]);
    tombstone.header.chained = true;
    for bytes in [tombstone.to_vec(), Vec::new()] {
        let (dir, segment, replica) = (tempfile::tempdir().unwrap(), SegmentId(1), ReplicaId(1));
        let write =
            Write { segment, replica, offset: 0, epoch: 0, whole: true, close: true, sync: true };
        open(dir.path()).write(MASTER, write, bytes.into()).await;
        let backup = open(dir.path());
        assert_eq!(inventory(&backup).await.replicas.len(), 1);
        sound_len(&backup, false).await.unwrap();
    }
}

#[tokio::test]
async fn replicas_go_only_on_their_masters_word_or_once_it_is_recovered() {
    let dir = tempfile::tempdir().unwrap();
    let backup = open(dir.path());
    for replica in 1..=5 {
        append(&backup, replica, 0, true).await;
    }
    let before = files(dir.path());
    let keep =
        Keep { from: ReplicaId(5), replicas: vec![ReplicaId(1)], segments: vec![SegmentId(2)] };
    backup.prune(MASTER, keep).await;
    assert_eq!(files(dir.path()), [0, 1, 4].map(|i| before[i].clone()));

    backup.observe([].into(), 2);
    backup.prune(MASTER, Keep { from: ReplicaId(9), replicas: vec![], segments: vec![] }).await;
    backup.forget(|_| false).await.unwrap();
    assert_eq!(files(dir.path()).len(), 3);
    backup.forget(|_| true).await.unwrap();
    assert!(files(dir.path()).is_empty());
}

#[tokio::test]
async fn another_clusters_replicas_stop_the_start() {
    let dir = tempfile::tempdir().unwrap();
    append(&open(dir.path()), 1, 0, true).await;
    let other =
        Backup::open(Arc::new(SystemDisk), ManualClock::new(), dir.path().into(), Seed(8), false);
    assert!(other.err().unwrap().to_string().contains("another cluster"));
}

/// A disk whose first sync of a directory fails.
struct FailsOnce(AtomicBool);

impl Disk for FailsOnce {
    fn create(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        SystemDisk.create(path)
    }
    fn open(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        SystemDisk.open(path)
    }
    fn open_to_write(&self, path: &Path) -> io::Result<Arc<dyn DiskFile>> {
        SystemDisk.open_to_write(path)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        SystemDisk.rename(from, to)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        SystemDisk.remove(path)
    }
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        SystemDisk.create_dir(path)
    }
    fn list(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        SystemDisk.list(dir)
    }
    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        if self.0.swap(true, Relaxed) {
            SystemDisk.sync_dir(dir)
        } else {
            Err(io::Error::other("lost"))
        }
    }
    fn writable_bytes(&self, dir: &Path) -> io::Result<u64> {
        SystemDisk.writable_bytes(dir)
    }
}

fn open_failing_once(dir: &Path) -> Arc<Backup> {
    open_on(Arc::new(FailsOnce(AtomicBool::new(false))), dir, ManualClock::new())
}

#[tokio::test]
async fn a_failed_sync_is_never_retried_and_trusted() {
    let dir = tempfile::tempdir().unwrap();
    let backup = open_failing_once(dir.path());
    append(&backup, 1, 0, true).await;
    for _ in 0..2 {
        assert!(matches!(backup.sync(MASTER, ReplicaId(1)).await, Response::Refused(_)));
    }
    assert!(matches!(append(&backup, 1, 1, true).await, Response::Refused(_)));
}

#[tokio::test]
async fn a_failed_sync_of_a_successors_close_is_never_retried_and_trusted() {
    let dir = tempfile::tempdir().unwrap();
    let backup = open_failing_once(dir.path());
    append(&backup, 1, 0, true).await;
    let offset = entry().len() as u32;
    for then in [Then::Close, Then::Close, Then::StayOpen] {
        let response = backup.extend(MASTER, ReplicaId(1), offset, entry().into(), then).await;
        assert!(matches!(response, Response::Refused(_)));
    }
}
