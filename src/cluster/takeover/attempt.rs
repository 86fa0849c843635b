//! One attempt to take over some slots, step by step.
//!
//! If the data will fit, the slots are served while they load, and there is no way back. If it may
//! not, they are loaded first, so that a load which runs out of memory can be abandoned.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::source::{Lender, Place, Source, latest_flushes};
use super::{Load, Retries, Setback};
use crate::cluster::Cluster;
use crate::cluster::map::{ClusterMap, Placement, Standing, Tenure};
use crate::cluster::master::Master;
use crate::index::SlotSet;
use crate::log::{Busy, SegmentId};
use crate::store::Replay;
use crate::transport::MasterId;

/// With fewer items to a share than this, a few large ones can upset an estimate.
const MIN_ITEMS_TO_ESTIMATE: u64 = 1000;

pub struct Takeover<'a> {
    pub cluster: &'a Cluster,
    pub master: &'a Master,
    /// Oldest first.
    pub logs: &'a [MasterId],
    pub slots: &'a SlotSet,
    /// As it was when the attempt began.
    pub map: &'a ClusterMap,
}

impl Takeover<'_> {
    /// On success the slots' data is in this master's durable log; on failure none of it is.
    pub(super) async fn attempt(&self, retries: &mut Retries<'_>) -> Result<(), Setback> {
        let Self { cluster, master, slots, .. } = *self;
        let (started, store) = (Instant::now(), &master.store);
        if master.lent.lock().held.meets(slots) {
            cluster.drop_lent(master).await;
        }
        let mut sources = self.survey(false).await;
        if self.may_salvage(sources.as_ref().err()) {
            sources = self.survey(true).await;
        }
        let sources = sources?;
        let last = sources.last().expect("a slot with a master has a log");
        let name = self.map.member(last.log).map_or("", |member| &member.name);
        let is_migration = matches!(last.place, Place::Memory(_));
        let size = if is_migration {
            Some(master.incoming_bytes.load(Relaxed))
        } else {
            self.size_if_it_fits(&sources)
        };
        if is_migration && size > Some(store.room()) {
            // Clients have used the room meanwhile.
            self.change_each(|slot| *slot = Placement::settled(slot.logs[0])).await;
            return Ok(());
        }
        tracing::info!(
            "{} {} slots of {name}",
            if is_migration { "taking" } else { "recovering" },
            slots.len()
        );

        let _loading = store.begin_takeover(slots, size.unwrap_or(0));
        let own = Tenure { log: master.id, since: self.prepare(&sources).await? };
        let time = sources.iter().map(|source| source.time).max().unwrap_or(0);
        let mut replay = Replay::new(store.clone(), slots.clone(), time, latest_flushes(&sources));
        if size.is_some() || slots.len() == 1 {
            replay.keep_all_graves();
        }
        let leases = sources.iter().filter_map(|source| match source.place {
            Place::Backups { lease_end, .. } => Some(lease_end),
            Place::Memory(_) => None,
        });
        let lease_end = leases.max().unwrap_or(started);
        let load = Arc::new(Load::new(slots.clone(), replay, sources, size.is_some()));
        if size.is_some() {
            master.loads.write().push(load.clone());
            tokio::time::sleep_until(lease_end).await;
            self.change_each(|slot| serve(slot, own)).await;
            tracing::debug!("serving them after {} ms", started.elapsed().as_millis());
            self.load_for_good(&load, retries).await;
            master.loads.write().retain(|other| !Arc::ptr_eq(other, &load));
        } else if let Err(setback) = cluster.load_all(master, &load).await {
            load.abandon().await;
            return Err(setback);
        }
        // This ends only with the commit, or with this master.
        let swap = load.commit();
        store.log.signals().until(|| (!store.log.is_pending(swap)).then_some(())).await;
        tokio::time::sleep_until(lease_end).await;
        let settled = Placement::settled(own);
        if self.change_each(|slot| *slot = settled.clone()).await {
            let (count, verb) = if is_migration {
                (&cluster.migrations, "took")
            } else {
                (&cluster.recoveries, "recovered")
            };
            count.fetch_add(1, Relaxed);
            tracing::info!(
                "{verb} {} slots of {name} in {} ms",
                slots.len(),
                started.elapsed().as_millis()
            );
        }
        Ok(())
    }

    /// Changes the slots in the map, unless this master is presumed dead.
    pub(super) async fn change(&self, change: impl Fn(&mut ClusterMap, &SlotSet)) -> bool {
        let id = self.master.id;
        let change = |map: &mut ClusterMap| {
            // An earlier try may have gone through unseen, and a slot have left and come back since.
            let slots = self.slots.filter(|slot| {
                let (now, then) = (&map.slots[slot.index()], &self.map.slots[slot.index()]);
                now.master == Some(id)
                    && now.logs.iter().filter(|tenure| tenure.log != id).eq(&*then.logs)
            });
            map.is_alive(id).then(|| change(map, &slots)).is_some()
        };
        self.cluster.directory.insist(change).await
    }

    async fn change_each(&self, change: impl Fn(&mut Placement)) -> bool {
        self.change(|map, slots| slots.iter().for_each(|slot| change(&mut map.slots[slot.index()])))
            .await
    }

    async fn survey(&self, salvage: bool) -> Result<Vec<Source>, Setback> {
        let known = self.cluster.directory.revision();
        let find = async |&log: &MasterId| match known.map.member(log) {
            Some(member) if member.standing == Standing::Dead => {
                self.locate(member, salvage && member.salvage).await
            }
            Some(_) => {
                Lender { id: log, slots: self.slots.clone(), revision: known.number }
                    .begin(self.cluster)
                    .await
            }
            None => Err(Setback::Waiting("another master has recovered it".into())),
        };
        try_join_all(self.logs.iter().map(find)).await
    }

    fn may_salvage(&self, setback: Option<&Setback>) -> bool {
        let map = self.cluster.directory.map();
        setback.is_some_and(Setback::lacks_replicas)
            && self.logs.iter().any(|&log| map.member(log).is_some_and(|member| member.salvage))
    }

    /// About how much room the slots need, if this master is sure enough to have it.
    fn size_if_it_fits(&self, sources: &[Source]) -> Option<usize> {
        let healths = self.cluster.healths.lock();
        let (mut likely, mut most) = (0, 0);
        for source in sources {
            let held = self.map.slots_where(|slot| slot.tenure(source.log).is_some()).len() as u64;
            let share = |whole: u64| whole * self.slots.len() as u64 / held;
            let (whole, items, largest) = match (healths.get(&source.log), &source.place) {
                (Some(health), _) => {
                    (health.used_bytes, health.items, health.largest_collection_bytes)
                }
                // The index of the smallest entries takes nearly as much as they do.
                (None, Place::Backups { segments, .. }) => {
                    (segments.iter().map(|stored| 2 * stored.stored_len()).sum(), 0, 0)
                }
                (None, Place::Memory(_)) => return None,
            };
            likely += share(whole);
            most += if share(items) < MIN_ITEMS_TO_ESTIMATE {
                whole
            } else {
                whole.min(share(whole) * 5 / 4 + 16 * largest)
            };
        }
        (most + self.cluster.config.segment_len as u64 / 2 <= self.master.store.room() as u64)
            .then_some(likely as usize)
    }

    /// Puts in this master's durable log all that the slots need besides their entries. Returns the
    /// lowest segment that can get those.
    async fn prepare(&self, sources: &[Source]) -> Result<SegmentId, Busy> {
        let (store, patience) = (&self.master.store, self.cluster.config.patience);
        let sync = async || self.master.replication.sync(patience).await.then_some(()).ok_or(Busy);
        let floor = sources.iter().map(|source| source.version).max().unwrap_or_default();
        store.retry(patience, || store.log.appender().reserve_versions(floor)).await?;
        sync().await?;
        store.log.appender().raise_versions(floor);

        let is_back = self.master.lent.lock().former.meets(self.slots);
        let since = if is_back {
            store.retry(patience, || store.log.appender().start_afresh()).await?
        } else {
            SegmentId::default()
        };
        let map = self.cluster.directory.map();
        for source in sources {
            for &(router, floor) in &source.floors {
                store.raise_floor(
                    router,
                    if map.is_dead(MasterId(router)) { u64::MAX } else { floor },
                );
            }
            for records in source.completions.iter().filter(|records| !records.is_empty()) {
                store.retry(patience, || store.adopt_completions(records)).await?;
            }
        }
        let flushes = &latest_flushes(sources);
        store.retry(patience, || store.adopt_flushes(flushes, self.slots)).await?;
        sync().await?;
        Ok(since)
    }

    /// Goes on until all is loaded, finding the logs anew after each setback.
    async fn load_for_good(&self, load: &Arc<Load>, retries: &mut Retries<'_>) {
        let mut seen = self.cluster.directory.number();
        let mut result = self.cluster.load_all(self.master, load).await;
        while let Err(setback) = result {
            retries.report(if let Setback::Full = setback { &Setback::Overfull } else { &setback });
            if setback.lacks_replicas() {
                self.change_each(|slot| slot.serving = false).await;
            }
            retries.wait(seen).await;
            seen = self.cluster.directory.number();
            result = match self.survey(self.may_salvage(Some(&setback))).await {
                Ok(sources) => {
                    load.set_sources(sources);
                    self.cluster.load_all(self.master, load).await
                }
                Err(setback) => Err(setback),
            };
        }
    }
}

/// From here on, a recovery of the slot must replay this master's log too.
fn serve(slot: &mut Placement, own: Tenure) {
    if slot.tenure(own.log).is_none() {
        slot.logs = slot.logs.iter().copied().chain([own]).collect();
    }
    slot.serving = true;
}
