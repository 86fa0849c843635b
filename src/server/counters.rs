//! Request counters. Each worker has its own, so counting takes no shared cache line.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::store::{Failure, Mode, Op, Outcome};

macro_rules! counters {
    ($($variant:ident $name:literal)*) => {
        #[derive(Clone, Copy)]
        pub enum Counter { $($variant),* }
        /// memcached's names, in the order of [`Counter`].
        pub const NAMES: &[&str] = &[$($name),*];
    };
}

counters! {
    TotalConnections "total_connections"
    RejectedConnections "rejected_connections"
    CmdGet "cmd_get"
    CmdSet "cmd_set"
    CmdFlush "cmd_flush"
    CmdTouch "cmd_touch"
    GetHits "get_hits"
    GetMisses "get_misses"
    DeleteHits "delete_hits"
    DeleteMisses "delete_misses"
    IncrHits "incr_hits"
    IncrMisses "incr_misses"
    DecrHits "decr_hits"
    DecrMisses "decr_misses"
    CasHits "cas_hits"
    CasMisses "cas_misses"
    CasBadval "cas_badval"
    TouchHits "touch_hits"
    TouchMisses "touch_misses"
    StoreTooLarge "store_too_large"
    StoreNoMemory "store_no_memory"
    ServerErrors "server_errors"
    TotalItems "total_items"
    BytesRead "bytes_read"
    BytesWritten "bytes_written"
}

pub type Totals = [u64; NAMES.len()];

/// Written by one thread only.
#[derive(Default)]
#[repr(align(128))]
pub struct Counters([AtomicU64; NAMES.len()]);

impl Counters {
    #[inline]
    pub fn add(&self, counter: Counter, amount: usize) {
        let count = &self.0[counter as usize];
        count.store(count.load(Relaxed) + amount as u64, Relaxed);
    }

    pub fn add_to(&self, totals: &mut Totals) {
        totals.iter_mut().zip(&self.0).for_each(|(total, count)| *total += count.load(Relaxed));
    }

    #[inline]
    pub fn count(&self, op: &Op, outcome: Outcome) {
        use Counter::*;
        let one = |counter| self.add(counter, 1);
        let (hit, miss) = match op {
            Op::Get => {
                one(CmdGet);
                (GetHits, GetMisses)
            }
            Op::GetAndTouch(_) | Op::Touch(_) => {
                one(CmdTouch);
                (TouchHits, TouchMisses)
            }
            Op::Store { .. } => {
                one(CmdSet);
                (TotalItems, CasMisses)
            }
            Op::Delete => (DeleteHits, DeleteMisses),
            Op::Increment(_) => (IncrHits, IncrMisses),
            Op::Decrement(_) => (DecrHits, DecrMisses),
        };
        match outcome {
            Outcome::NotFound => one(miss),
            Outcome::Exists => one(CasBadval),
            Outcome::NotStored | Outcome::NotNumeric => {}
            Outcome::Failed(Failure::OutOfMemory) => one(StoreNoMemory),
            Outcome::Failed(Failure::TooLarge) => one(StoreTooLarge),
            Outcome::Failed(_) => one(ServerErrors),
            _ => {
                one(hit);
                if let Op::Store { mode: Mode::Cas(_), .. } = op {
                    one(CasHits);
                }
            }
        }
    }
}
