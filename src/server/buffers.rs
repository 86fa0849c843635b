//! A connection's buffers, and a worker's stock of them.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::budget::Share;
use crate::cluster::Routing;
use crate::protocol::{Batch, MAX_BATCH};
use crate::store::Scratch;

/// What a set of buffers may hold without a share of the budget's pools.
#[derive(Clone, Copy)]
pub struct Width {
    /// The bytes of one read. The input holds up to twice that.
    pub read_len: usize,
    /// Replies are sent early at this length.
    pub reply_len: usize,
    commands: usize,
}

const WIDE: Width = Width { read_len: 32 << 10, reply_len: 128 << 10, commands: MAX_BATCH };
const NARROW: Width = Width { read_len: 4 << 10, reply_len: 4 << 10, commands: 32 };

/// About what a wide set takes when all its parts are full.
const WIDE_SET_BYTES: usize = 256 << 10;
const MAX_SPARE_SETS: usize = 64;

/// What a connection needs while it has a request in hand. An idle one holds none.
pub struct Buffers {
    pub width: Width,
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    /// These pay for what `input` and `output` hold beyond the width.
    pub input_share: Share,
    pub output_share: Share,
    /// What the codec holds for a reply that is not yet in `output`. The output's share pays for it.
    pub merged_len: usize,
    pub batch: Batch,
    pub scratch: Scratch,
    pub routing: Routing,
    /// Of a wide set: its place among those that the worker may have.
    place: Option<OwnedSemaphorePermit>,
}

impl Buffers {
    fn new(place: Option<OwnedSemaphorePermit>) -> Self {
        let width = if place.is_some() { WIDE } else { NARROW };
        Self {
            width,
            input: Vec::new(),
            output: Vec::new(),
            input_share: Share::default(),
            output_share: Share::default(),
            merged_len: 0,
            batch: Batch::with_limit(width.commands),
            scratch: Scratch::default(),
            routing: Routing::default(),
            place,
        }
    }

    pub fn is_wide(&self) -> bool {
        self.place.is_some()
    }

    /// How many more bytes of values the replies may take.
    pub fn reply_room(&self) -> usize {
        let taken = self.output.len() + self.merged_len;
        (self.width.reply_len + self.output_share.len()).saturating_sub(taken)
    }

    /// Whether there are values for the client that are not yet in the output.
    pub fn holds_values(&self) -> bool {
        self.merged_len > 0 || self.routing.holds_values()
    }
}

/// The buffers that one worker's connections are not using.
pub struct BufferStock {
    places: Arc<Semaphore>,
    #[expect(
        clippy::vec_box,
        reason = "an idle connection's task holds a pointer, not the buffers"
    )]
    spare: Mutex<Vec<Box<Buffers>>>,
}

impl BufferStock {
    /// With as many wide sets as fit in `bytes`, and at least one.
    pub fn new(bytes: usize) -> Self {
        Self {
            places: Arc::new(Semaphore::new((bytes / WIDE_SET_BYTES).max(1))),
            spare: Mutex::default(),
        }
    }

    /// A wide set if there is one, and else a narrow one.
    pub fn take(&self) -> Box<Buffers> {
        let spare = self.spare.lock().pop();
        spare
            .unwrap_or_else(|| Box::new(Buffers::new(self.places.clone().try_acquire_owned().ok())))
    }

    pub fn give_back(&self, buffers: Box<Buffers>) {
        debug_assert!(buffers.input_share.is_empty() && buffers.output_share.is_empty());
        // A reply whose length was not known beforehand may have grown the output without a share.
        let has_grown = buffers.output.capacity() > WIDE_SET_BYTES;
        let mut spare = self.spare.lock();
        if buffers.is_wide() && !has_grown && spare.len() < MAX_SPARE_SETS {
            spare.push(buffers);
        }
    }

    /// Whether every wide set is in use.
    pub fn is_exhausted(&self) -> bool {
        self.places.available_permits() == 0 && self.spare.lock().is_empty()
    }
}
