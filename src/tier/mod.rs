//! The SSD tier: spilled segments, their durable home, and the cache in front of it.

mod archive;
mod cache;
mod file;
mod heat;
mod spill;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub use archive::{Archive, data_sets_in, set_aside_unused};
pub use cache::is_sound_metadata;
pub use file::{DataSet, Part};

use crate::config::{Config, WhenFull};
use crate::log::Entry;
use crate::store::{Fetched, SpillId, Spot, Store};
use crate::sys::{Clock, Disk, blocking};
use cache::Cache;
use heat::Heat;

/// Segments that wait to be copied into the cache. Further misses ask again later.
const MAX_FILLS: usize = 256;
const TIDY_INTERVAL: Duration = Duration::from_secs(2);

/// Where spilled segments are durable.
pub trait SpillHome: Sync {
    fn put(&self, id: SpillId, file: Bytes) -> impl Future<Output = io::Result<()>> + Send;
    /// What it returns has been checked.
    fn read(&self, part: Part) -> impl Future<Output = io::Result<Bytes>> + Send;
    /// Whether the store has all the slots that it is going to get.
    fn is_settled(&self) -> bool;
}

#[derive(Default)]
pub struct TierStats {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub fills: AtomicU64,
    pub failed_reads: AtomicU64,
    pub spilled_segments: AtomicU64,
    pub cleaned_segments: AtomicU64,
    pub brought_back: AtomicU64,
}

pub struct Tier {
    pub archive: Arc<Archive>,
    pub cache: Arc<Cache>,
    pub stats: TierStats,
    heat: Heat,
    /// The first is being copied.
    fills: Mutex<VecDeque<SpillId>>,
    fill_wanted: Notify,
    random: Mutex<fastrand::Rng>,
    patience: Duration,
    poll_limit: Duration,
}

impl Tier {
    pub fn open(
        disk: Arc<dyn Disk>,
        clock: &dyn Clock,
        config: &Config,
        set: DataSet,
        mut random: fastrand::Rng,
    ) -> io::Result<Arc<Self>> {
        let tier = &config.tier;
        Ok(Arc::new(Self {
            archive: Archive::open(disk.clone(), tier, set, config.has_archive())?,
            cache: Cache::open(disk, clock, set, tier, random.fork()),
            stats: TierStats::default(),
            heat: Heat::default(),
            fills: Mutex::default(),
            fill_wanted: Notify::new(),
            random: Mutex::new(random),
            patience: config.patience,
            poll_limit: 2 * config.busy_poll,
        }))
    }

    /// Reads the values that a batch has stopped for.
    pub async fn fetch(&self, store: &Store, home: &impl SpillHome, fetched: &mut Fetched) {
        let (mut slow, mut polled, started) = (Vec::new(), Vec::new(), Instant::now());
        for spot in fetched.take_wanted() {
            match self.cache.find(spot.segment) {
                Some(reader) => polled.push((spot, reader, vec![0; spot.range().len()])),
                None => slow.push(spot),
            }
        }
        // An SSD answers sooner than a thread is woken and wakes this one again.
        loop {
            polled.retain_mut(|(spot, reader, entry)| {
                match reader.poll_read(spot.range(), entry) {
                    Poll::Ready(true) => {
                        self.stats.hits.fetch_add(1, Relaxed);
                        self.deliver(store, *spot, Some(std::mem::take(entry).into()), fetched);
                    }
                    Poll::Pending if started.elapsed() < self.poll_limit => return true,
                    _ => slow.push(*spot),
                }
                false
            });
            if polled.is_empty() {
                break;
            }
            tokio::task::yield_now().await;
        }
        let read = async |spot: Spot| {
            let read = self.read_entry(home, Part::of(spot));
            (spot, tokio::time::timeout(self.patience, read).await.ok().flatten())
        };
        for (spot, entry) in join_all(slow.into_iter().map(read)).await {
            self.deliver(store, spot, entry, fetched);
        }
    }

    fn deliver(&self, store: &Store, spot: Spot, entry: Option<Bytes>, fetched: &mut Fetched) {
        match &entry {
            None => _ = self.stats.failed_reads.fetch_add(1, Relaxed),
            Some(entry) => {
                let comes_back = store.shedding.when_full == WhenFull::Spill
                    && self.heat.is_hot(spot, store.spilled.stubs(), store.log.now())
                    && store.bring_back(spot, Entry::trusted(entry));
                self.stats.brought_back.fetch_add(comes_back.into(), Relaxed);
            }
        }
        fetched.insert(spot, entry);
    }

    /// For a backup, which should neither warm an item nor fill the cache.
    pub async fn read_unnoticed(&self, home: &impl SpillHome, spot: Spot) -> Option<Bytes> {
        let read = async {
            match self.read_cached(Part::of(spot)).await {
                None => home.read(Part::of(spot)).await.ok(),
                cached => cached,
            }
        };
        tokio::time::timeout(self.patience, read).await.ok().flatten()
    }

    async fn read_cached(&self, part: Part) -> Option<Bytes> {
        let reader = self.cache.find(part.id)?;
        blocking(move || reader.read(&part).map(Bytes::from)).await
    }

    async fn read_entry(&self, home: &impl SpillHome, part: Part) -> Option<Bytes> {
        if let Some(entry) = self.read_cached(part.clone()).await {
            self.stats.hits.fetch_add(1, Relaxed);
            return Some(entry);
        }
        self.stats.misses.fetch_add(1, Relaxed);
        if self.cache.has_disks() {
            let mut fills = self.fills.lock();
            if fills.len() < MAX_FILLS && !fills.contains(&part.id) {
                fills.push_back(part.id);
                self.fill_wanted.notify_one();
            }
        }
        home.read(part)
            .await
            .inspect_err(|error| tracing::debug!("a spilled value cannot be read: {error}"))
            .ok()
    }

    /// Does the tier's work for one store, for as long as it is polled.
    pub async fn run(&self, store: &Arc<Store>, home: &impl SpillHome) {
        tokio::join!(biased;
            self.keep_spilling(store, home),
            self.keep_cleaning(store, home),
            self.keep_filling(store, home),
            self.keep_cache_tidy(store, home),
        );
    }

    /// The same for a lone node. The store must list what the archive holds: with a command log, only
    /// a checkpoint releases a segment.
    pub async fn run_alone(self: Arc<Self>, store: Arc<Store>) {
        let remove_unused = async {
            loop {
                tokio::time::sleep(TIDY_INTERVAL / 4).await;
                if !store.log.has_home() {
                    store.spilled.release(store.spilled.unused());
                }
                let ids = self.archive.list().into_iter();
                self.archive.remove(ids.filter(|&id| !store.spilled.is_listed(id)).collect()).await;
            }
        };
        tokio::join!(biased; self.run(&store, &self.archive), remove_unused);
    }

    async fn keep_filling(&self, store: &Store, home: &impl SpillHome) {
        loop {
            let Some(id) = self.fills.lock().front().copied() else {
                self.fill_wanted.notified().await;
                continue;
            };
            if store.spilled.is_live(id) && !self.cache.contains(id) {
                match home.read(Part::whole(id)).await {
                    Ok(file) => {
                        self.cache.store(id, file).await;
                        self.stats.fills.fetch_add(1, Relaxed);
                    }
                    // Else each read of a damaged segment's sound entries would read all of it.
                    Err(_) => tokio::time::sleep(TIDY_INTERVAL / 8).await,
                }
            }
            self.fills.lock().pop_front();
        }
    }

    async fn keep_cache_tidy(&self, store: &Arc<Store>, home: &impl SpillHome) {
        let mut due = tokio::time::Instant::now();
        while self.cache.has_disks() {
            let is_due =
                tokio::time::timeout_at(due, self.cache.removable.notified()).await.is_err();
            let (cache, store, is_settled) = (self.cache.clone(), store.clone(), home.is_settled());
            let tidy = move || {
                if is_due && is_settled && !store.is_loading() {
                    cache.force_evict(|id| !store.spilled.is_live(id));
                }
                cache.remove_doomed();
                let adopted = cache.adopt_next();
                if is_due {
                    cache.save();
                }
                adopted
            };
            if blocking(tidy).await {
                self.cache.removable.notify_one();
            }
            if is_due {
                due = tokio::time::Instant::now() + TIDY_INTERVAL;
            }
        }
    }
}
