//! Request counters. Each worker has its own, so counting takes no shared cache line.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::store::{Failure, Meta, Mode, Op, Outcome, Step, Verb};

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
    CmdMeta "cmd_meta"
    CmdCollection "cmd_collection"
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
    AuthCmds "auth_cmds"
    AuthErrors "auth_errors"
    SslHandshakeErrors "ssl_handshake_errors"
    IdleKicks "idle_kicks"
    BufferKicks "buffer_kicks"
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

    #[inline(always)]
    pub fn count(&self, op: &Op, outcome: &Outcome) {
        use Counter::*;
        let one = |counter| self.add(counter, 1);
        let (get, touch) =
            ((Some(CmdGet), GetHits, GetMisses), (Some(CmdTouch), TouchHits, TouchMisses));
        let (set, delete) =
            ((Some(CmdSet), TotalItems, CasMisses), (None, DeleteHits, DeleteMisses));
        let count = |step: &Step| match step {
            Step::Up(_) => (None, IncrHits, IncrMisses),
            Step::Down(_) => (None, DecrHits, DecrMisses),
        };
        let ((command, hit, miss), compares) = match op {
            Op::Get => (get, false),
            Op::GetAndTouch(_) | Op::Touch(_) => (touch, false),
            Op::Store { mode, .. } => (set, matches!(mode, Mode::Cas(_))),
            Op::Delete => (delete, false),
            Op::Count(step) => (count(step), false),
            Op::Meta(meta) => match &**meta {
                Meta { verb: Verb::Fetch(fetch), expiry: None, .. } if !fetch.claims => {
                    return one(CmdMeta);
                }
                Meta { verb: Verb::Fetch(_), expiry, .. } => {
                    (if expiry.is_some() { touch } else { get }, false)
                }
                Meta { verb: Verb::Store(_), compare, .. } => (set, compare.is_some()),
                Meta { verb: Verb::Delete { .. }, .. } => (delete, false),
                Meta { verb: Verb::Count { step, .. }, .. } => (count(step), false),
            },
            Op::Collection(_) if matches!(outcome, Outcome::Failed(_)) => {
                ((Some(CmdCollection), TotalItems, CasMisses), false)
            }
            Op::Collection(_) => return one(CmdCollection),
        };
        command.map(one);
        match outcome {
            Outcome::NotFound => one(miss),
            Outcome::Exists => one(CasBadval),
            Outcome::NotStored | Outcome::NotNumeric | Outcome::WrongType => {}
            Outcome::Failed(Failure::OutOfMemory) => one(StoreNoMemory),
            Outcome::Failed(Failure::TooLarge) => one(StoreTooLarge),
            Outcome::Failed(_) => one(ServerErrors),
            _ => {
                one(hit);
                if compares {
                    one(CasHits);
                }
            }
        }
    }
}
