//! Loads slots from their sources into a side log, in the background.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::{Mutex, MutexGuard, RwLock};
use tokio::time::Instant;

use super::Setback;
use super::plan::Stored;
use super::source::{Lender, Place, Since, Source};
use crate::cluster::Cluster;
use crate::cluster::master::Master;
use crate::index::{Index, SlotSet};
use crate::log::{Busy, SwapId};
use crate::store::{CollectionId, Replay, ReplayStop};
use crate::sys::blocking;
use crate::transport::{Loan, MasterId, Part, Stage};

/// Segments that are fetched ahead of the replay.
const MAX_FETCHES: usize = 3;
/// Entries are replayed on the event loop, about this many bytes between two of its turns. On a thread
/// of their own they would hold the replay's lock while that thread waits for a core.
const STEP_LEN: usize = 64 << 10;

pub struct Load {
    pub slots: SlotSet,
    /// None once all is loaded.
    pub(super) replay: Mutex<Option<Replay>>,
    sources: RwLock<Arc<[Source]>>,
    /// Clients are already served, so the load cannot be abandoned.
    serving: bool,
}

impl Load {
    pub(super) fn new(slots: SlotSet, replay: Replay, sources: Vec<Source>, serving: bool) -> Self {
        Self {
            slots,
            replay: Mutex::new(Some(replay)),
            sources: RwLock::new(sources.into()),
            serving,
        }
    }

    pub(super) fn sources(&self) -> Arc<[Source]> {
        self.sources.read().clone()
    }

    pub(super) fn set_sources(&self, sources: Vec<Source>) {
        *self.sources.write() = sources.into();
    }

    fn take_replay(&self) -> Replay {
        self.replay.lock().take().expect("a load ends once")
    }

    pub(super) fn commit(&self) -> SwapId {
        self.take_replay().commit()
    }

    pub(super) async fn abandon(&self) {
        let replay = self.take_replay();
        blocking(|| replay.abandon()).await;
    }

    /// Replays one step, and leaves `bytes` behind the entries that it could.
    fn replay_some(&self, bytes: &mut Bytes) -> Result<(), ReplayStop> {
        let (mut rest, mut locked, mut result) = (&bytes[..], self.replay.lock(), Ok(()));
        let Some(replay) = &mut *locked else {
            bytes.clear();
            return Ok(());
        };
        while result.is_ok() && !rest.is_empty() && bytes.len() - rest.len() < STEP_LEN {
            result = replay.feed_some(&mut rest);
        }
        if self.serving {
            replay.commit_so_far();
        }
        // Fairly, so that a client's key goes ahead of the background's next step.
        MutexGuard::unlock_fair(locked);
        *bytes = bytes.slice(bytes.len() - rest.len()..);
        result
    }
}

impl Cluster {
    pub(super) async fn feed(
        &self,
        master: &Master,
        load: &Arc<Load>,
        mut entries: Bytes,
    ) -> Result<(), Setback> {
        let mut deadline = None;
        loop {
            let (progress, before) =
                (master.store.log.signals().progress.notified(), entries.len());
            match load.replay_some(&mut entries) {
                Ok(()) if entries.is_empty() => return Ok(()),
                Ok(()) => {
                    deadline = None;
                    tokio::task::yield_now().await;
                }
                Err(ReplayStop::Full) => return Err(Setback::Full),
                Err(ReplayStop::Damaged) => {
                    return Err(Setback::Waiting("entries were damaged on their way here".into()));
                }
                Err(ReplayStop::Busy) => {
                    deadline = deadline.filter(|_| entries.len() == before);
                    let deadline = *deadline.get_or_insert(Instant::now() + self.config.patience);
                    tokio::time::timeout_at(deadline, progress).await.map_err(|_| Busy)?;
                }
            }
        }
    }

    /// Can be repeated after a failure.
    pub(super) async fn load_all(&self, master: &Master, load: &Arc<Load>) -> Result<(), Setback> {
        let sources = load.sources();
        for stage in [Stage::Tombstones, Stage::Items, Stage::Elements] {
            let mut collections = Vec::new();
            if stage == Stage::Elements {
                collections
                    .extend(load.replay.lock().iter().flat_map(Replay::unfinished_collections));
                if collections.is_empty() {
                    break;
                }
            }
            for source in sources.iter() {
                match (&source.place, stage) {
                    (Place::Backups { segments, since, .. }, _) => {
                        self.load_segments(master, load, (source.log, segments, since), stage)
                            .await?
                    }
                    (Place::Memory(_), Stage::Tombstones) => {}
                    (Place::Memory(lender), Stage::Items) => {
                        self.load_lent_items(master, load, lender).await?
                    }
                    (Place::Memory(lender), Stage::Elements) => {
                        self.load_lent_elements(master, load, lender, &collections).await?
                    }
                }
            }
        }
        Ok(())
    }

    async fn load_segments(
        &self,
        master: &Master,
        load: &Arc<Load>,
        (log, segments, since): (MasterId, &[Stored], &Since),
        stage: Stage,
    ) -> Result<(), Setback> {
        let fetch = async |i: usize| match since.slots_in(segments[i].segment) {
            slots if slots.is_empty() => Ok(Bytes::new()),
            slots => self.fetch_any(log, &segments[i], Part::Entries { stage, slots }).await,
        };
        let mut fetches =
            futures_util::stream::iter(0..segments.len()).map(fetch).buffer_unordered(MAX_FETCHES);
        while let Some(entries) = fetches.next().await {
            self.feed(master, load, entries?).await?;
        }
        Ok(())
    }

    async fn load_lent_items(
        &self,
        master: &Master,
        load: &Arc<Load>,
        lender: &Lender,
    ) -> Result<(), Setback> {
        let mut from = 0;
        while from < Index::PLACES {
            let entries;
            (entries, from, _) = lender.borrow(self, Loan::Items { from }).await?;
            self.feed(master, load, entries).await?;
        }
        Ok(())
    }

    pub(super) async fn load_lent_elements(
        &self,
        master: &Master,
        load: &Arc<Load>,
        lender: &Lender,
        mut ids: &[CollectionId],
    ) -> Result<(), Setback> {
        let mut from = Vec::new();
        while !ids.is_empty() {
            let entries = lender.next_elements(self, &mut ids, &mut from).await?;
            self.feed(master, load, entries).await?;
        }
        Ok(())
    }
}
