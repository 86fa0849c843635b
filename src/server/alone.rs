//! Runs commands on a node that is no member of a cluster.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::config::Config;
use crate::index::SlotSet;
use crate::log::LogPosition;
use crate::persist::Persistence;
use crate::store::{Expiry, Failure, Store};

pub struct Alone {
    pub store: Arc<Store>,
    /// None with durability off.
    pub persistence: Option<Arc<Persistence>>,
}

/// Taken before commands run, to tell afterwards whether a failure of the disk may have hit them.
#[derive(Clone, Copy)]
pub struct Ticket {
    failures: u64,
    durable: LogPosition,
}

impl Alone {
    pub fn ticket(&self) -> Ticket {
        let failures =
            self.persistence.as_ref().map_or(0, |persistence| persistence.command_log.failures());
        Ticket { failures, durable: self.store.log.durable() }
    }

    /// Waits until answers that depend on `position` may be sent. False if they must not be.
    pub async fn confirm(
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

    pub async fn flush(&self, config: &Config, when: Expiry) -> Result<(), Failure> {
        let (store, ticket, id, slots) =
            (&self.store, self.ticket(), fastrand::u64(..), SlotSet::all());
        if !store.is_writable() {
            return Err(Failure::DiskFailing);
        }
        let position = store
            .retry(config.patience, || store.flush(id, &slots, when))
            .await
            .map_err(|_| Failure::Stalled)?;
        if self.confirm(config, ticket, position, || true).await {
            Ok(())
        } else {
            Err(Failure::NotSynced)
        }
    }
}
