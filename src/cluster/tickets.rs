//! The numbers that a router gives its writes, and the floor below which it has no more use for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Default)]
struct State {
    last: u64,
    /// The first number of each range that may be sent again, and until when at most.
    open: BTreeMap<u64, Instant>,
}

#[derive(Clone, Default)]
pub struct TicketBook(Arc<Mutex<State>>);

/// A range of numbers, which the floor stays below for as long as this lives.
pub struct Issue {
    book: TicketBook,
    pub first: u64,
}

impl TicketBook {
    /// After `expiry` the floor moves on anyway, so a client that stops reading holds up nothing.
    pub fn issue(&self, count: usize, expiry: Instant) -> Issue {
        let mut state = self.0.lock();
        let first = state.last + 1;
        state.last += count as u64;
        state.open.insert(first, expiry);
        Issue { book: self.clone(), first }
    }

    pub fn floor(&self) -> u64 {
        let (mut state, now) = (self.0.lock(), Instant::now());
        while let Some(oldest) = state.open.first_entry() {
            if *oldest.get() > now {
                return *oldest.key();
            }
            oldest.remove();
        }
        state.last + 1
    }
}

impl Drop for Issue {
    fn drop(&mut self) {
        self.book.0.lock().open.remove(&self.first);
    }
}
