//! The side of a migration that gives slots away. They are frozen here, and the taker copies them
//! out of memory. If this master dies meanwhile, its log stands in for it.

use bytes::Bytes;

use super::Cluster;
use super::map::ClusterMap;
use super::master::Master;
use super::pace::Pace;
use crate::index::{Index, SLOTS, SlotSet};
use crate::transport::{Loan, MasterId, Reply, Response};

#[derive(Default)]
pub struct Lent {
    /// Frozen at some time, and still in memory.
    pub held: SlotSet,
    /// Dropped at some time. The log may still have entries of them.
    pub former: SlotSet,
}

impl Lent {
    /// Slots that have come back are no longer frozen.
    fn freeze_in(&self, master: &Master, map: &ClusterMap) {
        master.store.set_frozen(&self.held.filter(|slot| map.server(slot) != Some(master.id)));
    }
}

fn is_lent(map: &ClusterMap, lender: MasterId, slots: &SlotSet) -> bool {
    let mut placements = slots.iter().map(|slot| &map.slots[slot.index()]);
    placements.all(|slot| slot.master != Some(lender) && slot.tenure(lender).is_some())
}

/// How much room each slot takes.
pub async fn measure(master: &Master) -> Vec<u64> {
    let (mut sizes, mut place, mut pace) = (vec![0; SLOTS], 0, Pace::new(master));
    while place < Index::PLACES {
        place = master.store.measure(place, &mut sizes);
        pace.rest().await;
    }
    sizes
}

impl Cluster {
    pub(super) async fn lend(
        &self,
        master: &Master,
        slots: SlotSet,
        revision: u64,
        loan: Loan,
    ) -> Reply {
        let _ = tokio::time::timeout(
            self.config.patience,
            self.directory.changed(revision.saturating_sub(1)),
        )
        .await;
        let refusal = || (Response::Refused("the slots are not on loan here".into()), Bytes::new());
        if !is_lent(&self.directory.map(), master.id, &slots) {
            return refusal();
        }
        let (store, mut entries) = (&master.store, Vec::new());
        let lent = |next, name| Response::Lent { next, name };
        let response = match loan {
            Loan::Begin => self.freeze(master, &slots, &mut entries).await,
            Loan::Keys(hashes) => {
                lent(store.copy_items_with(&hashes, &mut entries) as u64, Vec::new())
            }
            Loan::Elements { ids, from } => {
                let (done, name) = store.copy_elements(&ids, &from, &mut entries);
                lent(done as u64, name)
            }
            Loan::Items { from } => lent(store.copy_items(&slots, from, &mut entries), Vec::new()),
        };
        // Else the items may have been dropped while they were copied.
        if is_lent(&self.directory.map(), master.id, &slots) {
            (response, entries.into())
        } else {
            refusal()
        }
    }

    /// The map has already ended the serving of `slots`.
    async fn freeze(&self, master: &Master, slots: &SlotSet, records: &mut Vec<u8>) -> Response {
        let store = &master.store;
        drop(master.gate.write());
        {
            let mut lent = master.lent.lock();
            lent.held.add(slots);
            lent.freeze_in(master, &self.directory.map());
        }
        *records = store.flush_record();
        store.copy_completions(slots, records);
        let (version, end) = {
            let appender = store.log.appender();
            (appender.last_version().0, appender.position())
        };
        let begun = Response::Begun { version, time: store.log.now(), floors: store.floors() };
        // In async mode too: the taker must reveal nothing that this master's crash could undo.
        if master.replication.confirm(end, self.config.patience).await {
            begun
        } else {
            Response::Refused("the backups do not answer".into())
        }
    }

    /// Drops from memory the slots whose takers no longer need them.
    pub(super) async fn drop_lent(&self, master: &Master) {
        let _turn = master.dropping.lock().await;
        let map = self.directory.map();
        let gone = master
            .lent
            .lock()
            .held
            .filter(|slot| map.slots[slot.index()].tenure(master.id).is_none());
        let (mut cursor, mut pace) = (master.store.index.cursor(), Pace::new(master));
        while !gone.is_empty() && !cursor.is_done() {
            master.store.drop_some(&gone, &mut cursor);
            // Clients may be waiting for a slot that is to be loaded again.
            if self
                .directory
                .map()
                .runs()
                .any(|(slot, _)| slot.master == Some(master.id) && !slot.serving)
            {
                tokio::task::yield_now().await;
            } else {
                pace.rest().await;
            }
        }
        let mut lent = master.lent.lock();
        lent.held.subtract(&gone);
        lent.former.add(&gone);
        lent.freeze_in(master, &self.directory.map());
    }

    pub(super) async fn keep_dropping_lent(&self, master: &Master) {
        loop {
            let seen = self.directory.number();
            self.drop_lent(master).await;
            self.directory.changed(seen).await;
        }
    }
}
