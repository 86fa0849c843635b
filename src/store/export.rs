//! Copies items for a backup, in a form that depends on neither this store's clock nor its seed.

use super::collection::CollectionId;
use super::walk::Seen;
use super::{Attributes, Element, STICKY, Shape, Spot, Store};
use crate::index::{Index, Seed, SlotSet};
use crate::log::{Draft, ElementKey, Entry, Header};

/// A page ends at the first bucket past this length, with the values that are spilled.
const PAGE_LEN: usize = 1 << 20;
const MAX_PAGE_BUCKETS: usize = 32 << 10;

/// Moves an expiry from a log's clock, which is `skew` seconds ahead, to the wall clock.
pub fn on_wall_clock(expires: u32, skew: i64) -> u32 {
    match expires {
        0 | STICKY => expires,
        _ => (i64::from(expires) - skew).clamp(1, i64::from(STICKY - 1)) as u32,
    }
}

impl Store {
    /// The live items of `slots` from the place `from` on, and the next place. Each collection is
    /// followed by all the elements that it had at one moment. Too slow for a worker.
    pub fn export(&self, seed: Seed, slots: &SlotSet, from: u64) -> (Vec<u8>, u64) {
        let (mut out, mut next, mut spilled_len) = (Vec::new(), from, 0);
        let (skew, mut scratch) = (self.log.skew(), Vec::new());
        for _ in 0..MAX_PAGE_BUCKETS {
            if next >= Index::PLACES || slots.is_empty() || out.len() + spilled_len >= PAGE_LEN {
                break;
            }
            next = self.walk(next, 1, slots, |seen| {
                let item = Entry::trusted(self.log.arena().view(
                    seen.at,
                    0..seen.header.len(),
                    &mut scratch,
                ));
                let header =
                    Header { expires: on_wall_clock(item.header.expires, skew), ..item.header };
                let start = out.len();
                Draft::like(&header, item.key(), item.value()).append_to(&mut out);
                if header.is_stub() {
                    spilled_len += Spot::decode(item.value()).value_len() as usize;
                } else if header.is_collection()
                    && !self.export_elements(seed, &seen, item, &mut out)
                {
                    out.truncate(start);
                }
            });
        }
        (out, next)
    }

    /// False if the collection has gone.
    fn export_elements(
        &self,
        seed: Seed,
        seen: &Seen<'_>,
        item: Entry<'_>,
        out: &mut Vec<u8>,
    ) -> bool {
        let Some(collection) = self.collections.lock(CollectionId::of(&seen.header, seen.hash))
        else {
            return false;
        };
        let is_set = Attributes::decode(item.value()).is_some_and(|(it, _)| it.shape == Shape::Set);
        let (hash, mut scratch, mut key) = (seed.hash(seen.key).0, Vec::new(), Vec::new());
        collection.tree.visit(0..collection.tree.len(), false, |_, it| {
            let element = Entry::trusted(self.log.arena().view(it.at(), 0..it.len(), &mut scratch));
            key.clear();
            ElementKey { hash, ..ElementKey::decode(element.key()) }.encode(&mut key);
            if is_set {
                // A member is named by its hash, which would give this store's seed away.
                let name = seed.hash(Element::of(element).data).0.to_be_bytes();
                key[ElementKey::NAME_START..][..name.len()].copy_from_slice(&name);
            }
            Draft::like(&element.header, &key, element.value()).append_to(out);
            true
        });
        true
    }
}
