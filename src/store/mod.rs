//! A master's data: a log, its index and its cleaner, and the meaning of commands on them.

mod batch;
mod command;
mod flush;
mod items;
mod replay;
#[cfg(test)]
pub mod tests;

use std::io;
use std::sync::Arc;

pub use command::{Command, Expiry, Failure, Mode, Op, Outcome, Span};
pub use flush::FlushState;
pub use items::Scratch;
pub use replay::{Replay, ReplayStop};

use crate::cleaner::{Cleaner, Subject};
use crate::config::{Config, Durability};
use crate::index::{Index, Seed, Slot};
use crate::log::{Busy, Geometry, Header, Log, Version};
use crate::sys::Clock;
use flush::Flushes;

/// A change that grows an item by no more than this passes in a full store: a touch, a counter.
const SMALL_GROWTH: usize = 20;

#[derive(Clone, Copy)]
pub struct StoreOptions {
    pub geometry: Geometry,
    pub max_value_len: usize,
    pub seed: Seed,
    /// Whether the log is carried to a home outside memory.
    pub durable: bool,
}

impl StoreOptions {
    pub fn new(config: &Config, seed: Seed) -> Self {
        let geometry = Geometry::new(config.memory, config.segment_len);
        Self {
            geometry,
            max_value_len: config.max_value_len,
            seed,
            durable: config.durability != Durability::Off,
        }
    }
}

pub struct Store {
    pub log: Log,
    pub index: Index,
    pub cleaner: Cleaner,
    flushes: Flushes,
    max_value_len: usize,
    capacity: usize,
    slack: usize,
}

impl Store {
    pub fn new(options: StoreOptions, clock: Arc<dyn Clock>) -> io::Result<Arc<Self>> {
        let StoreOptions { geometry, max_value_len, seed, durable } = options;
        // With nothing stored, only the clock can keep a restart from repeating CAS tokens. This
        // allows eight million writes a second, and lasts for centuries from its start in 2026.
        let by_clock = Version(
            clock.wall().as_secs().saturating_sub(1_767_225_600).min(u32::MAX.into()) << 23,
        );
        let log = Log::new(
            geometry,
            durable,
            if durable { Version::default() } else { by_clock },
            clock,
        )?;
        Ok(Arc::new(Self {
            index: Index::new(log.pool().clone(), seed),
            log,
            cleaner: Cleaner::default(),
            flushes: Flushes::new(),
            max_value_len,
            capacity: geometry.capacity(),
            slack: geometry.slack(),
        }))
    }

    /// The bytes that count against the capacity.
    #[inline]
    fn used(&self) -> usize {
        self.log.item_bytes() + self.index.bytes()
    }

    /// How many more bytes of entries and index would fit.
    pub fn room(&self) -> usize {
        self.capacity.saturating_sub(self.used())
    }

    /// Whether an entry of `len` bytes may be stored, perhaps in place of one of `replaced_len`.
    #[inline]
    fn admits(&self, len: usize, replaced_len: Option<usize>) -> Result<bool, Busy> {
        self.unless_reclaiming(|used| match replaced_len {
            None => used + len <= self.capacity,
            Some(old) => {
                let stays_within =
                    len <= old + SMALL_GROWTH || (used + len).saturating_sub(old) <= self.capacity;
                // Both entries exist for a moment, and the cleaner needs the rest of the slack.
                stays_within && used + len <= self.capacity + self.slack / 3
            }
        })
    }

    /// More lenient than `admits`, so that whatever one store held fits another of its size.
    fn admits_recovered(&self, len: usize) -> Result<bool, Busy> {
        self.unless_reclaiming(|used| used + len <= self.capacity + self.slack / 2)
    }

    /// Expired and flushed items count as live until they are swept, so a refusal waits for that.
    #[inline]
    fn unless_reclaiming(&self, fits: impl Fn(usize) -> bool) -> Result<bool, Busy> {
        if fits(self.used()) {
            return Ok(true);
        }
        // Asked again, since a sweep may have ended just now.
        if self.cleaner.may_reclaim(self) { Err(Busy) } else { Ok(fits(self.used())) }
    }

    /// The second, on the log's clock, at which something expires; 0 for never.
    #[inline]
    fn deadline(&self, expiry: Expiry, now: u32) -> u32 {
        match expiry {
            Expiry::Never => 0,
            Expiry::In(seconds) => now.saturating_add(seconds).max(1),
            Expiry::At(time) => {
                let left = u64::from(time).saturating_sub(self.log.clock().wall().as_secs());
                // Both clocks are read afresh, or a second that turned since `now` would be lost.
                if left == 0 { 1 } else { self.log.now().saturating_add(left as u32) }
            }
        }
    }
}

impl Subject for Store {
    fn log(&self) -> &Log {
        &self.log
    }

    fn index(&self) -> &Index {
        &self.index
    }

    fn cleaner(&self) -> &Cleaner {
        &self.cleaner
    }

    #[inline]
    fn is_void(&self, header: &Header, now: u32, slot: impl FnOnce() -> Slot) -> bool {
        header.is_expired(now) || self.flushes.covers(header.version, slot)
    }

    fn tick(&self) {
        // If the log is busy, the next tick or command tries again.
        let _ = self.apply_due_flushes(self.log.now());
    }
}
