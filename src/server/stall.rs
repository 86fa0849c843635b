//! Closes the connection of a client that keeps others from the buffer budget.

use std::io;
use std::time::Duration;

use super::Server;
use super::buffers::Buffers;
use super::counters::Counter;
use super::worker::Worker;

/// How often a connection that waits for its client looks whether others need what it holds.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// Nobody waits for wide buffers, so a client may sit on them for this many times as long.
const WIDE_LENIENCE: u32 = 12;
/// A long queue must drain soon. Time counts once more for each so many waiters, up to a limit.
const WAITERS_PER_HASTE: usize = 8;
const MAX_HASTE: usize = 5;

/// Which parts of the budget a connection holds.
#[derive(Clone, Copy)]
pub struct Holdings {
    wide: bool,
    request: bool,
    reply: bool,
}

impl Holdings {
    pub fn of(buffers: &Buffers) -> Self {
        Self {
            wide: buffers.is_wide(),
            request: !buffers.input_share.is_empty(),
            reply: !buffers.output_share.is_empty(),
        }
    }
}

/// Adds up how long one client has kept others waiting.
pub struct StallWatch<'a> {
    server: &'a Server,
    worker: &'a Worker,
    stalled: Duration,
}

impl<'a> StallWatch<'a> {
    pub fn new(server: &'a Server, worker: &'a Worker) -> Self {
        Self { server, worker, stalled: Duration::ZERO }
    }

    /// For when the connection has got on, and holds no share any more.
    pub fn reset(&mut self) {
        self.stalled = Duration::ZERO;
    }

    /// Waits for `transfer`, which only the client can hold up. Fails once the client has kept others
    /// waiting for a request timeout in all.
    pub async fn during<T>(
        &mut self,
        holdings: Holdings,
        transfer: impl Future<Output = io::Result<T>>,
    ) -> io::Result<T> {
        let holds_any = holdings.wide || holdings.request || holdings.reply;
        // Boxed, so that its timer does not weigh on every connection.
        let overstay = async { Box::pin(self.overstay(holdings)).await };
        tokio::select! {
            biased;
            done = transfer => done,
            error = overstay, if holds_any => Err(error),
        }
    }

    async fn overstay(&mut self, holdings: Holdings) -> io::Error {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            self.stalled += self.cost_of_an_interval(holdings);
            if self.stalled >= self.server.config.patience {
                self.worker.counters.add(Counter::BufferKicks, 1);
                return io::Error::other("the client stalled with buffer memory that others need");
            }
        }
    }

    fn cost_of_an_interval(&self, holdings: Holdings) -> Duration {
        let budget = &self.server.budget;
        let waiting = usize::from(holdings.request) * budget.requests.waiting()
            + usize::from(holdings.reply) * budget.replies.waiting();
        if waiting > 0 {
            CHECK_INTERVAL * waiting.div_ceil(WAITERS_PER_HASTE).min(MAX_HASTE) as u32
        } else if holdings.wide && self.worker.buffers.is_exhausted() {
            CHECK_INTERVAL / WIDE_LENIENCE
        } else {
            Duration::ZERO
        }
    }
}
