//! Time, as the rest of the program sees it.

use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};

pub trait Clock: Send + Sync {
    /// Time since an arbitrary moment. Never steps, and runs on while the machine is suspended.
    fn monotonic(&self) -> Duration;

    /// Time since the Unix epoch. May step either way.
    fn wall(&self) -> Duration;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn monotonic(&self) -> Duration {
        // `Instant` stops during a suspend, which would stretch a read lease.
        clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has CLOCK_BOOTTIME").into()
    }

    fn wall(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }
}

/// A clock that moves only when a test moves it.
#[cfg(any(test, fuzzing))]
pub struct ManualClock(parking_lot::Mutex<(Duration, Duration)>);

#[cfg(any(test, fuzzing))]
impl ManualClock {
    pub fn new() -> std::sync::Arc<Self> {
        let start = (Duration::from_secs(1000), Duration::from_secs(1_800_000_000));
        std::sync::Arc::new(Self(parking_lot::Mutex::new(start)))
    }

    #[cfg(test)]
    pub fn advance(&self, by: Duration) {
        let mut times = self.0.lock();
        *times = (times.0 + by, times.1 + by);
    }

    #[cfg(test)]
    pub fn step_wall(&self, seconds: i64) {
        let wall = &mut self.0.lock().1;
        *wall = Duration::from_secs(wall.as_secs().saturating_add_signed(seconds));
    }
}

#[cfg(any(test, fuzzing))]
impl Clock for ManualClock {
    fn monotonic(&self) -> Duration {
        self.0.lock().0
    }

    fn wall(&self) -> Duration {
        self.0.lock().1
    }
}
