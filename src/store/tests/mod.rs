//! Tests of the store with its log, index and cleaner, and the harness that they share.

mod collections;
mod durability;
mod eviction;
mod home;
mod memory;
mod model;
mod time;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{
    Command, Expiry, Flush, Mode, Op, Outcome, Progress, Scratch, Span, Store, StoreOptions,
};
use crate::config::WhenFull;
use crate::index::Seed;
use crate::log::{Busy, Geometry, Home, LogPosition};
use crate::sys::ManualClock;

pub const SEED: Seed = Seed(0x5eed);

/// A generator seeded from `RAMLOG_TEST_SEED`, or at random. The seed is shown if the test fails.
pub fn seeded() -> fastrand::Rng {
    let seed = std::env::var("RAMLOG_TEST_SEED")
        .map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("repeat with RAMLOG_TEST_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

/// Repeats `attempt` until it succeeds. Failing for long is a deadlock.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, Busy>) -> T {
    let started = Instant::now();
    loop {
        if let Ok(done) = attempt() {
            return done;
        }
        assert!(started.elapsed() < Duration::from_secs(60), "no progress");
        std::thread::sleep(Duration::from_micros(50));
    }
}

/// A store with segments of 64 KB, on a clock that stands still.
#[derive(Clone)]
pub struct Rig {
    pub store: Arc<Store>,
    pub clock: Arc<ManualClock>,
}

#[derive(Debug)]
pub struct Answer {
    pub outcome: Outcome,
    pub value: Vec<u8>,
    pub depends_on: LogPosition,
}

pub const fn set_op(expiry: Expiry) -> Op {
    Op::Store { mode: Mode::Set, flags: 0, expiry }
}

pub fn flush_of(id: u64, when: Expiry) -> Flush {
    Flush { id, when, prefix: None }
}

impl Rig {
    pub fn new(memory_kb: usize, durable: bool) -> Self {
        Self::on(ManualClock::new(), Geometry::new(memory_kb << 10, 64 << 10), durable)
    }

    pub fn shedding(memory_kb: usize, when_full: WhenFull) -> Self {
        let geometry = Geometry::new(memory_kb << 10, 64 << 10);
        Self::with(ManualClock::new(), geometry, Home::None, when_full)
    }

    pub fn on(clock: Arc<ManualClock>, geometry: Geometry, durable: bool) -> Self {
        let home = if durable { Home::Backups } else { Home::None };
        Self::with(clock, geometry, home, WhenFull::Refuse)
    }

    fn with(clock: Arc<ManualClock>, geometry: Geometry, home: Home, when_full: WhenFull) -> Self {
        let options = StoreOptions {
            geometry,
            max_value_len: geometry.segment_len / 4,
            seed: SEED,
            home,
            when_full,
            sticky_limit: usize::MAX,
            compacts: true,
            version_floor: None,
            time: None,
        };
        Self { store: Store::new(options, clock.clone()).unwrap(), clock }
    }

    pub fn try_run(&self, op: Op, key: &[u8], value: &[u8]) -> Result<Answer, Busy> {
        let mut data = Vec::new();
        let mut commands =
            [Command::new(op, Span::push(&mut data, key), Span::push(&mut data, value))];
        Command::hash_all(&mut commands, &data, SEED);
        let (mut progress, mut answer) = (Progress::default(), None);
        let mut emit =
            |_, outcome, value: &[u8]| answer.replace((outcome, value.to_vec())).is_none();
        self.store.execute(
            &commands,
            &data,
            Default::default(),
            &mut Scratch::default(),
            &mut progress,
            &mut emit,
        )?;
        let (outcome, value) = answer.unwrap();
        Ok(Answer { outcome, value, depends_on: progress.depends_on })
    }

    pub fn run(&self, op: Op, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Answer {
        eventually(|| self.try_run(op.clone(), key.as_ref(), value.as_ref()))
    }

    pub fn set(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Outcome {
        self.run(set_op(Expiry::Never), key, value).outcome
    }

    pub fn delete(&self, key: impl AsRef<[u8]>) -> Outcome {
        self.run(Op::Delete, key, "").outcome
    }

    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        let answer = self.run(Op::Get, key, "");
        (answer.outcome != Outcome::NotFound).then_some(answer.value)
    }

    /// Runs the cleaner on this thread until it has nothing to do.
    pub fn clean(&self) {
        while self.store.cleaner.step(&*self.store, 0) {}
    }
}
