//! From the replicas that backups report, which ones are a dead master's log. No I/O.

use std::collections::BTreeMap;

use crate::log::{Digest, SegmentId};
use crate::transport::{Peer, ReplicaInfo};

/// A whole replica, and where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Located {
    pub backup: Peer,
    pub info: ReplicaInfo,
}

/// A segment to replay, and the copies to try in turn.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub segment: SegmentId,
    pub copies: Vec<Located>,
    /// For the head: the length that was chosen.
    pub len: Option<u32>,
}

#[derive(Default)]
pub struct Survey {
    pub copies: BTreeMap<SegmentId, Vec<Located>>,
}

impl Survey {
    pub fn add(&mut self, backup: Peer, replicas: &[ReplicaInfo]) {
        replicas.iter().for_each(|&info| {
            self.copies.entry(info.segment).or_default().push(Located { backup, info })
        });
    }

    /// The replicas of the head: the lowest-numbered segment that is open at a current epoch. One
    /// closed copy overrules the open ones, since a close is sent only once the next head is open.
    pub fn head(&self, epoch: u64) -> Option<Vec<Located>> {
        let open =
            self.copies.values().filter(|copies| copies.iter().all(|copy| !copy.info.closed));
        let current = |copies: &Vec<Located>| {
            copies.iter().copied().filter(|copy| copy.info.epoch >= epoch).collect::<Vec<_>>()
        };
        open.map(current).find(|copies| !copies.is_empty())
    }

    /// Exactly the segments that the head's digest lists, or the first that has no closed copy.
    pub fn sources(
        &self,
        head: Located,
        len: u32,
        digest: &Digest,
    ) -> Result<Vec<Source>, SegmentId> {
        let source = |&segment: &SegmentId| {
            if segment == head.info.segment {
                return Ok(Source { segment, copies: vec![head], len: Some(len) });
            }
            let copies: Vec<_> = self
                .copies
                .get(&segment)
                .into_iter()
                .flatten()
                .copied()
                .filter(|copy| copy.info.closed)
                .collect();
            if copies.is_empty() { Err(segment) } else { Ok(Source { segment, copies, len: None }) }
        };
        digest.segments.iter().map(source).collect()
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
                    closed,
                }],
            );
        }
        survey
    }

    fn head(replicas: &[(u64, u64, bool)], epoch: u64) -> Option<Vec<u64>> {
        Some(survey(replicas).head(epoch)?.iter().map(|copy| copy.info.replica.0).collect())
    }

    #[test]
    fn the_head_is_the_lowest_open_segment_of_a_current_epoch() {
        assert_eq!(head(&[(1, 0, true), (2, 0, false), (3, 0, false)], 0), Some(vec![1]));
        assert_eq!(head(&[(2, 0, false), (2, 0, true), (3, 0, false)], 0), Some(vec![2]));
        assert_eq!(
            head(&[(2, 0, false), (5, 0, false), (5, 1, false), (5, 2, false)], 1),
            Some(vec![2, 3])
        );
        assert_eq!(head(&[(1, 0, true), (2, 0, false)], 1), None);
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
            let sources = survey.sources(survey.head(1).unwrap()[0], 77, &digest)?;
            Ok(sources.iter().map(|source| (source.segment.0, source.len)).collect::<Vec<_>>())
        };
        assert_eq!(sources(&[2, 4]), Ok(vec![(2, None), (4, Some(77))]));
        assert_eq!(sources(&[2, 3, 4]), Err(SegmentId(3)));
    }
}
