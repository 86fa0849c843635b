//! Keeps the archives as they should be. Each node that has spilled segments asks every member
//! which it holds and which it needs; then it copies those that are short, and removes the others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::Cluster;
use super::archives::rank;
use super::directory::Revision;
use super::map::Member;
use super::master::Master;
use crate::store::SpillId;
use crate::sys::blocking;
use crate::tier::{Part, SpillHome};
use crate::transport::{Census, MasterId, Reply, Request, Response};

/// Between rounds, and while segments are short of copies. Long lists add to both.
const INTERVAL: Duration = Duration::from_secs(2);
const SHORT_INTERVAL: Duration = Duration::from_millis(200);
const INTERVAL_PER_SEGMENT: Duration = Duration::from_micros(100);
const MAX_COPIES_IN_A_ROUND: usize = 256;

/// What the latest round found.
#[derive(Clone, Copy, Default)]
pub struct Findings {
    pub revision: u64,
    /// Segments that this node is to copy, or needs and finds nowhere.
    pub short: usize,
    /// Those of them that some node could take a copy of.
    pub repairable: usize,
    /// Those of them that no live node has.
    pub lost: usize,
}

/// The segments that each node's snapshot names, by the node's name. A node that is down stays listed.
type Snapshots = BTreeMap<String, Arc<[SpillId]>>;

#[derive(Default)]
struct Plan {
    /// Each with the members that could take a copy from here, the best first.
    short: BTreeMap<SpillId, Vec<MasterId>>,
    /// Those of the short ones that have no copy at all.
    lost: Vec<SpillId>,
    unwanted: Vec<SpillId>,
}

/// `held` was listed before the members were asked, so whoever wrote one of them knew of it by then.
fn plan(
    known: &Revision,
    own: MasterId,
    held: &[SpillId],
    (answers, snapshots): (&BTreeMap<MasterId, Census>, &Snapshots),
    copies: usize,
) -> Plan {
    let has = |list: &[SpillId], id| list.binary_search(&id).is_ok();
    let holds = |member: &Member, id| has(&answers[&member.id].held, id);
    // Stubs change masters only with the map, so none can have slipped between the answers.
    let is_exact =
        answers.values().all(|census| census.revision == known.number) && known.map.is_settled();
    let wanted = copies.min(known.map.alive().filter(|member| !member.draining).count()).max(1);
    let mut plan = Plan::default();
    for &id in held.iter().chain(&answers[&own].needed).collect::<BTreeSet<_>>() {
        let is_needed = answers.values().any(|census| has(&census.needed, id));
        if !is_needed && !snapshots.values().any(|named| has(named, id)) {
            plan.unwanted.extend(is_exact.then_some(id));
            continue;
        }
        let (holders, others): (Vec<_>, Vec<_>) =
            rank(&known.map, id).into_iter().partition(|member| holds(member, id));
        if holders.iter().filter(|member| !member.draining).count() >= wanted {
            let is_surplus =
                has(held, id) && holders[..wanted].iter().all(|member| member.id != own);
            plan.unwanted.extend((is_exact && is_surplus).then_some(id));
        } else if holders.first().map_or(is_needed, |first| first.id == own) {
            let takers = others.iter().filter(|member| !member.draining && !holders.is_empty());
            plan.short.insert(id, takers.map(|member| member.id).collect());
            plan.lost.extend(holders.is_empty().then_some(id));
        }
    }
    plan
}

impl Cluster {
    pub(super) async fn census(&self, master: &Master) -> Reply {
        // In this order: a segment is released only after the snapshots that name it are there.
        let (needed, revision) = (master.store.spilled.listed(), self.directory.number());
        let (checkpoints, archive) = (self.checkpoints.clone(), self.tier.archive.clone());
        let list = move || checkpoints.spilled_segments().map(|named| (named, archive.present()));
        let response = match blocking(list).await {
            Ok((named, held)) => Response::Census(Census {
                revision,
                held,
                needed,
                named: named.iter().copied().collect(),
            }),
            Err(error) => Response::Refused(error.to_string()),
        };
        (response, Bytes::new())
    }

    /// Lets go of the segments whose last stubs are gone from the durable log too.
    async fn release_unused(&self, master: &Master) {
        let (store, unused) = (&master.store, master.store.spilled.unused());
        // The digest has the time, by which a successor knows what had expired.
        if unused.len() > 0
            && store.log.appender().reserve_versions(Default::default()).is_ok()
            && master.replication.sync(self.config.patience).await
            && let Ok(_no_checkpoint) = self.checkpoints.turn.try_lock()
        {
            store.spilled.release(unused);
        }
    }

    async fn ask_for_census(
        &self,
        master: &Master,
        known: &Revision,
    ) -> Option<BTreeMap<MasterId, Census>> {
        let ask = async |member: &Member| {
            let reply = match member.id == master.id {
                true => Ok(self.census(master).await),
                false => self.ask_member(member.id, Request::Census).await,
            };
            let Ok((Response::Census(census), _)) = reply else { return Err(()) };
            Ok((member.id, census))
        };
        let answers: BTreeMap<_, _> =
            try_join_all(known.map.alive().map(ask)).await.ok()?.into_iter().collect();
        answers.contains_key(&master.id).then_some(answers)
    }

    pub(super) async fn keep_archives(&self, master: &Master) {
        let (mut short_before, mut snapshots, archive) =
            (BTreeSet::new(), Snapshots::new(), &self.tier.archive);
        loop {
            self.release_unused(master).await;
            let (known, mut pause) = (self.directory.revision(), INTERVAL);
            let held: Arc<[_]> = archive.list().into();
            if held.is_empty() && master.store.spilled.listed().is_empty() {
                *self.findings.lock() = Findings { revision: known.number, ..Findings::default() };
            } else if let Some(answers) = self.ask_for_census(master, &known).await {
                for member in known.map.alive() {
                    let named = if member.draining { &[][..] } else { &answers[&member.id].named };
                    snapshots.insert(member.name.clone(), named.into());
                }
                let snapshots = snapshots.clone();
                let (own, copies, revision, held) =
                    (master.id, self.options.replicas + 1, known.clone(), held.clone());
                let Plan { mut short, lost, unwanted } =
                    blocking(move || plan(&revision, own, &held, (&answers, &snapshots), copies))
                        .await;
                archive.remove(unwanted).await;
                if !short.is_empty() {
                    pause = SHORT_INTERVAL;
                }
                // One that is short only once may be on its way to its nodes, unless those have changed.
                let before = std::mem::replace(&mut short_before, short.keys().copied().collect());
                if self.findings.lock().revision == known.number {
                    short.retain(|id, _| before.contains(id));
                }
                let bad_disks = self.members_with_bad_disks();
                let has_sound_disk = |taker: &MasterId| !bad_disks.contains(taker);
                *self.findings.lock() = Findings {
                    revision: known.number,
                    short: short.len(),
                    repairable: short.values().filter(|it| it.iter().any(has_sound_disk)).count(),
                    lost: lost.iter().filter(|id| short.contains_key(id)).count(),
                };
                for (id, takers) in short
                    .into_iter()
                    .filter(|(_, takers)| !takers.is_empty())
                    .take(MAX_COPIES_IN_A_ROUND)
                {
                    self.copy_to_one(id, &takers).await;
                }
            } else {
                pause = SHORT_INTERVAL;
            }
            pause += INTERVAL_PER_SEGMENT * held.len() as u32;
            let _ = tokio::time::timeout(pause, self.directory.changed(known.number)).await;
        }
    }

    async fn copy_to_one(&self, id: SpillId, takers: &[MasterId]) {
        let Ok(file) = self.tier.archive.read(Part::whole(id)).await else { return };
        for &taker in takers {
            match self.put_on(taker, id, file.clone()).await {
                Ok(()) => return,
                Err(error) => tracing::debug!("spilled segment {id} cannot be copied: {error}"),
            }
        }
    }
}
