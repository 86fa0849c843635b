//! A worker: one event loop, with the counters and the spare buffers of its connections.

use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::counters::Counters;
use crate::cluster::Routing;
use crate::protocol::Batch;
use crate::store::Scratch;
use crate::sys::{BusyPoll, Latencies};

const MAX_SPARE_BUFFERS: usize = 64;
/// Only one set of buffers that has grown past this is kept.
const MAX_SPARE_LEN: usize = 128 << 10;
const MAX_LARGE_SPARE_LEN: usize = 5 << 20;

/// What a connection needs while it has a request in hand. An idle one holds none.
#[derive(Default)]
pub struct Buffers {
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    pub batch: Batch,
    pub scratch: Scratch,
    pub routing: Routing,
}

impl Buffers {
    fn capacity(&self) -> usize {
        self.input.capacity() + self.output.capacity() + self.scratch.capacity()
    }
}

pub struct Worker {
    pub runtime: Handle,
    pub busy_poll: BusyPoll,
    pub counters: Counters,
    /// Kept only where there is HTTP to show them.
    pub latencies: Latencies,
    /// Connections that are between reading requests and having answered them.
    pub busy: AtomicUsize,
    #[expect(
        clippy::vec_box,
        reason = "an idle connection's task holds a pointer, not the buffers"
    )]
    spare: Mutex<Vec<Box<Buffers>>>,
}

impl Worker {
    pub fn new((runtime, busy_poll): (Handle, BusyPoll)) -> Self {
        Self {
            runtime,
            busy_poll,
            counters: Counters::default(),
            latencies: Latencies::default(),
            busy: AtomicUsize::new(0),
            spare: Mutex::default(),
        }
    }

    pub fn take_buffers(&self) -> Box<Buffers> {
        self.spare.lock().pop().unwrap_or_default()
    }

    pub fn return_buffers(&self, buffers: Box<Buffers>) {
        let mut spare = self.spare.lock();
        let keep = match buffers.capacity() {
            ..=MAX_SPARE_LEN => spare.len() < MAX_SPARE_BUFFERS,
            len => {
                len <= MAX_LARGE_SPARE_LEN
                    && spare.iter().all(|other| other.capacity() <= MAX_SPARE_LEN)
            }
        };
        if keep {
            spare.push(buffers);
        }
    }
}
