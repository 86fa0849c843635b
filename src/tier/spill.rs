//! Writes spilled segments: from cold items in memory, and from what lives in sparse segments.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use super::file::{self, HEADER_LEN, Part};
use super::{SpillHome, TIDY_INTERVAL, Tier};
use crate::log::Busy;
use crate::store::{Moved, SpillId, Spot, Store};
use crate::sys::blocking;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// The most segments that one cleaning reads.
const MAX_VICTIMS: usize = 16;
/// Stubs that are written between two turns of the event loop.
const STEP: usize = 128;

/// A segment that is being put together.
struct Draft {
    file: Vec<u8>,
    /// By entry, where it was before; empty if they all come from memory.
    origins: Vec<Spot>,
}

/// Keeps a segment from being taken for garbage before its stubs exist.
struct Unborn<'a>(&'a Store, SpillId);

impl Drop for Unborn<'_> {
    fn drop(&mut self) {
        self.0.spilled.list(self.1, false);
    }
}

impl Tier {
    pub(super) async fn keep_spilling(&self, store: &Arc<Store>, home: &impl SpillHome) {
        loop {
            store.shedding.wanted.notified().await;
            while store.is_short() {
                let source = store.clone();
                let (searched, file) = blocking(move || {
                    let mut file = file::begin(source.spill_len());
                    (source.copy_cold(&mut file), file)
                })
                .await;
                if file.len() > HEADER_LEN {
                    self.spill(store, home, Draft { file, origins: Vec::new() }).await;
                } else if !searched {
                    break;
                }
            }
        }
    }

    /// Tries until it is done. Meanwhile a full store refuses writes.
    async fn spill(&self, store: &Store, home: &impl SpillHome, draft: Draft) {
        let (unborn, file, origins) = self.name(store, draft);
        while let Err(error) = self.put(home, unborn.1, &file).await {
            if !store.set_spilling_fails(true) {
                tracing::error!(
                    "once memory is full, writes are refused until items can be spilled: {error}"
                );
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        if store.set_spilling_fails(false) {
            tracing::info!("items are spilled again");
        }
        point_at(store, unborn.1, &file, &origins).await;
        self.stats.spilled_segments.fetch_add(1, Relaxed);
    }

    fn name<'a>(
        &self,
        store: &'a Store,
        Draft { mut file, origins }: Draft,
    ) -> (Unborn<'a>, Bytes, Vec<Spot>) {
        let id = SpillId(self.random.lock().u64(..));
        store.spilled.list(id, true);
        file::finish(&mut file, id);
        (Unborn(store, id), file.into(), origins)
    }

    /// Writes through the cache.
    async fn put(&self, home: &impl SpillHome, id: SpillId, file: &Bytes) -> io::Result<()> {
        tokio::join!(biased; home.put(id, file.clone()), self.cache.store(id, file.clone())).0
    }

    pub(super) async fn keep_cleaning(&self, store: &Arc<Store>, home: &impl SpillHome) {
        // Those that could not be read. They are tried again every few minutes.
        let mut passed_over = BTreeSet::new();
        for round in 0_u64.. {
            let victims = choose(store, &passed_over);
            let is_calm = !victims.is_empty() && home.is_settled() && !store.is_loading();
            if !(is_calm && self.clean(store, home, &victims, &mut passed_over).await) {
                tokio::time::sleep(TIDY_INTERVAL / 4).await;
            }
            if round % 256 == 0 {
                passed_over.clear();
            }
        }
    }

    /// Says whether any of the victims is dead afterwards.
    async fn clean(
        &self,
        store: &Arc<Store>,
        home: &impl SpillHome,
        victims: &[SpillId],
        passed_over: &mut BTreeSet<SpillId>,
    ) -> bool {
        let mut draft = Draft { file: file::begin(store.spill_len()), origins: Vec::new() };
        for &id in victims {
            let cached = self.read_cached(Part::whole(id)).await;
            let Some(victim) = (match cached {
                None => home.read(Part::whole(id)).await.ok(),
                cached => cached,
            }) else {
                passed_over.insert(id);
                continue;
            };
            let store = store.clone();
            draft = blocking(move || {
                for (offset, entry) in file::entries(&victim) {
                    let spot = Spot::new(id, offset, &entry.header);
                    // A takeover may have brought more stubs since the victims were chosen.
                    if draft.file.len() < HEADER_LEN + store.spill_len()
                        && store.points_at(entry.key(), spot)
                    {
                        draft.file.extend_from_slice(entry.bytes);
                        draft.origins.push(spot);
                    }
                }
                draft
            })
            .await;
        }
        if !draft.origins.is_empty() {
            let (unborn, file, origins) = self.name(store, draft);
            if self.put(home, unborn.1, &file).await.is_ok() {
                point_at(store, unborn.1, &file, &origins).await;
            }
        }
        let dead: Vec<_> = victims.iter().filter(|&&id| !store.spilled.is_live(id)).collect();
        self.cache.force_evict(|id| dead.contains(&&id));
        self.stats.cleaned_segments.fetch_add(dead.len() as u64, Relaxed);
        !dead.is_empty()
    }
}

/// The sparsest segments whose live entries fit in one, if there are two that are less than half live.
fn choose(store: &Store, passed_over: &BTreeSet<SpillId>) -> Vec<SpillId> {
    let (mut sparse, full, mut total) = (store.spilled.usage(), store.spill_len(), 0);
    sparse.retain(|(live, id)| 2 * live < full && !passed_over.contains(id));
    sparse.sort_unstable();
    let fitting = sparse.iter().take(MAX_VICTIMS).take_while(|(live, _)| {
        total += live;
        total <= full
    });
    if sparse.len() < 2 { Vec::new() } else { fitting.map(|(_, id)| *id).collect() }
}

/// Gives the entries of a durable segment their stubs.
async fn point_at(store: &Store, id: SpillId, file: &[u8], origins: &[Spot]) {
    let describe = |(number, (offset, entry)): (usize, (usize, _))| {
        let entry: crate::log::Entry<'_> = entry;
        Moved {
            entry,
            from: origins.get(number).copied(),
            to: Spot::new(id, offset, &entry.header),
        }
    };
    let mut entries = file::entries(file).enumerate();
    loop {
        let step: Vec<_> = entries.by_ref().take(STEP).map(describe).collect();
        if step.is_empty() {
            return;
        }
        let mut left = &step[..];
        while let Err(Busy) = store.retry(TIDY_INTERVAL, || store.point_at(&mut left)).await {}
        store.log.signals().progress.notify_waiters();
        tokio::task::yield_now().await;
    }
}
