//! The one budget for all connections' buffers.
//!
//! It has three equal parts, and a connection takes from them in this order:
//!
//! 1. The workers' *wide* buffers, for requests and replies of ordinary length. Nobody waits for these.
//!    A connection that finds none uses narrow ones, so short requests are always served.
//! 2. A pool for requests that are longer than a connection's buffer.
//! 3. A pool for such replies.
//!
//! Connections that hold shares of a pool and all need more could wait for each other. So they also
//! queue for the pool's one *overdraft*, whose holder needs nothing more of the pool.
//! Every wait ends at a connection that waits only for its client or for the store. Queues are
//! first come, first served, and a client that keeps others waiting loses its connection.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::spares::Spares;

/// The bytes that one permit stands for.
const UNIT: usize = 1 << 10;

pub struct BufferBudget {
    pub requests: Pool,
    pub replies: Pool,
    /// What all workers' wide buffers may take together.
    pub wide_bytes: usize,
    /// For the requests that wait in the kernel's buffers until they have arrived whole.
    pub arrivals: Pool,
}

impl BufferBudget {
    /// A container pays for its sockets' buffers too, so `container_bytes` limits the arrivals.
    pub fn new(bytes: usize, container_bytes: Option<usize>) -> Self {
        let part = bytes / 3;
        Self {
            requests: Pool::new(part),
            replies: Pool::new(part),
            wide_bytes: part,
            arrivals: Pool::new(container_bytes.map_or(usize::MAX, |bytes| bytes / 16)),
        }
    }
}

pub struct Pool {
    units: usize,
    free: Arc<Semaphore>,
    overdraft: Arc<Semaphore>,
    waiting: AtomicUsize,
    /// They give way to the buffers that shares pay for.
    pub spares: Spares,
}

/// What one connection holds of a pool. Dropping it gives that back.
#[derive(Default)]
pub struct Share {
    len: usize,
    units: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedSemaphorePermit>,
}

impl Share {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn add(&mut self, more: OwnedSemaphorePermit) {
        match &mut self.units {
            Some(units) => units.merge(more),
            None => self.units = Some(more),
        }
    }

    fn missing_units(&self, len: usize) -> usize {
        let held = self.units.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        if self.overdraft.is_some() { 0 } else { len.div_ceil(UNIT).saturating_sub(held) }
    }
}

/// Counts as a waiter for as long as it lives.
struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Pool {
    fn new(bytes: usize) -> Self {
        let units = bytes / UNIT;
        Self {
            units,
            free: Arc::new(Semaphore::new(units)),
            overdraft: Arc::new(Semaphore::new(1)),
            waiting: AtomicUsize::new(0),
            spares: Spares::default(),
        }
    }

    pub fn used_bytes(&self) -> usize {
        (self.units - self.free.available_permits()) * UNIT
    }

    /// Moves the bytes of `buffer` into one that can hold `capacity`. A share must pay for that.
    pub fn lengthen(&self, buffer: &mut Vec<u8>, capacity: usize) {
        if buffer.capacity() < capacity {
            let mut long = self.spares.take(capacity, self.free.available_permits() * UNIT);
            long.extend_from_slice(buffer);
            *buffer = long;
        }
    }

    /// Moves the bytes of `buffer` into one that is no longer than they are.
    pub fn shorten(&self, buffer: &mut Vec<u8>) {
        let long = std::mem::replace(buffer, buffer.clone());
        self.spares.keep(long, self.units * UNIT);
    }

    /// How many connections wait for it.
    pub fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    /// Grows `share` to `len` bytes if half of the pool stays free. That half is kept for the
    /// connections that are known to be able to use it at once.
    pub fn grow_if_plenty(&self, share: &mut Share, len: usize) -> bool {
        self.free.available_permits() >= self.units / 2 + share.missing_units(len)
            && self.try_grow(share, len)
    }

    /// Grows `share` to `len` bytes if that needs no wait.
    pub fn try_grow(&self, share: &mut Share, len: usize) -> bool {
        let missing = share.missing_units(len) as u32;
        let Ok(more) = self.free.clone().try_acquire_many_owned(missing) else { return false };
        share.add(more);
        share.len = share.len.max(len);
        true
    }

    /// Waits until `share` has `len` bytes.
    pub async fn grow(&self, share: &mut Share, len: usize) {
        if self.try_grow(share, len) {
            return;
        }
        self.waiting.fetch_add(1, Relaxed);
        let _waiter = Waiter(&self.waiting);
        let missing = share.missing_units(len);
        let fits = len.div_ceil(UNIT) <= self.units;
        let needs_overdraft = !fits || !share.is_empty();
        tokio::select! {
            biased;
            Ok(units) = self.free.clone().acquire_many_owned(missing as u32), if fits => share.add(units),
            overdraft = self.overdraft.clone().acquire_owned(), if needs_overdraft => {
                share.overdraft = Some(overdraft.expect("the semaphore is never closed"));
            }
        }
        share.len = len;
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    fn held(pool: &Pool, len: usize) -> Share {
        let mut share = Share::default();
        pool.grow(&mut share, len).now_or_never().expect("there is room");
        share
    }

    #[test]
    fn a_short_share_does_not_overtake_a_long_one() {
        let pool = Pool::new(10 * UNIT);
        let first = held(&pool, 6 * UNIT);
        let mut long = Share::default();
        let mut wait = pin!(pool.grow(&mut long, 8 * UNIT));
        assert!(wait.as_mut().now_or_never().is_none());
        assert_eq!(pool.waiting(), 1);
        assert!(pool.grow(&mut Share::default(), UNIT).now_or_never().is_none());

        drop(first);
        assert!(wait.now_or_never().is_some());
        assert_eq!((pool.waiting(), pool.used_bytes()), (0, 8 * UNIT));
    }

    #[test]
    fn holders_that_all_need_more_go_on_one_at_a_time() {
        let pool = Pool::new(10 * UNIT);
        let mut first = held(&pool, 5 * UNIT);
        let mut second = held(&pool, 5 * UNIT);
        assert!(pool.grow(&mut first, 8 * UNIT).now_or_never().is_some());
        let mut wait = pin!(pool.grow(&mut second, 8 * UNIT));
        assert!(wait.as_mut().now_or_never().is_none());
        assert!(pool.grow(&mut first, 100 * UNIT).now_or_never().is_some());

        drop(first);
        assert!(wait.now_or_never().is_some());
    }

    #[test]
    fn half_is_kept_from_those_that_only_may_need_it() {
        let pool = Pool::new(10 * UNIT);
        let mut share = Share::default();
        assert!(pool.grow_if_plenty(&mut share, 5 * UNIT));
        assert!(!pool.grow_if_plenty(&mut Share::default(), UNIT));
        assert_eq!(held(&pool, 5 * UNIT).len(), 5 * UNIT);
    }
}
