//! Fetches a share of a dead master's log from all of its backups, into a side log.

use bytes::Bytes;
use futures_util::StreamExt;

use super::locate::DeadLog;
use super::plan::Source;
use super::{Recovery, Setback};
use crate::index::SlotSet;
use crate::log::Busy;
use crate::store::{Replay, ReplayStop};
use crate::sys::blocking;
use crate::transport::{Part, Stage};

/// Segments that are fetched ahead of the replay.
const MAX_FETCHES: usize = 4;

impl From<Busy> for Setback {
    fn from(_: Busy) -> Self {
        Self::Waiting("this node's own log is waiting for its cleaner or its backups".into())
    }
}

impl Recovery<'_> {
    /// On success the slots' data is in this master's durable log; on failure none of it is.
    pub(super) async fn load(&self, slots: &SlotSet, dead: DeadLog) -> Result<(), Setback> {
        let (store, patience) = (&self.master.store, self.cluster.config.patience);
        let floor = dead.digest.version_ceiling;
        store.retry(patience, || store.log.appender().reserve_versions(floor)).await?;
        if !self.master.replication.sync(patience).await {
            return Err(Busy.into());
        }
        store.log.appender().raise_versions(floor);

        let mut replay =
            Some(Replay::new(store.clone(), slots.clone(), dead.digest.time, dead.flushes));
        replay.iter_mut().filter(|_| slots.len() == 1).for_each(Replay::keep_all_graves);
        let loaded = self.replay_all(&mut replay, slots, &dead.sources).await;
        let replay = replay.expect("the replay is put back after each segment");
        let complete = match loaded {
            Ok(()) => store.retry(patience, || replay.adopt_flushes()).await.map_err(Setback::from),
            failed => failed,
        };
        if let Err(setback) = complete {
            blocking(|| replay.abandon()).await;
            return Err(setback);
        }
        // There is no way back from here, so this ends only with the commit or with this master.
        let swap = replay.commit();
        store.log.signals().until(|| (!store.log.is_pending(swap)).then_some(())).await;
        Ok(())
    }

    async fn replay_all(
        &self,
        replay: &mut Option<Replay>,
        slots: &SlotSet,
        sources: &[Source],
    ) -> Result<(), Setback> {
        for stage in [Stage::Tombstones, Stage::Items, Stage::Elements] {
            if stage == Stage::Elements && !replay.as_ref().is_some_and(Replay::has_collections) {
                break;
            }
            let fetches = futures_util::stream::iter(0..sources.len())
                .map(|i| self.fetch_any(&sources[i], slots, stage));
            let mut fetches = fetches.buffer_unordered(MAX_FETCHES);
            while let Some(entries) = fetches.next().await {
                self.feed(replay, entries?).await?;
            }
        }
        Ok(())
    }

    async fn fetch_any(
        &self,
        source: &Source,
        slots: &SlotSet,
        stage: Stage,
    ) -> Result<Bytes, Setback> {
        // This node's own copy is the cheapest. The others take turns, to spread the reads.
        let mut copies = source.copies.clone();
        copies.rotate_left(source.segment.0 as usize % source.copies.len());
        copies.sort_by_key(|copy| copy.backup.id != self.master.id);
        let mut setback = Setback::NoGoodCopy(source.segment);
        for copy in copies {
            match self
                .fetch(copy, Part::Entries { stage, slots: slots.clone(), len: source.len })
                .await
            {
                Ok(Some((entries, _))) => return Ok(entries),
                Ok(None) => {}
                Err(unreachable) => setback = unreachable,
            }
        }
        Err(setback)
    }

    async fn feed(&self, replay: &mut Option<Replay>, mut entries: Bytes) -> Result<(), Setback> {
        let mut deadline = None;
        while !entries.is_empty() {
            let progress = self.master.store.log.signals().progress.notified();
            let (mut taken, before) =
                (replay.take().expect("a replay is under way"), entries.clone());
            let (taken, stop, rest) = blocking(move || {
                let mut rest = &before[..];
                let stop = taken.feed(&mut rest);
                (taken, stop, before.slice_ref(rest))
            })
            .await;
            *replay = Some(taken);
            if std::mem::replace(&mut entries, rest).len() > entries.len() {
                deadline = None;
            }
            match stop {
                Ok(()) => {}
                Err(ReplayStop::Full) => return Err(Setback::Full),
                Err(ReplayStop::Damaged) => {
                    return Err(Setback::Waiting("entries were damaged on their way here".into()));
                }
                Err(ReplayStop::Busy) => {
                    let deadline = *deadline
                        .get_or_insert(tokio::time::Instant::now() + self.cluster.config.patience);
                    tokio::time::timeout_at(deadline, progress).await.map_err(|_| Busy)?;
                }
            }
        }
        Ok(())
    }
}
