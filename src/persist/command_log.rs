//! The command log: carries the head to a file. What is appended during one sync makes the next.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use super::names::{FileHeader, FileKind, Stamp};
use super::reader::DataFile;
use super::records::Gauges;
use super::writer::{FileWriter, SyncedTail};
use crate::log::{LogEvent, LogPosition, Segment, Stored};
use crate::store::Store;
use crate::sys::{Disk, Latencies};

/// In async mode, writers wait once a sync has been under way for this long.
const MAX_SYNC_AGE: Duration = Duration::from_millis(400);

/// A place in the command logs.
#[derive(Clone, Copy, Default)]
pub struct Lsn {
    pub file: u64,
    pub offset: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Positions {
    /// How far the file is written, and how far synced.
    pub flush: Lsn,
    pub fsync: Lsn,
    /// The log position that `flush` has reached.
    pub taken: LogPosition,
    /// The length of the earlier command logs that no snapshot has replaced yet.
    pub earlier_bytes: u64,
}

struct State {
    writer: FileWriter,
    heads: VecDeque<Arc<Segment>>,
    /// How much of the first head the writer has.
    head_taken: usize,
    /// What the log is to be told once the writer has synced.
    unreported: Option<Stored>,
    /// The file's name may not be durable.
    unlisted: bool,
    /// Writes are refused although syncs succeed, since a restart would not find them.
    suspended: bool,
}

pub struct CommandLog {
    store: Arc<Store>,
    disk: Arc<dyn Disk>,
    state: Mutex<State>,
    pub positions: Mutex<Positions>,
    pub syncs: Latencies,
    failures: AtomicU64,
    /// When the sync under way began, in nanoseconds; `u64::MAX` between syncs.
    syncing_since: AtomicU64,
}

impl CommandLog {
    pub fn new(
        store: Arc<Store>,
        disk: Arc<dyn Disk>,
        writer: FileWriter,
        earlier_bytes: u64,
    ) -> Self {
        let state = State {
            writer,
            heads: VecDeque::new(),
            head_taken: 0,
            unreported: None,
            unlisted: false,
            suspended: false,
        };
        let positions = Mutex::new(Positions { earlier_bytes, ..Positions::default() });
        Self {
            store,
            disk,
            state: Mutex::new(state),
            positions,
            syncs: Latencies::default(),
            failures: AtomicU64::new(0),
            syncing_since: AtomicU64::new(u64::MAX),
        }
    }

    /// Syncs all that the log holds now.
    pub fn sync(&self) -> io::Result<()> {
        self.sync_locked(&mut self.state.lock())
    }

    /// Has writes refused, or taken again as far as the disk allows. Syncs go on either way.
    pub fn set_suspended(&self, suspended: bool) {
        let mut state = self.state.lock();
        state.suspended = suspended;
        // Only a round that has failed leaves something unreported.
        self.store.set_writable(!suspended && state.unreported.is_none());
    }

    /// The file that is being written.
    pub(super) fn current_file(&self) -> Arc<DataFile> {
        self.state.lock().writer.data_file()
    }

    /// The path of the file that is being written, and how it ends.
    pub(super) fn synced_tail(&self) -> (PathBuf, SyncedTail) {
        let writer = &self.state.lock().writer;
        (writer.path.clone(), writer.synced_tail.clone())
    }

    /// For a clean stop.
    pub fn close(&self) -> io::Result<()> {
        let state = &mut *self.state.lock();
        self.sync_locked(state)?;
        state.writer.trim()
    }

    fn sync_locked(&self, state: &mut State) -> io::Result<()> {
        let (log, end) = (&self.store.log, self.store.log.appender().position());
        while log.durable() < end || state.unreported.is_some() {
            self.syncing_since.store(log.clock().monotonic().as_nanos() as u64, Relaxed);
            let result = self.round(state);
            self.syncing_since.store(u64::MAX, Relaxed);
            match &result {
                Ok(()) if state.suspended => {}
                Ok(()) if !self.store.set_writable(true) => {
                    tracing::info!("the command log takes writes again")
                }
                Ok(()) => {}
                Err(error) => {
                    if self.store.set_writable(false) {
                        tracing::error!(
                            "writes are refused until the command log can be written: {error}"
                        );
                    }
                    self.failures.fetch_add(1, SeqCst);
                    log.signals().progress.notify_waiters();
                }
            }
            result?;
        }
        Ok(())
    }

    /// Takes what is new in one head, unless a failed round has left bytes, and syncs it.
    fn round(&self, state: &mut State) -> io::Result<()> {
        let log = &self.store.log;
        if state.unreported.is_none() {
            for event in log.take_events() {
                if let LogEvent::HeadOpened { segment, .. } = event {
                    state.heads.push_back(segment);
                }
            }
            let (head, closed) = (state.heads[0].clone(), state.heads.len() > 1);
            let new = state.head_taken..head.len();
            state.head_taken = if closed { 0 } else { new.end };
            state.writer.append(|buffer| head.copy_to(new.clone(), buffer));
            let end = head.start.expect("a head has a position").plus(new.end);
            let segments = state.heads.drain(..usize::from(closed)).map(|head| head.id).collect();
            state.unreported = Some(Stored { durable: end, synced: end, segments });
        }
        let writer = &mut state.writer;
        let lsn = Lsn { file: writer.header.sequence, offset: writer.len() };
        writer.write()?;
        writer.pad();
        if let Some(stored) = &state.unreported {
            let mut positions = self.positions.lock();
            (positions.flush, positions.taken) = (lsn, stored.durable);
        }
        self.syncs.time(log.clock(), || writer.sync())?;
        if state.unlisted {
            // The directory is changed again, since a failed sync says nothing when merely repeated.
            let draft = FileKind::CommandLog.draft(crate::sys::parent(&writer.path));
            self.disk.create(&draft).and_then(|_| self.disk.remove(&draft))?;
            writer.sync_name(&*self.disk)?;
            state.unlisted = false;
        }
        self.positions.lock().fsync = lsn;
        writer.mark(Gauges::of(&self.store));
        // Before the replies go out, so that damage to what they acknowledge is never taken for a
        // torn tail. If it fails, the next round writes it.
        let _ = writer.write();
        log.advance(&state.unreported.take().expect("a round has a report"));
        Ok(())
    }

    /// Seals this file and goes on in a new one. Returns the new one's header.
    pub fn rotate(&self, dir: &Path, stamp: Stamp, run_len: u64) -> io::Result<FileHeader> {
        let (disk, state) = (&*self.disk, &mut *self.state.lock());
        self.sync_locked(state)?;
        let old = &mut state.writer;
        old.trim()?;
        old.seal();
        old.sync()?;
        old.mark(Gauges::of(&self.store));
        old.sync()?;

        let (header, draft) = (
            FileHeader { sequence: old.header.sequence + 1, ..old.header },
            FileKind::CommandLog.draft(dir),
        );
        let create = || {
            let mut new =
                FileWriter::create(disk, draft.clone(), header, run_len, old.standing().clone())?;
            new.mark(Gauges::of(&self.store));
            new.rename(disk, &FileKind::CommandLog.path(dir, stamp)).map(|()| new)
        };
        let new = create().inspect_err(|_| _ = disk.remove(&draft))?;
        // The new file may exist after a crash from here on, so the old one must not grow again.
        let mut positions = self.positions.lock();
        positions.earlier_bytes += std::mem::replace(old, new).len();
        positions.flush = Lsn { file: header.sequence, offset: old.synced_len() };
        positions.fsync = positions.flush;
        drop(positions);
        state.writer.sync_name(disk).inspect_err(|_| state.unlisted = true)?;
        Ok(header)
    }

    /// To be read before running commands, and passed to `confirm`.
    pub fn failures(&self) -> u64 {
        self.failures.load(SeqCst)
    }

    /// Whether the disk is too far behind for async mode's bound.
    pub fn is_behind(&self) -> bool {
        let since = self.syncing_since.load(Relaxed);
        since != u64::MAX
            && self.store.log.clock().monotonic() > Duration::from_nanos(since) + MAX_SYNC_AGE
    }

    /// Waits until `position` is synced. False if a write or sync that may cover it fails first.
    pub async fn confirm(&self, position: LogPosition, failures: u64, patience: Duration) -> bool {
        let log = &self.store.log;
        let verdict = || {
            let durable = log.durable() >= position;
            if self.failures() == failures { durable.then_some(true) } else { Some(false) }
        };
        tokio::time::timeout(patience, log.signals().until(verdict)).await.unwrap_or(false)
    }
}
