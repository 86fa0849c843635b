//! A home for a log in plain vectors, and what a successor would recover from it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::{Rig, eventually};
use crate::index::SlotSet;
use crate::log::{
    Busy, Digest, Entries, Geometry, Kind, Log, LogEvent, Segment, SegmentId, Stored,
};
use crate::store::{FlushState, Replay, ReplayStop};

#[derive(Default)]
pub struct Home {
    pub segments: BTreeMap<SegmentId, Vec<u8>>,
    heads: VecDeque<Arc<Segment>>,
}

impl Home {
    /// Stores all that the log has, and tells it so.
    pub fn pump(&mut self, log: &Log) {
        let stored = self.store(log);
        log.advance(&stored);
    }

    /// Stores all that the log has, without telling it.
    pub fn store(&mut self, log: &Log) -> Stored {
        let mut stored = Stored::default();
        for event in log.take_events() {
            match event {
                LogEvent::HeadOpened { segment, .. } => self.heads.push_back(segment),
                LogEvent::Sealed(id) => {
                    // An abandoned side segment may be gone already.
                    self.segments.extend(
                        log.segment(id).map(|segment| (id, segment.to_vec(0..segment.len()))),
                    );
                    stored.segments.push(id);
                }
                LogEvent::SyncWanted(_) => {}
                LogEvent::Freed(id) => _ = self.segments.remove(&id),
            }
        }
        for head in &self.heads {
            let bytes = self.segments.entry(head.id).or_default();
            bytes.extend(head.to_vec(bytes.len()..head.len()));
            stored.durable = head.start.unwrap().plus(bytes.len());
        }
        stored.synced = stored.durable;
        stored.segments.extend(self.heads.drain(..self.heads.len() - 1).map(|head| head.id));
        stored
    }

    /// The last digest and flush state.
    pub fn records(&self) -> (Digest, FlushState) {
        let head = &self.segments[&self.heads[0].id];
        let last = |kind| Entries::new(head).filter(|entry| entry.header.kind == kind).last();
        let flushes = last(Kind::Flush).map(|entry| FlushState::decode(entry).unwrap());
        (Digest::decode(last(Kind::Digest).unwrap()).unwrap(), flushes.unwrap_or_default())
    }

    /// Replays the listed segments, in a random order, into `into`, whose home is `their_home`.
    pub fn replay(
        &self,
        into: &Rig,
        their_home: &mut Home,
        slots: SlotSet,
        random: &mut fastrand::Rng,
    ) -> Result<(), ReplayStop> {
        let ((mut digest, flushes), log) = (self.records(), &into.store.log);
        log.appender().reserve_versions(digest.version_ceiling).unwrap();
        log.appender().raise_versions(digest.version_ceiling);
        into.store.adopt_flushes(&flushes, &slots).unwrap();
        let mut replay = Replay::new(into.store.clone(), slots, digest.time, flushes);
        random.shuffle(&mut digest.segments);
        let (mut elements, mut segments) = (Vec::new(), Vec::new());
        for id in &digest.segments {
            let bytes = self
                .segments
                .get(id)
                .unwrap_or_else(|| panic!("segment {id} was freed while listed"));
            let (mut entries, mut others) = (Entries::new(bytes), Vec::new());
            for entry in &mut entries {
                if entry.header.kind.is_of_element() { &mut elements } else { &mut others }
                    .extend(entry.bytes);
            }
            segments.push([&others, &bytes[entries.offset()..]].concat());
        }
        if let Err(stop) =
            segments.iter().chain([&elements]).try_for_each(|bytes| replay.feed(&mut &bytes[..]))
        {
            replay.abandon();
            return Err(stop);
        }
        let swap = replay.commit();
        eventually(|| {
            their_home.pump(log);
            if log.is_pending(swap) { Err(Busy) } else { Ok(()) }
        });
        Ok(())
    }

    /// A successor with all of the data, and its own home.
    pub fn recover(&self, dead: &Rig, random: &mut fastrand::Rng) -> (Rig, Home) {
        let geometry = dead.store.log.geometry();
        let successor = Rig::on(
            dead.clock.clone(),
            Geometry::new(8 * geometry.memory(), geometry.segment_len),
            true,
        );
        let mut home = Home::default();
        self.replay(&successor, &mut home, SlotSet::all(), random).unwrap();
        (successor, home)
    }
}
