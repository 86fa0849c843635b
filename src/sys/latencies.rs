//! A histogram of durations that takes no lock, counts a batch at once, and adds up across threads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Clock;

/// The upper bounds of all buckets but the last.
const BOUNDS_US: [u64; 18] = [
    10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 5_000_000,
];

#[derive(Default)]
pub struct Latencies {
    counts: [AtomicU64; BOUNDS_US.len() + 1],
    sum_ns: AtomicU64,
}

impl Latencies {
    #[inline]
    pub fn record(&self, duration: Duration, count: usize) {
        let (ns, count) = (duration.as_nanos() as u64, count as u64);
        self.counts[BOUNDS_US.partition_point(|&us| us * 1000 < ns)].fetch_add(count, Relaxed);
        self.sum_ns.fetch_add(ns.saturating_mul(count), Relaxed);
    }

    pub fn time<T>(&self, clock: &dyn Clock, work: impl FnOnce() -> T) -> T {
        let started = clock.monotonic();
        let result = work();
        self.record(clock.monotonic() - started, 1);
        result
    }

    pub fn sum<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Distribution {
        let bounds = BOUNDS_US.iter().map(|&us| us as f64 / 1e6).chain([f64::MAX]);
        let mut all = Distribution { buckets: bounds.map(|bound| (bound, 0)).collect(), sum: 0.0 };
        for part in parts {
            all.buckets
                .iter_mut()
                .zip(&part.counts)
                .for_each(|((_, n), more)| *n += more.load(Relaxed));
            all.sum += part.sum_ns.load(Relaxed) as f64 / 1e9;
        }
        all
    }
}

/// In seconds.
#[derive(serde::Serialize)]
pub struct Distribution {
    /// Each one's upper bound, and how many fell between that and the bound before.
    pub buckets: Vec<(f64, u64)>,
    pub sum: f64,
}
