//! Crash recovery: this master takes over the slots that the map gives it from dead ones.
//!
//! Each recovering master works alone, and changes the map only at the very end. So an attempt can
//! fail at any step, or die, and the next starts from the same replicas.

mod load;
mod locate;
mod plan;

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::Instant;

use super::Cluster;
use super::map::{ClusterMap, Member, Placement, Standing};
use super::master::Master;
use crate::index::SlotSet;
use crate::log::SegmentId;
use crate::transport::MasterId;

const MIN_RETRY_PAUSE: Duration = Duration::from_millis(50);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error("{0}")]
    Waiting(String),
    #[error("no live backup has its head")]
    NoHead,
    #[error("no live backup has a good copy of segment {0}")]
    NoGoodCopy(SegmentId),
    #[error("its data does not fit this node's memory")]
    Full,
}

/// One attempt on one dead master's log.
struct Recovery<'a> {
    cluster: &'a Cluster,
    master: &'a Master,
    dead: &'a Member,
}

impl Cluster {
    /// Recovers whatever the map gives this master, for as long as it is polled.
    pub(super) async fn recover(&self, master: &Master) {
        let (mut changes, mut running, mut sources) =
            (self.directory.subscribe(), FuturesUnordered::new(), BTreeSet::new());
        loop {
            let map = self.directory.map();
            let mine = map.slots.iter().filter(|slot| slot.master == Some(master.id));
            let new = mine.filter_map(|slot| slot.source).filter(|&source| sources.insert(source));
            running.extend(new.map(|source| self.recover_from(master, source)));
            tokio::select! {
                _ = changes.changed() => {}
                Some(source) = running.next() => drop(sources.take(&source)),
            }
        }
    }

    async fn recover_from(&self, master: &Master, source: MasterId) -> MasterId {
        let (mut share, mut pause) = (usize::MAX, MIN_RETRY_PAUSE);
        loop {
            let mut changes = self.directory.subscribe();
            let map = self.directory.map();
            let all = map.slots_where(|slot| {
                slot == Placement { master: Some(master.id), source: Some(source) }
            });
            let Some(dead) = map.member(source).filter(|_| !all.is_empty()) else {
                self.setbacks.lock().remove(&source);
                return source;
            };
            let slots: SlotSet = all.iter().take(share).collect();
            let recovery = Recovery { cluster: self, master, dead };
            let result = match recovery.attempt(&slots, false).await {
                Err(Setback::NoHead | Setback::NoGoodCopy(_)) if dead.salvage => {
                    recovery.attempt(&slots, true).await
                }
                result => result,
            };
            let Err(setback) = result else {
                share = share.saturating_mul(2);
                continue;
            };
            let report = format!("the recovery of {} waits: {setback}", dead.name);
            if self.setbacks.lock().insert(source, report.clone()).as_ref() != Some(&report) {
                tracing::warn!("{report}");
            }
            if let Setback::Full = setback {
                share = slots.len() / 2;
                if share > 0 {
                    continue;
                }
                self.hand_over(master, &all).await;
                share = 1;
            }
            let _ = tokio::time::timeout(pause, changes.changed()).await;
            pause = (2 * pause).min(MAX_RETRY_PAUSE);
        }
    }

    /// Gives slots that do not fit here to the member with the most room, if that is clearly more.
    async fn hand_over(&self, master: &Master, slots: &SlotSet) {
        let enough = master.store.room() as u64 + (1 << 20);
        let rooms = self.healths.lock().iter().map(|(&id, health)| (health.room_bytes, id)).max();
        let Some((_, taker)) = rooms.filter(|&(room, _)| room > enough) else { return };
        self.directory
            .insist(|map| {
                let can_take =
                    map.member(taker).is_some_and(|member| member.standing == Standing::Up);
                if can_take
                    && slots.iter().all(|slot| map.slots[slot.index()].master == Some(master.id))
                {
                    map.spread(slots, &[taker]);
                }
            })
            .await;
    }
}

impl Recovery<'_> {
    async fn attempt(&self, slots: &SlotSet, salvage: bool) -> Result<(), Setback> {
        let (started, id) = (Instant::now(), self.master.id);
        let (survey, lease_end) = self.fence().await?;
        let dead_log =
            if salvage { self.salvage(survey).await? } else { self.locate(&survey).await? };
        let segments = dead_log.sources.len();
        tracing::info!(
            "recovering {} slots of {} from {segments} segments",
            slots.len(),
            self.dead.name
        );
        self.load(slots, dead_log).await?;
        tokio::time::sleep_until(lease_end).await;
        let take_over = |map: &mut ClusterMap| {
            let alive = map.is_alive(id);
            slots.iter().filter(|_| alive).for_each(|slot| map.slots[slot.index()].source = None);
            alive
        };
        if self.cluster.directory.insist(take_over).await {
            self.cluster.recoveries.fetch_add(1, Relaxed);
            tracing::info!(
                "recovered {} slots of {} in {} ms",
                slots.len(),
                self.dead.name,
                started.elapsed().as_millis()
            );
        }
        Ok(())
    }
}
