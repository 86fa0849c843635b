//! Growth and draining: a master that has less than its share takes slots, a few at a time.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Cluster;
use super::map::{ClusterMap, Member, Placement};
use super::master::Master;
use super::pace::REST;
use crate::index::{Slot, SlotSet};
use crate::transport::{MasterId, Phase, Request, Response};

/// The most slots in one move. Their keys are slower until it ends, and each move scans the donor.
const MAX_STEP: usize = 128;
const MAX_REST: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// After this long without a move, a drain is taken to wait for nodes that have no room.
const STALL_LIMIT: Duration = Duration::from_secs(1);
/// A busy donor of the largest size takes many minutes over its scan.
const MEASURE_LIMIT: Duration = Duration::from_secs(3600);
/// How long a donor's sizes are trusted.
const MAX_SIZES_AGE: Duration = Duration::from_secs(120);

/// How much room each of a donor's slots takes.
struct Sizes {
    donor: MasterId,
    taken_at: Instant,
    slots: SlotSet,
    bytes: Vec<u64>,
}

/// How far a donor may grow before it is measured again.
fn grown(bytes: u64) -> u64 {
    bytes + bytes / 4
}

impl Sizes {
    fn total(&self, slots: &SlotSet) -> u64 {
        slots.iter().filter_map(|slot| self.bytes.get(slot.index())).sum()
    }

    /// Up to `count` of the donor's slots that fit in `room`, and the room that they take, allowing for growth.
    fn pick(&self, map: &ClusterMap, count: usize, room: u64) -> (SlotSet, u64) {
        let (mut picked, mut total) = (SlotSet::default(), 0);
        for (slot, &size) in Slot::all().zip(&self.bytes).collect::<Vec<_>>().into_iter().rev() {
            let size = grown(size);
            if self.slots.contains(slot)
                && map.server(slot) == Some(self.donor)
                && total + size <= room
                && picked.len() < count
            {
                picked.insert(slot);
                total += size;
            }
        }
        (picked, total)
    }
}

impl Cluster {
    /// Takes this master's share of the slots, for as long as it is polled.
    pub(super) async fn balance(&self, master: &Master) {
        let rest_end = Mutex::new(Instant::now());
        tokio::select! {
            biased;
            () = self.time_moves(master, &rest_end) => {}
            () = self.take_share(master, &rest_end) => {}
        }
    }

    /// Requests for moving slots are slow however gently those are copied. So a move is made at full
    /// speed, and if there are clients, every node rests after it.
    async fn time_moves(&self, master: &Master, rest_end: &Mutex<Instant>) {
        let is_moving = |map: &ClusterMap| {
            let is_lent =
                |slot: &Placement| slot.logs.first().is_some_and(|it| map.is_alive(it.log));
            map.runs().any(|(slot, _)| !slot.is_settled() && is_lent(slot))
        };
        loop {
            self.directory.until(is_moving).await;
            let (started, batches) = (Instant::now(), master.batches.load(Relaxed));
            self.directory.until(|map| !is_moving(map)).await;
            if master.batches.load(Relaxed) != batches {
                *rest_end.lock() = Instant::now() + (REST * started.elapsed()).min(MAX_REST);
            }
        }
    }

    async fn take_share(&self, master: &Master, rest_end: &Mutex<Instant>) {
        let mut sizes = None;
        loop {
            let end = *rest_end.lock();
            if end > Instant::now() {
                tokio::time::sleep_until(end).await;
                continue;
            }
            let known = self.directory.revision();
            let beyond_share = known.map.next_move(master.id, false).is_none();
            let Some((donor, _)) = known.map.next_move(master.id, beyond_share) else {
                *self.no_room.lock() = None;
                self.directory.changed(known.number).await;
                continue;
            };
            // Those that are short of their share go first. If they do not, they lack room.
            if beyond_share
                && tokio::time::timeout(STALL_LIMIT, self.directory.changed(known.number))
                    .await
                    .is_ok()
            {
                continue;
            }
            if !self.is_steady(&known.map)
                || !self.take_some(master, (donor, beyond_share), &mut sizes).await
            {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Whether every member hears every other, and none is stopping.
    fn is_steady(&self, map: &ClusterMap) -> bool {
        let healths = self.healths.lock();
        let mut others =
            healths.iter().filter(|&(&id, _)| map.is_alive(id)).map(|(_, health)| health);
        *self.phase.lock() == Phase::Serving
            && self.misses.lock().is_empty()
            && others.all(|health| health.misses.is_empty() && health.phase == Phase::Serving)
    }

    /// Has the map give this master some of the donor's slots. False if it did not.
    async fn take_some(
        &self,
        master: &Master,
        (donor, beyond_share): (&Member, bool),
        sizes: &mut Option<Sizes>,
    ) -> bool {
        // Only for a drain is the last tenth of the memory used.
        let spare =
            if donor.draining { self.config.segment_len / 8 } else { self.config.memory / 10 };
        let room = master.store.room().saturating_sub(spare) as u64;
        let slots = self.directory.map().slots_where(|slot| slot.master == Some(donor.id));
        // Measuring costs the donor a scan, so it is not asked in vain.
        let used = self.healths.lock().get(&donor.id).map_or(0, |health| health.item_bytes);
        let mut fits = room >= used / slots.len().max(1) as u64;
        let is_fresh = |sizes: &Sizes| {
            sizes.donor == donor.id
                && sizes.taken_at.elapsed() < MAX_SIZES_AGE
                && used <= grown(sizes.total(&slots))
        };
        if fits && !sizes.as_ref().is_some_and(is_fresh) {
            let Ok((Response::Sizes(bytes), _)) =
                self.call(donor.id, Request::Measure, Bytes::new(), MEASURE_LIMIT).await
            else {
                return false;
            };
            *sizes = Some(Sizes { donor: donor.id, taken_at: Instant::now(), slots, bytes });
        }
        let mut taken = false;
        if let Some(sizes) = sizes.as_ref().filter(|_| fits) {
            let take = |map: &mut ClusterMap| {
                let (_, count) = map
                    .next_move(master.id, beyond_share)
                    .filter(|(next, _)| next.id == donor.id)?;
                let (slots, bytes) = sizes.pick(map, count.min(MAX_STEP), room);
                master.incoming_bytes.store(bytes as usize, Relaxed);
                map.spread(&slots, &[master.id]);
                fits = !slots.is_empty();
                fits.then_some(())
            };
            taken = self.directory.update(take).await.is_ok_and(|taken| taken.is_some());
        }
        let name = &self.options.name;
        let no_room =
            (!fits).then(|| format!("{name} has no room for more of the slots of {}", donor.name));
        let before = std::mem::replace(&mut *self.no_room.lock(), no_room.clone());
        if let Some(report) = no_room.filter(|report| before.as_ref() != Some(report)) {
            tracing::warn!("{report}");
        }
        taken
    }

    /// Has the others take this node's slots, and stop using it as a backup.
    pub async fn drain(&self) -> Result<()> {
        let (id, least) = (self.master().id, self.options.min_replicas + 1);
        let drain = |map: &mut ClusterMap| {
            let others = map.takers().filter(|&other| other != id).count();
            ensure!(
                others >= least,
                "a cluster needs {least} nodes, and without this one it would have {others}; start another first"
            );
            map.alive_mut(id)
                .map(|member| member.draining = true)
                .ok_or(anyhow::anyhow!("this node is joining again; try later"))
        };
        self.directory.update(drain).await??;
        self.draining.store(true, Relaxed);
        Ok(())
    }
}
