//! Work on the log, the index, the parser and the cleaner, for `benches/`. No part of the interface.

use std::hint::black_box;
use std::sync::Arc;

use crate::cleaner::CleanerThreads;
use crate::config::{Config, Dialect, Durability, Protocols, Settings, WhenFull};
use crate::index::Seed;
use crate::log::{Draft, Kind, Version};
use crate::protocol::{Batch, Codec, Rules};
use crate::store::{
    Command, Expiry, Mode, Op, Progress, Scratch, Span, Store, StoreOptions, Tickets,
};
use crate::sys::SystemClock;

pub const BATCH: usize = 32;
const VALUE: [u8; 100] = [b'v'; 100];

/// A store that keeps nothing, with 16-byte keys and 100-byte values.
pub struct Engine {
    store: Arc<Store>,
    keys: u64,
}

impl Engine {
    pub fn filled(memory_mb: usize, keys: u64) -> Self {
        let settings = Settings {
            memory_limit: memory_mb.to_string().parse().ok(),
            durability: Some(Durability::Off),
            when_full: Some(WhenFull::Refuse),
            ..Settings::default()
        };
        let options = StoreOptions::new(&Config::new(&settings).expect("valid settings"), Seed(1));
        let this =
            Self { store: Store::new(options, Arc::new(SystemClock)).expect("memory"), keys };
        this.run(true, 0..keys);
        this
    }

    /// The cleaners run until the result is dropped.
    pub fn with_cleaners(&self) -> impl Sized + use<> {
        CleanerThreads::start(self.store.clone(), 1).expect("a thread")
    }

    /// Reads or writes `count` keys at random, in batches.
    pub fn run_random(&self, writes: bool, count: u64) {
        let mut random = fastrand::Rng::new();
        self.run(writes, (0..count).map(|_| random.u64(..self.keys)));
    }

    fn run(&self, writes: bool, mut keys: impl Iterator<Item = u64>) {
        let op = if writes {
            Op::Store { mode: Mode::Set, flags: 0, expiry: Expiry::Never }
        } else {
            Op::Get
        };
        let (mut data, mut commands, mut scratch) =
            (VALUE.to_vec(), Vec::new(), Scratch::default());
        loop {
            data.truncate(VALUE.len());
            commands.clear();
            for key in keys.by_ref().take(BATCH) {
                let key = Span::push(&mut data, &u128::from(key).to_le_bytes());
                commands.push(Command::new(op.clone(), key, Span::new(0, VALUE.len())));
            }
            if commands.is_empty() {
                return;
            }
            Command::hash_all(&mut commands, &data, self.store.index.seed());
            let (mut progress, mut emit) =
                (Progress::default(), |_, _, value: &[u8]| black_box(value.last()) != Some(&0));
            while self
                .store
                .execute(
                    &commands,
                    &data,
                    Tickets::default(),
                    &mut scratch,
                    &mut progress,
                    &mut emit,
                )
                .is_err()
            {
                std::thread::yield_now();
            }
        }
    }

    /// Finds keys one by one, without prefetching or reading their entries.
    pub fn look_up(&self, count: u64) {
        let (index, pinned, mut random) =
            (&self.store.index, crossbeam_epoch::pin(), fastrand::Rng::new());
        for _ in 0..count {
            let hash = index.seed().hash(&u128::from(random.u64(..self.keys)).to_le_bytes());
            assert!(index.find(hash, &pinned, Some).is_some());
        }
    }

    /// Appends entries that no index knows, and that are garbage at once.
    pub fn append(&self, count: u64) {
        let (log, draft) = (&self.store.log, Draft::new(Kind::Item, Version(1), &[0; 16], &VALUE));
        let mut left = count;
        while left > 0 {
            let mut appender = log.appender();
            for _ in 0..left.min(BATCH as u64) {
                if appender.reserve(draft.header.len()).is_ok() {
                    log.account(
                        draft.header.len(),
                        Some((appender.append(&draft), draft.header.len())),
                    );
                    left -= 1;
                }
            }
        }
    }

    /// Overwrites seven keys in eight, in place of a workload.
    pub fn make_garbage(&self) {
        self.run(true, (0..self.keys).filter(|key| key % 8 != 0));
    }

    /// Cleans until nothing is worth it, on so many threads.
    pub fn clean(&self, threads: usize) {
        std::thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(|| while self.store.cleaner.step(&*self.store, 0) {});
            }
        });
    }
}

/// Returns the number of commands in `input`.
pub fn parse(input: &mut [u8], batches: u64) -> usize {
    let rules = Rules {
        dialect: Dialect::Memcached,
        protocols: Protocols::Auto,
        max_value_len: 1 << 20,
        evicts: false,
        max_element_len: 16 << 10,
        max_elements: [50_000; 4],
    };
    let (mut codec, mut batch) = (Codec::default(), Batch::default());
    (0..batches).for_each(|_| _ = black_box(codec.parse(&rules, input, &mut 0, &mut batch)));
    batch.commands.len()
}
