//! Fetches the keys that clients ask for ahead of the background load.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use tokio::time::Instant;

use super::plan::{Located, Stored};
use super::source::{Lender, Place, Since, Source};
use super::{Load, Setback};
use crate::cluster::Cluster;
use crate::cluster::master::Master;
use crate::index::KeyHash;
use crate::log::{Entries, Kind, SegmentId};
use crate::store::{Command, Failure, ReplayStop};
use crate::transport::{Extent, Loan, MasterId, Part, Request, Response};

/// What a source has of some keys.
struct Found {
    /// For how many of the hashes.
    answered: usize,
    entries: Vec<Bytes>,
    with_elements: Vec<SegmentId>,
}

impl Cluster {
    /// How many of `commands` have their keys in memory by now, and why the next never will, if so.
    pub(in crate::cluster) async fn fetch_for(
        &self,
        master: &Master,
        commands: &[Command],
        deadline: Instant,
    ) -> (usize, Option<Failure>) {
        let (loads, mut ready) = (master.loads.read().clone(), (commands.len(), None));
        for load in loads {
            let lacking = || {
                let replay = load.replay.lock();
                let lacks = |hash: KeyHash| {
                    load.slots.contains(hash.slot())
                        && replay.as_ref().is_some_and(|replay| !replay.is_finished(hash))
                };
                (0..ready.0).filter(|&number| lacks(commands[number].hash)).collect::<Vec<_>>()
            };
            let mut seen = BTreeSet::new();
            let wanted = lacking().into_iter().map(|number| commands[number].hash);
            let hashes: Vec<_> = wanted.filter(|&hash| seen.insert(hash)).collect();
            if hashes.is_empty() {
                continue;
            }
            let fetched =
                tokio::time::timeout_at(deadline, self.fetch_keys(master, &load, &hashes)).await;
            if let Some(&first) = lacking().first() {
                // After any other setback the router asks again.
                ready = (
                    first,
                    matches!(fetched, Ok(Err(Setback::Full))).then_some(Failure::OutOfMemory),
                );
            }
        }
        ready
    }

    /// Makes at least the first of the keys what it would be after the whole load.
    async fn fetch_keys(
        &self,
        master: &Master,
        load: &Arc<Load>,
        hashes: &[KeyHash],
    ) -> Result<(), Setback> {
        let sources = load.sources();
        let look_up = async |source: &Source| match &source.place {
            Place::Backups { segments, since, .. } => {
                self.look_up(source.log, segments, since, hashes).await
            }
            Place::Memory(lender) => self.borrow_keys(lender, hashes).await,
        };
        let found = try_join_all(sources.iter().map(look_up)).await?;
        let hashes = &hashes
            [..found.iter().map(|found| found.answered).min().unwrap_or(0).min(hashes.len())];
        // Only the keys that every source has answered for, since another may have a later entry.
        let (seed, mut entries, mut collections) =
            (master.store.index.seed(), Vec::new(), Vec::new());
        let mut sorted = hashes.to_vec();
        sorted.sort_unstable();
        for entry in
            found.iter().flat_map(|found| &found.entries).flat_map(|bytes| Entries::new(bytes))
        {
            let hash = seed.hash(entry.key());
            if sorted.binary_search(&hash).is_ok() {
                entries.extend_from_slice(entry.bytes);
                collections.extend(
                    (entry.header.kind == Kind::Item && entry.header.is_collection())
                        .then_some((entry.key(), hash)),
                );
            }
        }
        self.feed(master, load, entries.into()).await?;

        let mut ids = Vec::new();
        if let Some(replay) = &mut *load.replay.lock() {
            ids.extend(
                collections.iter().filter_map(|&(key, hash)| replay.lacking_elements(key, hash)),
            );
        }
        for (source, found) in sources.iter().zip(&found).filter(|_| !ids.is_empty()) {
            match &source.place {
                Place::Memory(lender) => {
                    self.load_lent_elements(master, load, lender, &ids).await?
                }
                Place::Backups { segments, since, .. } => {
                    for stored in segments
                        .iter()
                        .filter(|stored| found.with_elements.contains(&stored.segment))
                    {
                        let counts = |hash: &KeyHash| since.of(hash.slot()) <= stored.segment;
                        let hashes: BTreeSet<_> =
                            ids.iter().map(|id| id.hash).filter(counts).collect();
                        let elements = self
                            .fetch_any(
                                source.log,
                                stored,
                                Part::Elements(hashes.into_iter().collect()),
                            )
                            .await?;
                        self.feed(master, load, elements).await?;
                    }
                }
            }
        }
        let finished = load.replay.lock().as_mut().map_or(Ok(()), |replay| replay.finish(hashes));
        finished
            .map_err(|_: ReplayStop| Setback::Waiting("too many keys were fetched ahead".into()))
    }

    async fn borrow_keys(&self, lender: &Lender, hashes: &[KeyHash]) -> Result<Found, Setback> {
        let (entries, answered, _) = lender.borrow(self, Loan::Keys(hashes.to_vec())).await?;
        Ok(Found { answered: answered as usize, entries: vec![entries], with_elements: Vec::new() })
    }

    /// Asks one copy of every segment, with one call to each backup.
    async fn look_up(
        &self,
        master: MasterId,
        segments: &[Stored],
        since: &Since,
        hashes: &[KeyHash],
    ) -> Result<Found, Setback> {
        let hashes: Vec<_> = hashes.iter().map(|&hash| (hash, since.of(hash.slot()))).collect();
        let mut found =
            Found { answered: hashes.len(), entries: Vec::new(), with_elements: Vec::new() };
        // Each segment that is still to be asked, with the copies that are left to try.
        let mut open: Vec<(&Stored, &[Located])> =
            segments.iter().map(|stored| (stored, &stored.copies[..])).collect();
        while !open.is_empty() {
            let mut by_backup = BTreeMap::<_, Vec<_>>::new();
            for (stored, copies) in open.drain(..) {
                let first = copies.first().ok_or(Setback::NoGoodCopy(stored.segment))?;
                by_backup.entry(first.backup.id).or_default().push((stored, copies));
            }
            let calls = by_backup.iter().map(|(&backup, asked)| {
                let extent = |(stored, copies): &(&Stored, &[Located])| Extent {
                    replica: copies[0].info.replica,
                    len: stored.len,
                };
                let among = asked.iter().map(extent).collect();
                self.ask_member(backup, Request::Lookup { master, among, hashes: hashes.clone() })
            });
            for (reply, asked) in join_all(calls).await.into_iter().zip(by_backup.into_values()) {
                let damaged = match reply {
                    Ok((Response::Found { answered, with_elements }, entries)) => {
                        found.answered = found.answered.min(answered as usize);
                        found.entries.push(entries);
                        found.with_elements.extend(with_elements);
                        continue;
                    }
                    Ok((Response::Damaged { replica, .. }, _)) => Some(replica),
                    _ => None,
                };
                let is_bad =
                    |copy: &Located| damaged.is_none_or(|replica| replica == copy.info.replica);
                open.extend(
                    asked.into_iter().map(|(stored, copies)| {
                        (stored, &copies[usize::from(is_bad(&copies[0]))..])
                    }),
                );
            }
        }
        Ok(found)
    }
}
