//! From the replicas that backups report, which ones are a dead master's log. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use super::Setback;
use crate::log::{Digest, SegmentId};
use crate::transport::{End, Peer, ReplicaInfo};

/// A whole replica, and where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Located {
    pub backup: Peer,
    pub info: ReplicaInfo,
}

impl Located {
    pub(super) fn silence(&self) -> Setback {
        Setback::Waiting(format!("the backup at {} does not answer", self.backup.address))
    }
}

/// A segment to replay, and the copies to try in turn.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub segment: SegmentId,
    pub copies: Vec<Located>,
    /// For the head: the length that was chosen.
    pub len: Option<u32>,
}

impl Stored {
    pub fn stored_len(&self) -> u64 {
        self.len.unwrap_or(self.copies[0].info.len).into()
    }
}

#[derive(Default)]
pub struct Survey {
    pub copies: BTreeMap<SegmentId, Vec<Located>>,
    /// Some member knows that the log came at least this far.
    pub least_end: End,
    /// The segments whose closed copies were all damaged, and are left out of `copies`.
    discarded: BTreeSet<SegmentId>,
}

impl Survey {
    pub fn add(&mut self, backup: Peer, replicas: &[ReplicaInfo]) {
        replicas.iter().for_each(|&info| {
            self.copies.entry(info.segment).or_default().push(Located { backup, info })
        });
    }

    pub fn replace(&mut self, old: Located, new: Located) {
        let mut copies = self.copies.get_mut(&old.info.segment).into_iter().flatten();
        if let Some(copy) = copies.find(|copy| **copy == old) {
            *copy = new;
        }
    }

    pub fn discard_closed_copies(&mut self, segment: SegmentId) {
        if let Some(copies) = self.copies.get_mut(&segment) {
            copies.retain(|copy| !copy.info.closed);
            self.discarded.insert(segment);
        }
    }

    /// Whether `segment` only looks open because its closed copies were discarded.
    pub fn has_discarded_copies(&self, segment: SegmentId) -> bool {
        self.discarded.contains(&segment)
    }

    /// Whether no open head lies between `head` and `later`, whose digest is `digest`.
    pub fn is_next_head(&self, head: SegmentId, later: SegmentId, digest: &Digest) -> bool {
        let mut between = digest.segments.iter().filter(|&&id| head < id && id < later);
        between.all(|&id| self.has_closed_copy(id))
    }

    /// The replicas of each segment that could be the head, from the lowest segment up: those that are
    /// open at a current epoch. One closed copy overrules the open ones, since a close is sent only
    /// once the next head is open.
    pub fn open_heads(&self, epoch: u64) -> Vec<Vec<Located>> {
        let open =
            self.copies.values().filter(|copies| copies.iter().all(|copy| !copy.info.closed));
        let current = |copies: &Vec<Located>| {
            copies.iter().copied().filter(|copy| copy.info.epoch >= epoch).collect::<Vec<_>>()
        };
        open.map(current).filter(|copies| !copies.is_empty()).collect()
    }

    /// The replicas of each segment that is closed on one backup, and open at a current epoch on another.
    pub fn half_closed(&self, epoch: u64) -> Vec<(SegmentId, Vec<Located>)> {
        let counts = |copy: &Located| copy.info.closed || copy.info.epoch >= epoch;
        let is_mixed = |copies: &[Located]| {
            copies.iter().any(|copy| copy.info.closed)
                && copies.iter().any(|copy| !copy.info.closed)
        };
        let segments = self.copies.iter();
        segments
            .map(|(&id, copies)| (id, copies.iter().copied().filter(counts).collect::<Vec<_>>()))
            .filter(|(_, copies)| is_mixed(copies))
            .collect()
    }

    pub fn has_closed_copy(&self, segment: SegmentId) -> bool {
        self.copies.get(&segment).into_iter().flatten().any(|copy| copy.info.closed)
    }

    /// Exactly the segments that the head's digest lists, or the first that has no closed copy.
    pub fn segments(
        &self,
        end: End,
        head: &[Located],
        digest: &Digest,
    ) -> Result<Vec<Stored>, SegmentId> {
        let stored = |&segment: &SegmentId| {
            let closed =
                self.copies.get(&segment).into_iter().flatten().filter(|copy| copy.info.closed);
            let len = (segment == end.segment).then_some(end.len);
            let mut copies = if len.is_some() { head.to_vec() } else { closed.copied().collect() };
            // The backups take turns at being first, to spread the reads.
            let first = (segment.0 as usize).checked_rem(copies.len()).ok_or(segment)?;
            copies.rotate_left(first);
            Ok(Stored { segment, copies, len })
        };
        digest.segments.iter().map(stored).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::Version;
    use crate::transport::{MasterId, ReplicaId};

    /// From (segment, epoch, closed), each on a backup of its own.
    fn survey(replicas: &[(u64, u64, bool)]) -> Survey {
        let mut survey = Survey::default();
        for (i, &(segment, epoch, closed)) in replicas.iter().enumerate() {
            let backup = Peer { id: MasterId(i as u64), address: "127.0.0.1:1".parse().unwrap() };
            survey.add(
                backup,
                &[ReplicaInfo {
                    segment: SegmentId(segment),
                    replica: ReplicaId(i as u64),
                    epoch,
                    len: 1,
                    closed,
                }],
            );
        }
        survey
    }

    fn head(replicas: &[(u64, u64, bool)], epoch: u64) -> Option<Vec<u64>> {
        Some(
            survey(replicas)
                .open_heads(epoch)
                .first()?
                .iter()
                .map(|copy| copy.info.replica.0)
                .collect(),
        )
    }

    #[test]
    fn a_head_is_open_at_a_current_epoch_and_closed_nowhere() {
        assert_eq!(head(&[(1, 0, true), (2, 0, false), (3, 0, false)], 0), Some(vec![1]));
        assert_eq!(head(&[(2, 0, false), (2, 0, true), (3, 0, false)], 0), Some(vec![2]));
        assert_eq!(
            head(&[(2, 0, false), (5, 0, false), (5, 1, false), (5, 2, false)], 1),
            Some(vec![2, 3])
        );
        assert_eq!(head(&[(1, 0, true), (2, 0, false)], 1), None);
    }

    #[test]
    fn a_head_is_not_the_next_if_a_segment_before_it_is_closed_nowhere() {
        let survey = survey(&[(1, 0, false), (2, 0, true), (3, 0, false), (4, 0, false)]);
        let is_next = |later: u64| {
            let segments = (1..=later).map(SegmentId).collect();
            let digest = Digest { version_ceiling: Version(1), time: 0, segments };
            survey.is_next_head(SegmentId(1), SegmentId(later), &digest)
        };
        assert!(is_next(3));
        assert!(!is_next(4));
    }

    #[test]
    fn a_half_closed_segment_has_a_closed_copy_and_an_open_one_at_a_current_epoch() {
        let replicas = [
            (1, 0, true),
            (1, 0, false),
            (2, 0, true),
            (2, 1, false),
            (2, 0, false),
            (3, 1, false),
        ];
        let ids = |(_, copies): (_, Vec<Located>)| {
            copies.iter().map(|copy| copy.info.replica.0).collect()
        };
        let found: Vec<Vec<u64>> = survey(&replicas).half_closed(1).into_iter().map(ids).collect();
        assert_eq!(found, [[2, 3]]);
    }

    #[test]
    fn exactly_the_listed_segments_are_replayed_and_none_may_be_missing() {
        let survey =
            survey(&[(1, 0, true), (2, 0, true), (3, 0, false), (4, 1, false), (5, 1, true)]);
        let sources = |listed: &[u64]| {
            let digest = Digest {
                version_ceiling: Version(9),
                time: 0,
                segments: listed.iter().copied().map(SegmentId).collect(),
            };
            let sources = survey.segments(
                End { segment: SegmentId(4), len: 77 },
                &survey.open_heads(1)[0],
                &digest,
            )?;
            Ok(sources.iter().map(|source| (source.segment.0, source.len)).collect::<Vec<_>>())
        };
        assert_eq!(sources(&[2, 4]), Ok(vec![(2, None), (4, Some(77))]));
        assert_eq!(sources(&[2, 3, 4]), Err(SegmentId(3)));
    }
}
