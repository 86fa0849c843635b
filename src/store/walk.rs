//! Lists keys and prefixes for clients, a page at a time.
//!
//! Pages go by place, which depends only on a name and the seed. So a walk can go on at any master,
//! and meets every key that is there throughout exactly once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rkyv::{Archive, Deserialize, Serialize};

use super::collection::CollectionId;
use super::{Attributes, Lifetime, Shape, Store};
use crate::index::{Index, KeyHash, SlotSet};
use crate::log::{Address, Header};
use crate::sys::blocking;

/// How long the search for any key with a prefix may take.
const PROBE_LIMIT: Duration = Duration::from_millis(250);
const MAX_PAGE_LEN: usize = 1 << 20;
/// Buckets that one page of keys may look at.
const MAX_PAGE_BUCKETS: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Subject {
    Keys,
    /// Each page reads every key.
    Prefixes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Query {
    pub subject: Subject,
    pub from: u64,
    /// About this many.
    pub count: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Row {
    /// A key, or a prefix: empty for the keys that have none.
    pub name: Vec<u8>,
    pub place: u64,
    /// Items and their bytes: plain ones, and then by shape.
    pub totals: [(u64, u64); 5],
    /// Of a key only.
    pub item: Option<KeyFacts>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct KeyFacts {
    pub shape: Option<Shape>,
    pub lifetime: Lifetime,
    pub token: u64,
    pub flags: u32,
    /// Seconds since it was written.
    pub age: u32,
    pub fetched: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Page {
    pub rows: Vec<Row>,
    /// The rows are all that there are up to here. `Index::PLACES` at the end.
    pub next: u64,
}

impl Row {
    pub fn items(&self) -> u64 {
        self.totals.iter().map(|total| total.0).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.totals.iter().map(|total| total.1).sum()
    }
}

impl Page {
    /// Joins the pages that different masters gave for one query.
    pub fn join(pages: Vec<Self>) -> Self {
        let next = pages.iter().map(|page| page.next).min().unwrap_or(Index::PLACES);
        let mut rows: Vec<_> =
            pages.into_iter().flat_map(|page| page.rows).filter(|row| row.place < next).collect();
        rows.sort_unstable_by(|a, b| (a.place, &a.name).cmp(&(b.place, &b.name)));
        rows.dedup_by(|row, first| {
            let same = row.name == first.name;
            for (sum, more) in first.totals.iter_mut().zip(row.totals).filter(|_| same) {
                *sum = (sum.0 + more.0, sum.1 + more.1);
            }
            same
        });
        Self { rows, next }
    }
}

/// All before the first colon; empty if there is none.
pub fn prefix_of(key: &[u8]) -> &[u8] {
    &key[..memchr::memchr(b':', key).unwrap_or(0)]
}

pub(super) struct Seen<'a> {
    pub key: &'a [u8],
    pub hash: KeyHash,
    pub at: Address,
    pub header: Header,
    shape: Option<Shape>,
    /// With its elements.
    pub bytes: u64,
}

impl Seen<'_> {
    fn add_to(&self, row: &mut Row) {
        let total = &mut row.totals[self.shape.map_or(0, |shape| shape as usize + 1)];
        *total = (total.0 + 1, total.1 + self.bytes);
    }
}

impl Store {
    /// Shows `each` the live items of `slots` in some buckets from `from` on. Returns the next place.
    pub(super) fn walk(
        &self,
        from: u64,
        buckets: usize,
        slots: &SlotSet,
        each: impl FnMut(Seen<'_>),
    ) -> u64 {
        self.walk_among(false, from, buckets, slots, each)
    }

    /// The same, and with `void_too` also the items that have expired or been flushed.
    pub(super) fn walk_among(
        &self,
        void_too: bool,
        from: u64,
        buckets: usize,
        slots: &SlotSet,
        mut each: impl FnMut(Seen<'_>),
    ) -> u64 {
        let (pinned, arena, now) = (crossbeam_epoch::pin(), self.log.arena(), self.log.now());
        let (mut next, mut found, mut scratch) = (from, Vec::new(), [Vec::new(), Vec::new()]);
        for _ in 0..buckets {
            if next < Index::PLACES {
                let (place, start) = (next, found.len());
                next = self.index.visit_place(place, &pinned, |at| found.push((at, place)));
                found[start..].iter().for_each(|(at, _)| arena.prefetch(*at));
            }
        }
        let [key_scratch, scratch] = &mut scratch;
        for (at, from) in found {
            let header = arena.header(at, scratch);
            let key = arena.view(at, header.key_range(), key_scratch);
            let hash = self.index.seed().hash(key);
            if hash.place() < from
                || !slots.contains(hash.slot())
                || !(void_too || self.is_live(&header, key, hash, now))
            {
                continue;
            }
            let (mut shape, mut bytes) = (None, header.len());
            if header.is_collection() {
                let attributes = Attributes::decode(arena.view(at, header.value_range(), scratch));
                shape = attributes.map(|(attributes, _)| attributes.shape);
                let collection = self.collections.lock(CollectionId::of(&header, hash));
                bytes += collection.map_or(0, |collection| collection.bytes);
            }
            each(Seen { key, hash, at, header, shape, bytes: bytes as u64 });
        }
        next
    }

    /// What it reveals is safe once all is that the log holds afterwards.
    pub async fn page(self: &Arc<Self>, query: Query, slots: SlotSet) -> Page {
        let store = self.clone();
        blocking(move || match query.subject {
            Subject::Keys => store.page_of_keys(query, &slots),
            Subject::Prefixes => store.page_of_prefixes(query, &slots),
        })
        .await
    }

    fn page_of_keys(&self, query: Query, slots: &SlotSet) -> Page {
        let (mut page, mut len, now) =
            (Page { rows: Vec::new(), next: query.from }, 0, self.log.now());
        for _ in 0..MAX_PAGE_BUCKETS {
            if page.next >= Index::PLACES
                || page.rows.len() >= query.count as usize
                || len > MAX_PAGE_LEN
            {
                break;
            }
            page.next = self.walk(page.next, 1, slots, |seen| {
                let Seen { key, hash, header, shape, .. } = seen;
                let (pinned, arena) = (crossbeam_epoch::pin(), self.log.arena());
                let cell = self
                    .index
                    .find(hash, &pinned, |at| arena.header_if_key(at, key, &mut Vec::new()));
                let item = Some(KeyFacts {
                    shape,
                    lifetime: Lifetime::of(&header, now),
                    token: header.cas_token(),
                    flags: header.flags,
                    age: self.accesses.idle(hash, header.version, now),
                    fetched: cell.is_some_and(|(cell, _)| cell.was_fetched()),
                });
                let mut row =
                    Row { name: key.to_vec(), place: hash.place(), item, ..Row::default() };
                seen.add_to(&mut row);
                len += key.len();
                page.rows.push(row);
            });
        }
        page
    }

    fn page_of_prefixes(&self, query: Query, slots: &SlotSet) -> Page {
        // Few pages, where each costs much.
        let count = (query.count as usize).max((self.index.len() / 1000).min(2000));
        let (mut rows, mut next, mut place) = (BTreeMap::<u64, Vec<Row>>::new(), Index::PLACES, 0);
        while place < Index::PLACES {
            place = self.walk(place, 64, slots, |seen| {
                let name = prefix_of(seen.key);
                let place = self.index.seed().hash(name).place();
                if !(query.from..next).contains(&place) {
                    return;
                }
                let alike = rows.entry(place).or_default();
                let at = alike.iter().position(|row| row.name == name).unwrap_or_else(|| {
                    alike.push(Row { name: name.to_vec(), place, ..Row::default() });
                    alike.len() - 1
                });
                seen.add_to(&mut alike[at]);
                if rows.len() > count {
                    next = rows.pop_last().map_or(next, |(place, _)| place);
                }
            });
        }
        Page { rows: rows.into_values().flatten().collect(), next }
    }

    /// False only if it is soon sure that no item of `slots` has the prefix. Too slow for a worker.
    pub(super) fn may_have_prefix(&self, prefix: &[u8], slots: &SlotSet) -> bool {
        let (started, mut place, mut found) = (Instant::now(), 0, false);
        while place < Index::PLACES && !found && started.elapsed() < PROBE_LIMIT {
            if self.is_loading() {
                std::thread::sleep(Duration::from_millis(1));
            } else {
                place = self.walk(place, 64, slots, |seen| found |= prefix_of(seen.key) == prefix);
            }
        }
        found || place < Index::PLACES
    }
}
