//! Runs commands on a node that is no member of a cluster.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::replies::Replies;
use crate::config::Config;
use crate::index::SlotSet;
use crate::log::LogPosition;
use crate::persist::Persistence;
use crate::store::{Command, Expiry, Failure, Flush, Outcome, Scratch, Store};
use crate::tier::Tier;

pub struct Alone {
    pub store: Arc<Store>,
    pub tier: Arc<Tier>,
    /// None with durability off.
    pub persistence: Option<Arc<Persistence>>,
}

/// Taken before commands run, to tell afterwards whether a failure of the disk may have hit them.
#[derive(Clone, Copy)]
struct Ticket {
    failures: u64,
    durable: LogPosition,
}

impl Alone {
    fn ticket(&self) -> Ticket {
        let failures =
            self.persistence.as_ref().map_or(0, |persistence| persistence.command_log.failures());
        Ticket { failures, durable: self.store.log.durable() }
    }

    /// Waits until answers that depend on `position` may be sent. False if they must not be.
    async fn confirm(
        &self,
        config: &Config,
        ticket: Ticket,
        position: LogPosition,
        writes: impl FnOnce() -> bool,
    ) -> bool {
        let Some(persistence) = self.persistence.as_ref().filter(|_| position > ticket.durable)
        else {
            return true;
        };
        let log = &persistence.command_log;
        let waits = !config.tunables.async_logging.load(Relaxed) || log.is_behind() && writes();
        !waits || log.confirm(position, ticket.failures, config.patience).await
    }

    /// Waits until all that the log holds may be revealed.
    async fn confirm_all(
        &self,
        config: &Config,
        ticket: Ticket,
        writes: bool,
    ) -> Result<(), Failure> {
        let end = self.store.log.appender().position();
        self.confirm(config, ticket, end, || writes).await.then_some(()).ok_or(Failure::NotSynced)
    }

    /// Says whether there was anything to flush.
    pub(super) async fn flush(
        &self,
        config: &Config,
        when: Expiry,
        prefix: Option<Vec<u8>>,
    ) -> Result<bool, Failure> {
        let (ticket, flush) = (self.ticket(), Flush { id: fastrand::u64(..), when, prefix });
        if !self.store.is_writable() {
            return Err(Failure::DiskFailing);
        }
        let (store, slots) = (&self.store, SlotSet::all());
        let found = store.has_anything_for(&flush, &slots).await;
        let flushed = store.retry(config.patience, || store.flush_if(found, &flush, &slots)).await;
        flushed.map_err(|_| Failure::Stalled)?;
        self.confirm_all(config, ticket, true).await.map(|()| found)
    }

    /// Waits until all is loaded, then for `read`, and then until what it saw may be revealed.
    pub(super) async fn read_loaded<T>(
        &self,
        config: &Config,
        read: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        if let Some(persistence) = &self.persistence {
            let loaded = tokio::time::timeout(config.patience, persistence.loaded()).await;
            loaded.map_err(|_| Failure::Loading)?.then_some(()).ok_or(Failure::Damaged)?;
        }
        let (ticket, found) = (self.ticket(), read.await);
        self.confirm_all(config, ticket, false).await.map(|()| found)
    }

    /// The numbers of the commands that must not run, and why. Must precede `run`.
    pub(super) async fn prepare(
        &self,
        commands: &[Command],
        input: &[u8],
    ) -> Vec<(usize, Failure)> {
        match &self.persistence {
            Some(persistence) => persistence.prepare(commands, input).await,
            None => Vec::new(),
        }
    }

    /// Runs the next commands of a batch, until their replies are long or `scratch` has no room for a
    /// value. They are then safe to send.
    pub(super) async fn run(
        &self,
        config: &Config,
        replies: &mut Replies<'_>,
        unloadable: &[(usize, Failure)],
        scratch: &mut Scratch,
    ) {
        let (commands, first) = (&replies.batch.commands, replies.done);
        let end = match unloadable.iter().find(|(number, _)| *number >= first) {
            Some(&(number, failure)) if number == first => {
                replies.add(Outcome::Failed(failure), &[]);
                return;
            }
            next => next.map_or(commands.len(), |(number, _)| *number),
        };
        let (run, ticket, bookmark) = (&commands[first..end], self.ticket(), replies.bookmark());
        let (input, start) = (replies.input, (replies.codec.is_halted(), config.patience));
        let emit = |_, outcome, value: &[u8]| replies.add(outcome, value);
        let progress = self.store.run(run, input, scratch, start, emit).await;
        let writes = || run.iter().any(|command| command.op.is_write());
        if !self.confirm(config, ticket, progress.depends_on, writes).await {
            replies.take_back(bookmark, Failure::NotSynced);
        }
        if scratch.fetched.is_wanting() {
            Box::pin(self.tier.fetch(&self.store, &self.tier.archive, &mut scratch.fetched)).await;
        }
    }
}
