//! A worker: one event loop, with the counters and the spare buffers of its connections.

use std::sync::atomic::AtomicUsize;

use tokio::runtime::Handle;

use super::buffers::BufferStock;
use super::counters::Counters;
use crate::sys::{BusyPoll, Latencies};

pub struct Worker {
    pub runtime: Handle,
    pub busy_poll: BusyPoll,
    pub counters: Counters,
    /// Kept only where there is HTTP to show them.
    pub latencies: Latencies,
    /// Connections that are between reading requests and having answered them.
    pub busy: AtomicUsize,
    pub buffers: BufferStock,
}

impl Worker {
    pub fn new(runtime: Handle, busy_poll: BusyPoll, buffers: BufferStock) -> Self {
        Self {
            runtime,
            busy_poll,
            counters: Counters::default(),
            latencies: Latencies::default(),
            busy: AtomicUsize::new(0),
            buffers,
        }
    }
}
