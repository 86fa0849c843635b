//! The balancer: from a snapshot of the log, which level cleans which segments next.

use crate::log::{Geometry, SegmentId, Usage};

/// The most live data that one combined pass moves, in segments.
const MAX_PASS_SEGMENTS: usize = 4;
/// The most segments that one combined pass reads.
const MAX_VICTIMS: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub enum Level {
    /// Rewrites one segment into fewer seglets. Memory only.
    Compaction,
    /// Moves what lives in several segments to survivors. Frees memory and replicas.
    Combined,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Plan {
    pub level: Level,
    pub victims: Vec<SegmentId>,
    /// The most seglets that the pass can take; never more than it frees.
    pub seglets: usize,
}

pub struct Situation<'a> {
    pub geometry: &'a Geometry,
    pub segments: &'a [Usage],
    pub next_segment: SegmentId,
    pub index_bytes: usize,
    pub lendable: usize,
    pub compacts: bool,
}

impl Situation<'_> {
    fn total(&self, field: impl Fn(&Usage) -> usize) -> usize {
        self.segments.iter().map(field).sum()
    }

    /// Usable memory that holds no live item.
    fn non_live_bytes(&self) -> usize {
        let usable = self.geometry.usable_seglets() * self.geometry.seglet_len;
        usable.saturating_sub(self.index_bytes + self.total(|usage| usage.item_bytes))
    }

    /// Memory is short below this many spare seglets. Garbage that is left to gather is cheaper to
    /// collect, so the mark sinks as live data grows.
    pub fn low_water(&self) -> usize {
        let seglets = self.non_live_bytes() / self.geometry.seglet_len / 8;
        seglets.clamp(1, 2 * self.geometry.cleaner_reserve())
    }

    pub fn choose(&self, memory_is_short: bool) -> Option<Plan> {
        let geometry = self.geometry;
        if let Some(plan) = self.pass_over(self.cleanable().filter(|usage| usage.live_bytes() == 0))
        {
            return Some(plan);
        }
        if self.segments.len() > 2 * geometry.segments() + 16
            && let Some(plan) = self.merge_small()
        {
            return Some(plan);
        }
        // The second bound keeps replicas, and so the time to recover, in proportion to the data.
        let stored_limit = (2 * geometry.memory())
            .min(3 * self.total(|usage| usage.item_bytes) + 8 * geometry.segment_len);
        let too_much_stored = self.total(|usage| usage.stored_len) > stored_limit;
        let too_many_tombstones =
            10 * self.total(|usage| usage.tombstone_bytes) > 4 * self.non_live_bytes();
        if (too_much_stored || memory_is_short && too_many_tombstones)
            && let Some(plan) = self.by_cost_benefit()
        {
            return Some(plan);
        }
        if !memory_is_short {
            // Memory that is used again is much faster than memory that is touched for the first time.
            return self.compaction().filter(|plan| self.frees_three_quarters(plan));
        }
        self.compaction().or_else(|| self.by_cost_benefit()).or_else(|| self.merge_small())
    }

    fn frees_three_quarters(&self, plan: &Plan) -> bool {
        let victim = self.segments.iter().find(|usage| usage.id == plan.victims[0]);
        victim.is_some_and(|usage| 4 * plan.seglets <= usage.seglets)
    }

    fn cleanable(&self) -> impl Iterator<Item = &Usage> {
        self.segments.iter().filter(|usage| usage.cleanable)
    }

    /// The segment that frees the most bytes per byte copied.
    fn compaction(&self) -> Option<Plan> {
        let needed = |usage: &Usage| usage.live_bytes().div_ceil(self.geometry.seglet_len);
        let gain =
            |usage: &Usage| (usage.seglets - needed(usage)) as f64 / usage.live_bytes() as f64;
        let best = self
            .cleanable()
            .filter(|usage| self.compacts && needed(usage) < usage.seglets)
            .max_by(|a, b| gain(a).total_cmp(&gain(b)))?;
        Some(Plan { level: Level::Compaction, victims: vec![best.id], seglets: needed(best) })
    }

    /// The segments with the best (1 - u) * age / u, where u is the live share of what is stored.
    fn by_cost_benefit(&self) -> Option<Plan> {
        let score = |usage: &Usage| {
            let live_share = usage.live_bytes() as f64 / usage.stored_len as f64;
            (1.0 - live_share) * (self.next_segment.0 - usage.id.0) as f64 / (live_share + 0.01)
        };
        let has_garbage =
            |usage: &&Usage| usage.stored_len >= usage.live_bytes() + self.geometry.seglet_len / 4;
        let mut candidates: Vec<_> = self.cleanable().filter(has_garbage).collect();
        candidates.sort_by(|a, b| score(b).total_cmp(&score(a)));
        let best = score(candidates.first()?);
        self.pass_over(candidates.into_iter().take_while(|usage| score(usage) >= best / 2.0))
    }

    /// Joins small segments, each of which wastes part of a seglet and a place in the digest.
    fn merge_small(&self) -> Option<Plan> {
        let mut small: Vec<_> = self
            .cleanable()
            .filter(|usage| usage.live_bytes() <= self.geometry.segment_len / 2)
            .collect();
        small.sort_by_key(|usage| usage.live_bytes());
        let mut live = 0;
        let fitting = small.into_iter().take_while(|usage| {
            live += usage.live_bytes();
            live <= self.geometry.segment_len
        });
        self.pass_over(fitting).filter(|plan| plan.victims.len() > 1)
    }

    /// A combined pass over the longest run of `candidates` that it can afford.
    fn pass_over<'a>(&self, candidates: impl Iterator<Item = &'a Usage>) -> Option<Plan> {
        let Geometry { segment_len, seglet_len, .. } = *self.geometry;
        let mut plan = Plan { level: Level::Combined, victims: Vec::new(), seglets: 0 };
        let (mut live, mut freed) = (0, 0);
        for usage in candidates.take(MAX_VICTIMS) {
            (live, freed) = (live + usage.live_bytes(), freed + usage.seglets);
            // Any two survivors in a row hold more than a segment, and each ends in a part-used seglet.
            let extra_survivors = if live <= segment_len { 0 } else { 2 * live / segment_len };
            let seglets = live.div_ceil(seglet_len) + extra_survivors;
            let affordable =
                seglets <= freed.min(self.lendable) && live <= MAX_PASS_SEGMENTS * segment_len;
            if !affordable && !plan.victims.is_empty() {
                break;
            }
            plan.victims.push(usage.id);
            plan.seglets = seglets;
        }
        (!plan.victims.is_empty()).then_some(plan)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1 << 20;

    fn segment(id: u64, memory_mb: usize, items_mb: usize, tombstones_mb: usize) -> Usage {
        Usage {
            id: SegmentId(id),
            seglets: memory_mb * 16,
            stored_len: 8 * MB,
            item_bytes: items_mb * MB,
            tombstone_bytes: tombstones_mb * MB,
            cleanable: true,
            claimed: false,
            due: false,
        }
    }

    fn choose(segments: &[Usage], short: bool) -> Option<(Level, Vec<u64>)> {
        let geometry = Geometry::new(64 * MB, 8 * MB);
        let next_segment = SegmentId(100);
        let plan = Situation {
            geometry: &geometry,
            segments,
            next_segment,
            index_bytes: 0,
            lendable: 128,
            compacts: true,
        }
        .choose(short)?;
        let victims = segments.iter().filter(|usage| plan.victims.contains(&usage.id));
        assert!(
            plan.seglets <= victims.map(|usage| usage.seglets).sum(),
            "a pass takes no more than it frees"
        );
        Some((plan.level, plan.victims.iter().map(|id| id.0).collect()))
    }

    #[test]
    fn compacts_the_best_gain_when_memory_is_short_or_the_gain_is_great() {
        assert_eq!(choose(&[segment(1, 8, 1, 0)], false), Some((Level::Compaction, vec![1])));
        let segments = [segment(1, 8, 7, 0), segment(2, 4, 2, 0), segment(3, 8, 5, 0)];
        assert_eq!(choose(&segments, false), None);
        assert_eq!(choose(&segments, true), Some((Level::Compaction, vec![2])));
    }

    #[test]
    fn combines_when_compaction_frees_nothing_and_prefers_old_segments() {
        let segments = [segment(1, 6, 6, 0), segment(99, 5, 5, 0)];
        assert_eq!(choose(&segments, true), Some((Level::Combined, vec![1])));
    }

    #[test]
    fn combines_when_tombstones_crowd_memory() {
        let segments: Vec<_> = (1..7).map(|id| segment(id, 8, 4, 3)).collect();
        assert_eq!(choose(&segments, true).unwrap().0, Level::Combined);
    }

    #[test]
    fn combines_when_replicas_pass_twice_the_memory() {
        let segments: Vec<_> = (1..18).map(|id| segment(id, 3, 2, 0)).collect();
        assert_eq!(choose(&segments[..16], false), None);
        assert_eq!(choose(&segments, false), Some((Level::Combined, vec![1, 2, 3, 4])));
    }

    #[test]
    fn leaves_a_log_without_garbage_alone() {
        assert_eq!(choose(&[segment(1, 8, 8, 0), segment(2, 8, 8, 0)], true), None);
    }
}
