//! Fences a dead master on every backup, and finds its log among their replicas.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::Instant;

use super::plan::{Located, Stored, Survey};
use super::source::{Place, Since, Source, flushes_in};
use super::{Setback, Takeover};
use crate::cluster::Cluster;
use crate::cluster::map::{ClusterMap, Member};
use crate::index::SlotSet;
use crate::log::{Digest, Entries, Kind, SegmentId, Version};
use crate::store::FlushState;
use crate::transport::{End, Extent, MasterId, Part, Request, Response, Then};

/// Replicas that are asked for a few entries at one time.
pub(super) const MAX_ASKED: usize = 32;
/// A lost log's versions are taken to be at most this far above the taker's, so that no CAS token comes
/// twice. It is what thousands of takeovers would add.
const LOST_VERSIONS: u64 = 1 << 44;

/// The end of the log, and the copies of the head that reach it.
struct Tail {
    end: End,
    copies: Vec<Located>,
    /// Sound copies that end earlier, with their lengths.
    shorter: Vec<(Located, u32)>,
    /// In a salvage: the sound beginnings of the segments that have no whole copy.
    remnants: Vec<Stored>,
    digest: Digest,
    flushes: FlushState,
    /// Whether it has more than the digest and the flush record that a head opens with.
    has_data: bool,
}

impl Tail {
    /// Stands for a log of which nothing is left. `own_version` is the taker's latest.
    fn of_lost_log(own_version: Version) -> Self {
        let ceiling = (own_version.0 + LOST_VERSIONS).min(Version::MAX.0 / 2);
        Self {
            end: End::default(),
            copies: Vec::new(),
            shorter: Vec::new(),
            remnants: Vec::new(),
            digest: Digest { version_ceiling: Version(ceiling), time: 0, segments: Vec::new() },
            flushes: FlushState::default(),
            has_data: false,
        }
    }
}

impl Cluster {
    /// Part of a replica and the length that it was taken from; none if the replica is damaged.
    pub(super) async fn fetch(
        &self,
        master: MasterId,
        copy: Located,
        len: Option<u32>,
        part: Part,
    ) -> Result<Option<(Bytes, u32)>, Setback> {
        let request =
            Request::Fetch { master, of: Extent { replica: copy.info.replica, len }, part };
        match self.ask_member(copy.backup.id, request).await {
            Ok((Response::Fetched { len }, entries)) => Ok(Some((entries, len))),
            Ok((Response::Damaged { reason, .. }, _)) => {
                tracing::debug!(backup = %copy.backup.id, "a replica is no good: {reason}");
                Ok(None)
            }
            _ => Err(copy.silence()),
        }
    }

    /// Whether every entry of the replica passes its checksum.
    pub(super) async fn is_sound(&self, master: MasterId, copy: Located) -> Result<bool, Setback> {
        Ok(self.fetch(master, copy, None, Part::Records { salvage: false }).await?.is_some())
    }

    /// Tries the copies in turn.
    pub(super) async fn fetch_any(
        &self,
        master: MasterId,
        stored: &Stored,
        part: Part,
    ) -> Result<Bytes, Setback> {
        let (mut copies, mut setback) =
            (stored.copies.clone(), Setback::NoGoodCopy(stored.segment));
        // This node's own copy is the cheapest, but all takers should share the first copy's index.
        if !part.is_urgent() {
            copies.sort_by_key(|copy| copy.backup.address != self.options.advertise);
        }
        for copy in copies {
            match self.fetch(master, copy, stored.len, part.clone()).await {
                Ok(Some((entries, _))) => return Ok(entries),
                Ok(None) => {}
                Err(unreachable) => setback = unreachable,
            }
        }
        Err(setback)
    }
}

impl Takeover<'_> {
    pub(super) async fn locate(&self, dead: &Member, salvage: bool) -> Result<Source, Setback> {
        let (mut survey, lease_end, floors) = self.fence(dead).await?;
        // The map is a witness too: the log had reached each segment from which it counts for a slot.
        for tenure in self.map.runs().filter_map(|(slot, _)| slot.tenure(dead.id)) {
            survey.least_end = survey.least_end.max(End { segment: tenure.since, len: 0 });
        }
        let tail = match dead.end {
            _ if salvage => self.salvage(dead, &mut survey).await?,
            Some(end) => self.tail_at(dead, &survey, end).await?,
            None => self.choose_tail(dead, &mut survey).await?,
        };
        let mut segments =
            survey.segments(tail.end, &tail.copies, &tail.digest).map_err(Setback::NoGoodCopy)?;
        segments.extend(tail.remnants);

        let part = &Part::Completions { slots: self.slots.clone(), floors: floors.clone() };
        let asks = futures_util::stream::iter(0..segments.len())
            .map(|i| self.cluster.fetch_any(dead.id, &segments[i], part.clone()));
        let completions = asks.buffer_unordered(MAX_ASKED).try_collect().await?;
        let mut since = BTreeMap::<_, SlotSet>::new();
        for slot in self.slots.iter() {
            let tenure =
                self.map.slots[slot.index()].tenure(dead.id).expect("the log has the slot");
            since.entry(tenure.since).or_default().insert(slot);
        }
        Ok(Source {
            log: dead.id,
            place: Place::Backups {
                segments,
                since: Since(since.into_iter().collect()),
                lease_end,
            },
            version: tail.digest.version_ceiling,
            time: tail.digest.time,
            flushes: tail.flushes,
            floors,
            completions,
        })
    }

    /// Returns the replicas, when the last lease that any backup granted runs out, and the floors.
    ///
    /// Every live member must answer, so that the longest copy of the head is not overlooked. One
    /// that cannot is soon marked dead.
    async fn fence(&self, dead: &Member) -> Result<(Survey, Instant, Vec<(u64, u64)>), Setback> {
        let map = self.cluster.directory.map();
        let calls = map.alive().map(async |member| {
            match self.cluster.ask_member(member.id, Request::Fence { master: dead.id }).await {
                Ok((Response::Inventory { inventory, floor, least_end }, _)) => {
                    let lease_left = dead.lease_ms.saturating_sub(inventory.quiet_ms);
                    Ok((
                        member.peer(),
                        inventory,
                        Instant::now() + Duration::from_millis(lease_left),
                        floor,
                        least_end,
                    ))
                }
                _ => Err(Setback::Waiting(format!("{} does not answer", member.name))),
            }
        });
        let (mut survey, mut lease_end, mut floors) =
            (Survey::default(), Instant::now(), Vec::new());
        for (backup, inventory, granted_until, floor, least_end) in try_join_all(calls).await? {
            survey.add(backup, &inventory.replicas);
            survey.least_end = survey.least_end.max(least_end);
            lease_end = lease_end.max(granted_until);
            floors.push((backup.id.0, floor));
        }
        Ok((survey, lease_end, floors))
    }

    /// The longest of `copies`, or exactly `len` bytes. Each sound copy has every acknowledged write.
    async fn longest(
        &self,
        dead: &Member,
        copies: &[Located],
        len: Option<u32>,
        salvage: bool,
    ) -> Result<Option<Tail>, Setback> {
        let reads = copies.iter().map(async |&copy| {
            let fetched = self.cluster.fetch(dead.id, copy, len, Part::Records { salvage }).await?;
            Ok::<_, Setback>(fetched.and_then(|(records, len)| {
                let digest = Entries::new(&records).find(|entry| entry.header.kind == Kind::Digest);
                Some(Tail {
                    end: End { segment: copy.info.segment, len },
                    copies: vec![copy],
                    shorter: Vec::new(),
                    remnants: Vec::new(),
                    digest: Digest::decode(digest?)?,
                    flushes: flushes_in(&records)?,
                    has_data: len as usize > records.len(),
                })
            }))
        });
        let sound: Vec<_> = try_join_all(reads).await?.into_iter().flatten().collect();
        let lens: Vec<_> = sound.iter().map(|tail| (tail.copies[0], tail.end.len)).collect();
        Ok(sound.into_iter().max_by_key(|tail| tail.end.len).map(|longest| Tail {
            copies: lens.iter().filter(|it| it.1 == longest.end.len).map(|it| it.0).collect(),
            shorter: lens.iter().copied().filter(|it| it.1 < longest.end.len).collect(),
            ..longest
        }))
    }

    /// Finds the head among the open segments.
    ///
    /// A master opens the next heads before it closes the present one, and gives them no data until
    /// it has. So the head is the lowest open segment, unless that is from a disk of the past. A later
    /// head shows that it is: by having data, or by a digest that no longer lists it.
    async fn find_head(&self, dead: &Member, survey: &Survey) -> Result<Tail, Setback> {
        let mut head = Err(Setback::NoHead);
        let mut later: Option<(SegmentId, Digest)> = None;
        for copies in survey.open_heads(dead.epoch).iter().rev() {
            let segment = copies[0].info.segment;
            if later.as_ref().is_some_and(|(_, digest)| !digest.segments.contains(&segment)) {
                continue;
            }
            // This segment was closed somewhere, so the master had opened the next head. The log ends
            // here only if that head is found and has no data.
            if survey.has_discarded_copies(segment) {
                let next_is_empty =
                    later.is_some_and(|(id, digest)| survey.is_next_head(segment, id, &digest));
                let tail = self.longest(dead, copies, None, false).await?;
                return tail.filter(|_| next_is_empty).ok_or(Setback::NoGoodCopy(segment));
            }
            match self.longest(dead, copies, None, false).await? {
                Some(tail) if tail.has_data => return Ok(tail),
                Some(tail) => {
                    later = Some((segment, tail.digest.clone()));
                    head = Ok(tail);
                }
                None => head = Err(Setback::NoGoodCopy(segment)),
            }
        }
        head
    }

    async fn tail_at(&self, dead: &Member, survey: &Survey, end: End) -> Result<Tail, Setback> {
        let copies = survey.copies.get(&end.segment).ok_or(Setback::NoHead)?;
        self.longest(dead, copies, Some(end.len), false)
            .await?
            .ok_or(Setback::NoGoodCopy(end.segment))
    }

    /// Gives `copy`, which ends at `offset`, the rest of `longest`. Returns the copy as it is then, or none
    /// if its disk fails or hangs.
    pub(super) async fn extend(
        &self,
        dead: &Member,
        longest: &Stored,
        mut copy: Located,
        offset: u32,
        then: Then,
    ) -> Result<Option<Located>, Setback> {
        let missing = self.cluster.fetch_any(dead.id, longest, Part::Tail { from: offset }).await?;
        let len = offset + missing.len() as u32;
        let request = Request::Extend { master: dead.id, replica: copy.info.replica, offset, then };
        // A broken connection fails the attempt, but a backup that hangs is left out. The call reports
        // both alike, so it gets a longer limit than the timeout around it.
        let patience = self.cluster.config.patience;
        let call = self.cluster.call(copy.backup.id, request, missing, 2 * patience);
        let Ok(reply) = tokio::time::timeout(patience, call).await else {
            let address = copy.backup.address;
            tracing::warn!(
                "the backup at {address} takes too long to complete a replica; the recovery does without it"
            );
            return Ok(None);
        };
        match reply {
            Ok((Response::Done, _)) => {
                copy.info.len = len;
                copy.info.closed = then == Then::Close;
                Ok(Some(copy))
            }
            Ok((Response::Refused(reason), _)) => {
                tracing::warn!("a backup refused: {reason}");
                Ok(None)
            }
            _ => Err(copy.silence()),
        }
    }

    /// Takes the longest head, gives the other copies what they lack, and fixes that in the map.
    async fn choose_tail(&self, dead: &Member, survey: &mut Survey) -> Result<Tail, Setback> {
        self.finish_closing(dead, survey).await?;
        let mut tail = self.find_head(dead, survey).await?;
        if tail.end < survey.least_end
            || self.has_later_closed_head(dead, survey, tail.end.segment, &tail.digest).await?
        {
            return Err(Setback::Stale);
        }
        // While the head's backups are away, a next one that is only just open passes for it. Its
        // digest then lists a segment that is closed nowhere.
        survey.segments(tail.end, &tail.copies, &tail.digest).map_err(Setback::NoGoodCopy)?;
        let End { segment, len } = tail.end;
        let longest = Stored { segment, copies: tail.copies.clone(), len: Some(len) };
        for (copy, offset) in std::mem::take(&mut tail.shorter) {
            let extended = self.extend(dead, &longest, copy, offset, Then::StayOpen).await?;
            tail.copies.extend(extended);
        }
        let fix = |map: &mut ClusterMap| {
            map.member_mut(dead.id).map(|member| *member.end.get_or_insert(tail.end))
        };
        match self.cluster.directory.insist(fix).await {
            Some(end) if end != tail.end => self.tail_at(dead, survey, end).await,
            _ => Ok(tail),
        }
    }

    /// Gives up what cannot be read of the log, and fixes its new end in the map.
    async fn salvage(&self, dead: &Member, survey: &mut Survey) -> Result<Tail, Setback> {
        for copy in survey.copies.values_mut().flatten().filter(|copy| copy.info.closed) {
            copy.info.closed = self.cluster.is_sound(dead.id, *copy).await?;
        }
        let name = &dead.name;
        let tail = match self.latest_usable_tail(dead, survey).await? {
            Some(mut tail) => {
                let End { segment, len } = tail.end;
                let is_whole = |&id: &SegmentId| id == segment || survey.has_closed_copy(id);
                let (whole, broken): (Vec<_>, Vec<_>) =
                    tail.digest.segments.iter().copied().partition(is_whole);
                tail.digest.segments = whole;
                for &id in &broken {
                    tail.remnants.extend(self.remnant(dead, survey, id).await?);
                }
                tracing::warn!(
                    "salvaging {name}: its log is taken to end at byte {len} of segment {segment}; up to there, {} of its segments are lost, and {} may be cut short",
                    broken.len() - tail.remnants.len(),
                    tail.remnants.len()
                );
                tail
            }
            None => {
                tracing::warn!("salvaging {name}: its log is lost, and its slots start empty");
                Tail::of_lost_log(self.master.store.log.appender().last_version())
            }
        };
        let fix = |map: &mut ClusterMap| map.member_mut(dead.id).map(|it| it.end = Some(tail.end));
        self.cluster.directory.insist(fix).await;
        Ok(tail)
    }

    /// The longest sound beginning that any copy of the segment has.
    async fn remnant(
        &self,
        dead: &Member,
        survey: &Survey,
        segment: SegmentId,
    ) -> Result<Option<Stored>, Setback> {
        let mut remnants = Vec::new();
        for &copy in survey.copies.get(&segment).into_iter().flatten() {
            let sound = self.cluster.fetch(dead.id, copy, None, Part::Records { salvage: true });
            if let Some((_, len @ 1..)) = sound.await? {
                remnants.push(Stored { segment, copies: vec![copy], len: Some(len) });
            }
        }
        Ok(remnants.into_iter().max_by_key(Stored::stored_len))
    }

    /// The latest head whose digest has all its segments, or else the latest that has a digest at all.
    async fn latest_usable_tail(
        &self,
        dead: &Member,
        survey: &Survey,
    ) -> Result<Option<Tail>, Setback> {
        let mut latest = None;
        for copies in survey.copies.values().rev() {
            let Some(tail) = self.longest(dead, copies, None, true).await? else { continue };
            if survey.segments(tail.end, &tail.copies, &tail.digest).is_ok() {
                return Ok(Some(tail));
            }
            latest.get_or_insert(tail);
        }
        Ok(latest)
    }
}
