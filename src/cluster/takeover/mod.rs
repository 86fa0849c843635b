//! Taking over the slots that the map gives this master: from dead masters' replicas, which is
//! crash recovery, or from a live master's memory, which is migration.
//!
//! Each master works alone, and what it takes from stays until the very end. So an attempt can fail
//! at any step, or die, and the next starts from the same logs.

mod attempt;
mod closing;
mod fetch;
mod load;
mod locate;
mod plan;
mod source;

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

pub use load::Load;

use super::Cluster;
use super::map::{ClusterMap, Placement};
use super::master::Master;
use crate::index::SlotSet;
use crate::log::{Busy, SegmentId};
use crate::transport::{Cause, MasterId, Trouble};
use attempt::Takeover;

const MIN_RETRY_PAUSE: Duration = Duration::from_millis(20);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error("{0}")]
    Waiting(String),
    #[error("no live backup has its head")]
    NoHead,
    #[error("the live backups have only an earlier state of its log, as from a restored disk")]
    Stale,
    #[error("no live backup has a good copy of segment {0}")]
    NoGoodCopy(SegmentId),
    #[error("its data does not fit this node's memory")]
    Full,
    #[error("the rest does not fit this node's memory")]
    Overfull,
}

impl Setback {
    /// Whether a part of the log has no copy on the nodes that are up.
    fn lacks_replicas(&self) -> bool {
        matches!(self, Self::NoHead | Self::Stale | Self::NoGoodCopy(_))
    }

    fn remedy(&self) -> &'static str {
        match self {
            Self::Waiting(_) => "it goes on by itself once that is over",
            Self::NoHead | Self::Stale | Self::NoGoodCopy(_) => {
                "start every node with its latest disk, or accept the loss with `ramlog cluster salvage`"
            }
            Self::Full => "add a node, or raise the memory with cache_memlimit",
            Self::Overfull => "raise it with cache_memlimit, or restart this node",
        }
    }
}

impl From<Busy> for Setback {
    fn from(_: Busy) -> Self {
        Self::Waiting("this node's own log is waiting for its cleaner or its backups".into())
    }
}

/// Spaces out attempts, and keeps `cluster status` told of why they fail.
struct Retries<'a> {
    cluster: &'a Cluster,
    /// The latest of the logs.
    of: MasterId,
    pause: Duration,
}

impl Retries<'_> {
    fn report(&self, setback: &Setback) {
        let map = self.cluster.directory.map();
        let name = map.member(self.of).map_or("a member", |member| &member.name);
        let what = if map.is_alive(self.of) { "migration from" } else { "recovery of" };
        let taker = &self.cluster.options.name;
        let detail = format!("on {taker}, the {what} {name} waits: {setback}");
        let trouble = Trouble::new(Cause::StuckSlots, detail, setback.remedy());
        let before = self.cluster.setbacks.lock().insert(self.of, trouble.clone());
        if before.as_ref() != Some(&trouble) {
            tracing::warn!("{trouble}");
        }
    }

    /// Ends early for a map that is later than `seen`.
    async fn wait(&mut self, seen: u64) {
        let _ = tokio::time::timeout(self.pause, self.cluster.directory.changed(seen)).await;
        self.pause = (2 * self.pause).min(MAX_RETRY_PAUSE);
    }
}

impl Drop for Retries<'_> {
    fn drop(&mut self) {
        self.cluster.setbacks.lock().remove(&self.of);
    }
}

fn is_due(slot: &Placement, master: MasterId) -> bool {
    slot.master == Some(master) && !slot.is_settled()
}

impl Cluster {
    /// Takes over whatever the map gives this master, for as long as it is polled.
    pub(super) async fn take_over(&self, master: &Master) {
        let (mut running, mut claimed) = (FuturesUnordered::new(), SlotSet::default());
        loop {
            let known = self.directory.revision();
            let (mut new, mut by_logs) = (
                known.map.slots_where(|slot| is_due(slot, master.id)),
                BTreeMap::<Vec<_>, SlotSet>::new(),
            );
            new.subtract(&claimed);
            claimed.add(&new);
            for slot in new.iter() {
                let logs = known.map.slots[slot.index()].logs.iter().map(|tenure| tenure.log);
                by_logs.entry(logs.collect()).or_default().insert(slot);
            }
            running.extend(
                by_logs.into_iter().map(|(logs, slots)| self.take_over_from(master, logs, slots)),
            );
            tokio::select! {
                biased;
                Some(slots) = running.next() => claimed.subtract(&slots),
                () = self.directory.changed(known.number) => {}
            }
        }
    }

    /// Returns `claimed` once none of them is left to take from `logs`.
    async fn take_over_from(
        &self,
        master: &Master,
        logs: Vec<MasterId>,
        claimed: SlotSet,
    ) -> SlotSet {
        let of = *logs.last().expect("a slot with a master has a log");
        let (mut retries, mut share) =
            (Retries { cluster: self, of, pause: MIN_RETRY_PAUSE }, usize::MAX);
        loop {
            let known = self.directory.revision();
            let all = claimed.filter(|slot| {
                let slot = &known.map.slots[slot.index()];
                is_due(slot, master.id) && slot.logs.iter().map(|tenure| &tenure.log).eq(&logs)
            });
            if all.is_empty() {
                return claimed;
            }
            let slots: SlotSet = all.iter().take(share).collect();
            let takeover =
                Takeover { cluster: self, master, logs: &logs, slots: &slots, map: &known.map };
            let Err(setback) = takeover.attempt(&mut retries).await else {
                share = share.saturating_mul(2);
                continue;
            };
            retries.report(&setback);
            if let Setback::Full = setback {
                share = slots.len() / 2;
                if share > 0 {
                    continue;
                }
                Takeover { slots: &all, ..takeover }.hand_over().await;
                share = 1;
            }
            retries.wait(known.number).await;
        }
    }
}

impl Takeover<'_> {
    /// Gives slots that do not fit here to the member with the most room, if that is clearly more.
    async fn hand_over(&self) {
        let can_take = |map: &ClusterMap, id| {
            !self.logs.contains(&id) && map.member(id).is_some_and(|member| member.takes_slots())
        };
        let enough = (self.master.store.room() + self.cluster.config.segment_len / 8) as u64;
        let rooms = self
            .cluster
            .healths
            .lock()
            .iter()
            .filter(|&(&id, _)| can_take(self.map, id))
            .map(|(&id, health)| (health.room_bytes, id))
            .max();
        let Some((_, taker)) = rooms.filter(|&(room, _)| room > enough) else { return };
        self.change(|map, slots| _ = can_take(map, taker).then(|| map.spread(slots, &[taker])))
            .await;
    }
}
