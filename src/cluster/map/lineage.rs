//! The order of maps. It is in the maps themselves, since a metadata store can be emptied, rebuilt
//! or restored from a backup, and its revisions then start again.
//!
//! Each change raises the map's counter by one. A counter alone cannot tell a later map from one
//! that has *diverged*: one that was changed further after the store had been rolled back. So each
//! map also lists its latest writers, with the counter of each one's last change. A writer only ever
//! changes a map that follows from its own last one. A map therefore follows from a version exactly
//! if it lists that version's writer with at least that version's counter.

use serde::{Deserialize, Serialize};

use super::ClusterMap;
use crate::transport::{MapVersion, StoreFault};

/// Of versions that are older than so many writers, only the counter is compared.
const MAX_WRITERS: usize = 64;
/// A forced restore raises the counter by so much, to get past the maps of nodes that are away.
const FORCED_STEP: u64 = 1_000_000;

/// The maps of formats 1 and 2 have none, and come before all others.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    counter: u64,
    /// Each writer with the counter of its last change, the latest last.
    writers: Vec<(u32, u64)>,
    /// The highest counter of any writer that has been dropped from the list.
    forgotten: u64,
    /// The counter of the latest forced restore.
    forced_at: u64,
}

impl ClusterMap {
    pub fn version(&self) -> MapVersion {
        MapVersion {
            cluster: self.seed.0,
            counter: self.lineage.counter,
            writer: self.lineage.writers.last().map_or(0, |&(writer, _)| writer),
        }
    }

    /// Whether this map is that version, or came from it by further changes.
    pub fn follows(&self, version: MapVersion) -> bool {
        let Lineage { writers, forgotten, .. } = &self.lineage;
        let has_change =
            |&(writer, last): &(u32, u64)| writer == version.writer && last >= version.counter;
        self.seed.0 == version.cluster
            && (version.counter <= *forgotten || writers.iter().any(has_change))
    }

    /// Makes this map the next version, as a change by `writer`.
    pub fn advance(&mut self, writer: u32) {
        self.advance_beyond(self.lineage.counter, writer);
    }

    /// Like `advance`, but the new counter is also higher than `counter`.
    pub fn advance_beyond(&mut self, counter: u64, writer: u32) {
        let lineage = &mut self.lineage;
        lineage.counter = lineage.counter.max(counter) + 1;
        lineage.writers.retain(|&(earlier, _)| earlier != writer);
        lineage.writers.push((writer, lineage.counter));
        if lineage.writers.len() > MAX_WRITERS {
            lineage.forgotten = lineage.writers.remove(0).1;
        }
    }

    /// Like `advance_beyond`, but also records that every map which this one does not follow from has
    /// been given up.
    pub fn force_beyond(&mut self, counter: u64, writer: u32) {
        self.advance_beyond(self.lineage.counter.max(counter) + FORCED_STEP, writer);
        self.lineage.forced_at = self.lineage.counter;
    }

    /// Whether an operator has chosen this map over that version.
    pub fn overrules(&self, version: MapVersion) -> bool {
        self.seed.0 == version.cluster
            && version.counter < self.lineage.forced_at
            && !self.follows(version)
    }

    /// Why what the metadata store holds cannot take this map's place, if it cannot.
    pub fn fault_of(&self, stored: Option<&Self>) -> Option<StoreFault> {
        match stored {
            None => Some(StoreFault::Empty),
            Some(stored) if stored.seed != self.seed => Some(StoreFault::Foreign),
            Some(stored) if stored.follows(self.version()) => None,
            Some(stored) if self.follows(stored.version()) => Some(StoreFault::Older),
            Some(stored) if stored.overrules(self.version()) => Some(StoreFault::Overruled),
            Some(_) => Some(StoreFault::Diverged),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::Seed;

    fn changed_by(map: &ClusterMap, writers: impl IntoIterator<Item = u32>) -> ClusterMap {
        let mut map = map.clone();
        for writer in writers {
            map.advance(writer);
        }
        map
    }

    #[test]
    fn only_a_map_that_follows_from_the_known_one_may_replace_it() {
        let released = ClusterMap::new(Seed(1), 3);
        let backup = changed_by(&released, [1, 2]);
        let known = changed_by(&backup, [1, 3]);
        let fault = |stored: &ClusterMap| known.fault_of(Some(stored));

        assert_eq!(fault(&known), None);
        assert_eq!(fault(&changed_by(&known, [2, 3, 4])), None);
        assert_eq!(released.fault_of(Some(&known)), None);
        assert_eq!(known.fault_of(None), Some(StoreFault::Empty));
        assert_eq!(fault(&backup), Some(StoreFault::Older));
        assert_eq!(fault(&released), Some(StoreFault::Older));
        assert_eq!(fault(&changed_by(&backup, [5])), Some(StoreFault::Diverged));
        assert_eq!(fault(&changed_by(&backup, [5, 6, 5, 6, 5])), Some(StoreFault::Diverged));
        let mut forced = backup.clone();
        forced.force_beyond(0, 5);
        assert_eq!(fault(&forced), Some(StoreFault::Overruled));
        assert_eq!(forced.fault_of(Some(&known)), Some(StoreFault::Diverged));
        let other_cluster = changed_by(&ClusterMap::new(Seed(2), 3), [1, 2, 1, 3]);
        assert_eq!(fault(&other_cluster), Some(StoreFault::Foreign));
    }

    #[test]
    fn the_list_of_writers_is_bounded_and_a_very_old_map_is_still_older() {
        let old = changed_by(&ClusterMap::new(Seed(1), 3), [1, 2]);
        let new = changed_by(&old, 10..1000);
        assert_eq!(new.lineage.writers.len(), MAX_WRITERS);
        assert_eq!(old.fault_of(Some(&new)), None);
        assert_eq!(new.fault_of(Some(&old)), Some(StoreFault::Older));
    }
}
