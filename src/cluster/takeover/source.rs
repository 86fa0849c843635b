//! A log that slots are taken from, as a taker has found it.

use bytes::Bytes;
use tokio::time::Instant;

use super::Setback;
use super::plan::Stored;
use crate::cluster::Cluster;
use crate::index::{Slot, SlotSet};
use crate::log::{Entries, Kind, SegmentId, Version};
use crate::store::{CollectionId, FlushState};
use crate::transport::{Loan, MasterId, Request, Response};

/// Collections whose elements are asked for in one call.
const MAX_COLLECTIONS: usize = 1024;

pub struct Source {
    pub log: MasterId,
    pub place: Place,
    /// No entry of the slots has a higher version.
    pub version: Version,
    /// What had expired by then stays dead, whatever this node's clock says.
    pub time: u32,
    pub flushes: FlushState,
    /// By router, how far its records are no longer needed.
    pub floors: Vec<(u64, u64)>,
    /// With entries of other kinds among them.
    pub completions: Vec<Bytes>,
}

pub enum Place {
    /// Its master is dead, and may be answering reads until `lease_end`.
    Backups {
        segments: Vec<Stored>,
        since: Since,
        lease_end: Instant,
    },
    Memory(Lender),
}

/// The slots, by the lowest segment that counts for them.
pub struct Since(pub Vec<(SegmentId, SlotSet)>);

impl Since {
    pub fn of(&self, slot: Slot) -> SegmentId {
        self.0.iter().find(|(_, slots)| slots.contains(slot)).expect("the slot is being taken").0
    }

    pub fn slots_in(&self, segment: SegmentId) -> SlotSet {
        let mut all = SlotSet::default();
        self.0.iter().filter(|(since, _)| *since <= segment).for_each(|(_, slots)| all.add(slots));
        all
    }
}

pub struct Lender {
    pub id: MasterId,
    pub slots: SlotSet,
    pub revision: u64,
}

/// The flushes of `sources`, which are oldest first. Each log took over the flushes of those before it,
/// so they are in the last one that a salvage has not given up.
pub fn latest_flushes(sources: &[Source]) -> FlushState {
    let is_lost = |source: &&Source| matches!(&source.place, Place::Backups { segments, .. } if segments.is_empty());
    let latest = sources.iter().rfind(|source| !is_lost(source));
    latest.map(|source| source.flushes.clone()).unwrap_or_default()
}

/// The state in the flush record among `records`, if that is sound or there is none.
pub fn flushes_in(records: &[u8]) -> Option<FlushState> {
    let record = Entries::new(records).find(|entry| entry.header.kind == Kind::Flush);
    record.map_or_else(|| Some(FlushState::default()), FlushState::decode)
}

impl Lender {
    async fn ask(&self, cluster: &Cluster, loan: Loan) -> Result<(Response, Bytes), Setback> {
        let request = Request::Borrow { slots: self.slots.clone(), revision: self.revision, loan };
        match cluster.ask_member(self.id, request).await {
            Ok((Response::Refused(reason), _)) => Err(Setback::Waiting(reason)),
            reply => reply.map_err(|_| Self::silence()),
        }
    }

    fn silence() -> Setback {
        Setback::Waiting("it does not answer".into())
    }

    /// Has the slots frozen.
    pub async fn begin(self, cluster: &Cluster) -> Result<Source, Setback> {
        let (Response::Begun { version, time, floors }, records) =
            self.ask(cluster, Loan::Begin).await?
        else {
            return Err(Self::silence());
        };
        let flushes = flushes_in(&records).ok_or_else(Self::silence)?;
        Ok(Source {
            log: self.id,
            place: Place::Memory(self),
            version: Version(version),
            time,
            flushes,
            floors,
            completions: vec![records],
        })
    }

    /// Entries, and where to go on.
    pub async fn borrow(
        &self,
        cluster: &Cluster,
        loan: Loan,
    ) -> Result<(Bytes, u64, Vec<u8>), Setback> {
        match self.ask(cluster, loan).await? {
            (Response::Lent { next, name }, entries) => Ok((entries, next, name)),
            _ => Err(Self::silence()),
        }
    }

    /// The next elements of `ids`. Moves both arguments past them.
    pub async fn next_elements(
        &self,
        cluster: &Cluster,
        ids: &mut &[CollectionId],
        from: &mut Vec<u8>,
    ) -> Result<Bytes, Setback> {
        let some = ids[..ids.len().min(MAX_COLLECTIONS)].to_vec();
        let (entries, done, name) =
            self.borrow(cluster, Loan::Elements { ids: some, from: std::mem::take(from) }).await?;
        (*ids, *from) = (ids.get(done as usize..).unwrap_or_default(), name);
        Ok(entries)
    }
}
