//! Seeded runs: a random cluster, random requests and random faults.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::workload::Workload;
use super::{model, settings, simulate, sleep};
use crate::config::{Settings, WhenFull};
use crate::sys::process::cores;

const SEEDS_BY_DEFAULT: u64 = 300;
/// One seed in so many has more data than memory.
const SPILLING_EVERY: u64 = 20;

/// What a run did, as proof that it did something.
#[derive(Debug, Default, PartialEq)]
struct Tally {
    calls: u64,
    errors: u64,
    recoveries: u64,
    migrations: u64,
    spilled: u64,
    compactions: u64,
    combined_cleanings: u64,
    /// Of every call, with its times.
    digest: u64,
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.calls += other.calls;
        self.errors += other.errors;
        self.recoveries += other.recoveries;
        self.migrations += other.migrations;
        self.spilled += other.spilled;
        self.compactions += other.compactions;
        self.combined_cleanings += other.combined_cleanings;
        self.digest ^= other.digest;
    }
}

fn run(seed: u64, tally: &mut Tally) {
    let mut random = fastrand::Rng::with_seed(seed);
    let (nodes, heavy) = (random.usize(3..=5), random.u8(..4) == 0);
    let replicas = random.usize(2..nodes.min(4));
    let spills = seed.is_multiple_of(SPILLING_EVERY);
    let settings = Settings {
        when_full: spills.then_some(WhenFull::Spill),
        ssd_cache: (spills && random.bool()).then(|| vec!["/ssd:1m".parse().unwrap()]),
        replicas: Some(replicas),
        min_replicas: Some(random.usize(1..=2)),
        backup_fsync: Some(random.bool()),
        memory_limit: "1536k".parse().ok(),
        ..settings(nodes)
    };
    let history = simulate(random.u64(..), settings, async |world| {
        let workload = Workload::new(
            world,
            if spills {
                3000
            } else if heavy {
                600
            } else {
                100
            },
        );
        if spills {
            workload.fill().await;
        }
        let clients = join_all((0..4).map(|client| workload.run(client == 0 && (heavy || spills))));
        let faults = async {
            sleep(random.u64(..200)).await;
            let images = world.take_images();
            for _ in 0..random.usize(1..=3) {
                sleep(random.u64(..if heavy { 1500 } else { 300 })).await;
                let flushes = random.u8(..12) == 0;
                let flush = async {
                    if flushes {
                        sleep(550).await;
                        workload.flush().await;
                    }
                };
                tokio::join!(biased; world.episode(&images, &mut random), flush);
            }
            world.settle().await;
            workload.stopped.set(true);
        };
        tokio::join!(biased; clients, faults);
        world.settle().await;
        workload.read_all().await;
        for cluster in (0..world.nodes()).filter_map(|node| world.cluster(node)) {
            let stats = &cluster.store().cleaner.stats;
            tally.recoveries += cluster.recoveries();
            tally.spilled += cluster.store().spilled.stubs() as u64;
            tally.migrations += cluster.migrations();
            tally.compactions += stats.compactions.load(Relaxed);
            tally.combined_cleanings += stats.combined_cleanings.load(Relaxed);
        }
        // The logs must say what the memories do.
        (0..world.nodes()).for_each(|node| world.crash(node));
        (0..world.nodes()).for_each(|node| world.boot(node));
        world.settle().await;
        workload.read_all().await;
        workload.history.take()
    });
    model::check(&history).unwrap_or_else(|failure| panic!("{failure}"));
    for call in &history {
        tally.calls += 1;
        tally.errors += u64::from(call.reply.as_ref().is_none_or(|reply| reply.contains("ERROR")));
        let reply = call.reply.as_deref().unwrap_or_default().as_bytes();
        tally.digest = xxhash_rust::xxh3::xxh3_64_with_seed(reply, tally.digest ^ call.end as u64);
    }
}

/// One seed, or `FIRST..END`, from RAMLOG_SIM_SEED.
pub fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RAMLOG_SIM_SEED") else {
        let first = fastrand::u64(..1 << 40);
        return first..first + SEEDS_BY_DEFAULT;
    };
    let number = |text: &str| text.parse().expect("RAMLOG_SIM_SEED is a number, or FIRST..END");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

#[test]
fn histories_are_linearizable_and_a_healed_cluster_is_whole() {
    let (seeds, all) = (seeds(), Mutex::new((Tally::default(), Vec::new())));
    let left = Mutex::new(seeds.clone());
    let work = || {
        let next = || left.lock().next().filter(|_| all.lock().1.len() < 5);
        while let Some(seed) = next() {
            let mut tally = Tally::default();
            let ended =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(seed, &mut tally)));
            let (sum, failed) = &mut *all.lock();
            sum.add(&tally);
            failed.extend(ended.is_err().then_some(seed));
        }
    };
    std::thread::scope(|scope| (0..cores()).for_each(|_| _ = scope.spawn(work)));
    let (tally, failed) = all.into_inner();
    assert!(
        failed.is_empty(),
        "seeds {failed:?} failed; repeat one with: scripts/simulate {}",
        failed[0]
    );
    println!("seeds {seeds:?}: {tally:?}");
    let Tally { recoveries, migrations, spilled, compactions, combined_cleanings, .. } = tally;
    assert!(
        seeds.count() < 100
            || recoveries.min(migrations).min(spilled).min(compactions).min(combined_cleanings) > 0
    );
}

#[test]
fn a_seed_repeats_its_run() {
    for seed in seeds().take(5) {
        let [mut first, mut second] = Default::default();
        run(seed, &mut first);
        run(seed, &mut second);
        assert_eq!(first, second, "seed {seed}");
    }
}
