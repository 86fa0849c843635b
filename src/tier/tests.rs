//! The tier around a store, with a home that counts and can be held up.

use std::sync::atomic::AtomicUsize;

use tokio::sync::RwLock;

use super::*;
use crate::cleaner::CleanerThreads;
use crate::config::Settings;
use crate::store::tests::{Rig, SEED, seeded, set_op};
use crate::store::{Command, Expiry, Op, Outcome, Scratch, Span};
use crate::sys::test_disk::TestDisk;

const KEYS: usize = 3000;

struct Bench {
    rig: Rig,
    tier: Arc<Tier>,
    whole_reads: AtomicUsize,
    /// Held to keep reads of whole segments waiting.
    gate: RwLock<()>,
}

impl SpillHome for Bench {
    async fn put(&self, id: SpillId, file: Bytes) -> io::Result<()> {
        self.tier.archive.put(id, file).await
    }

    async fn read(&self, part: Part) -> io::Result<Bytes> {
        if part.entry.is_none() {
            self.whole_reads.fetch_add(1, Relaxed);
            drop(self.gate.read().await);
        }
        self.tier.archive.read(part).await
    }

    fn is_settled(&self) -> bool {
        true
    }
}

fn value(key: usize) -> Vec<u8> {
    format!("{key:08}").repeat(250).into()
}

impl Bench {
    async fn run(&self, op: Op, key: usize, value: &[u8]) -> (Outcome, Vec<u8>) {
        let (store, mut data, mut scratch) = (&self.rig.store, Vec::new(), Scratch::default());
        let key = Span::push(&mut data, key.to_string().as_bytes());
        let mut commands = [Command::new(op, key, Span::push(&mut data, value))];
        Command::hash_all(&mut commands, &data, SEED);
        loop {
            let mut answer = None;
            let emit =
                |_, outcome, value: &[u8]| answer.replace((outcome, value.to_vec())).is_none();
            store.run(&commands, &data, &mut scratch, (false, Duration::from_secs(60)), emit).await;
            match answer {
                Some(answer) => return answer,
                None => self.tier.fetch(store, self, &mut scratch.fetched).await,
            }
        }
    }

    async fn check(&self, key: usize) {
        assert_eq!(self.run(Op::Get, key, b"").await.1, value(key));
    }

    async fn until(&self, condition: impl Fn() -> bool) {
        let met = async {
            while !condition() {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), met).await.unwrap();
    }
}

/// Runs `test` once three times the memory has been written, with a cache that holds it all.
async fn with_spilled(test: impl AsyncFnOnce(&Bench)) {
    let settings =
        Settings { ssd_cache: Some(vec!["/ssd:64m".parse().unwrap()]), ..Settings::default() };
    let (rig, config) = (Rig::shedding(2048, WhenFull::Spill), Config::new(&settings).unwrap());
    let tier = Tier::open(
        Arc::new(TestDisk::default()),
        &*rig.clock,
        &config,
        DataSet::Transient,
        seeded(),
    );
    let _cleaners = CleanerThreads::start(rig.store.clone(), 1).unwrap();
    let bench =
        Bench { rig, tier: tier.unwrap(), whole_reads: AtomicUsize::new(0), gate: RwLock::new(()) };
    let script = async {
        for key in 0..KEYS {
            assert_eq!(bench.run(set_op(Expiry::Never), key, &value(key)).await.0, Outcome::Stored);
        }
        bench.until(|| !bench.rig.store.is_short()).await;
        test(&bench).await;
    };
    tokio::select! {
        () = bench.tier.run(&bench.rig.store, &bench) => unreachable!(),
        () = script => {}
    }
}

#[tokio::test]
async fn spilling_writes_through_and_only_a_value_needs_a_read() {
    with_spilled(async |bench| {
        let reads =
            || [&bench.tier.stats.hits, &bench.tier.stats.misses].map(|count| count.load(Relaxed));
        assert_eq!(bench.run(Op::Get, KEYS, b"").await.0, Outcome::NotFound);
        assert_eq!(bench.run(set_op(Expiry::Never), 0, &value(0)).await.0, Outcome::Stored);
        assert_eq!(bench.run(Op::Touch(Expiry::In(100)), 1, b"").await.0, Outcome::Touched);
        assert_eq!(reads(), [0, 0]);
        for key in 0..1000 {
            bench.check(key).await;
        }
        assert_eq!(reads(), [999, 0]);
    })
    .await;
}

#[tokio::test]
async fn misses_read_from_the_home_and_fill_the_cache_once() {
    with_spilled(async |bench| {
        let (stats, gate) = (&bench.tier.stats, bench.gate.write().await);
        bench.tier.cache.force_evict(|_| true);
        join_all((0..10).map(|key| bench.check(key))).await;
        assert_eq!(stats.misses.load(Relaxed), 10);
        drop(gate);
        bench.until(|| bench.tier.fills.lock().is_empty()).await;
        bench.check(11).await;
        assert_eq!((bench.whole_reads.load(Relaxed), stats.hits.load(Relaxed)), (1, 1));
    })
    .await;
}

#[tokio::test]
async fn an_item_that_turns_hot_comes_back_with_its_token() {
    with_spilled(async |bench| {
        let first = bench.run(Op::Get, 5, b"").await;
        for _ in 0..20 {
            assert_eq!(bench.run(Op::Get, 5, b"").await, first);
        }
        let stats = &bench.tier.stats;
        assert_eq!((stats.hits.load(Relaxed), stats.brought_back.load(Relaxed)), (4, 1));
    })
    .await;
}

#[tokio::test]
async fn sparse_segments_are_cleaned_and_dead_ones_leave_the_cache() {
    with_spilled(async |bench| {
        let (before, cache) = (bench.tier.cache.usage().files, &bench.tier.cache);
        for key in (0..KEYS).filter(|key| key % 10 != 0) {
            assert_eq!(bench.run(Op::Delete, key, b"").await.0, Outcome::Deleted);
        }
        bench.until(|| cache.usage().files <= before / 4).await;
        assert!(bench.tier.stats.cleaned_segments.load(Relaxed) > 0);
        for key in (0..KEYS).step_by(10) {
            bench.check(key).await;
            bench.run(Op::Delete, key, b"").await;
        }
        bench.until(|| cache.usage().used_bytes == 0).await;
    })
    .await;
}
