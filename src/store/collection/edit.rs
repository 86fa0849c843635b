//! Logs a change to a collection as one chain of entries, and applies it.

use super::attributes::Attributes;
use super::element::{Element, Elements};
use super::plan::Edit;
use super::table::{COLLECTION_COST, CollectionId, ELEMENT_COST};
use super::tree::Ref;
use crate::log::{Busy, Draft, ElementKey, Kind, Marks, Version, tombstone_len};
use crate::store::session::{Session, Target};
use crate::store::{Failure, STICKY, Scratch};

/// Where more elements than this go and none stays, a new incarnation is shorter than their tombstones.
const MIN_CLEARED: usize = 4;

/// What the collection's item is to be.
pub struct Heading {
    pub flags: u32,
    pub expires: u32,
    pub attributes: Attributes,
    /// None for a collection that does not exist yet.
    pub id: Option<CollectionId>,
    /// It differs from the item that is there.
    pub changed: bool,
}

impl Session<'_> {
    /// When the log is busy, or there is a failure, nothing has changed. The target is out of date
    /// afterwards if the heading was changed or the collection emptied.
    pub(super) fn edit(
        &mut self,
        target: &Target<'_, '_>,
        heading: &Heading,
        edit: &Edit<'_>,
        scratch: &mut Scratch,
    ) -> Result<Option<Failure>, Busy> {
        let (store, log, arena) = (self.store, &self.store.log, self.store.log.arena());
        if edit.drop || heading.expires != 0 && heading.expires <= self.now {
            return self.remove(target).map(|()| None);
        }
        if !heading.changed && edit.removed.is_empty() && edit.added.is_none() {
            return Ok(None);
        }
        if edit.added.is_some() || heading.id.is_none() {
            store.collections.make_room(log)?;
        }
        let mut locked = heading.id.map(|id| store.collections.lock(id).expect("its item is live"));
        let cleared = locked.take_if(|collection| {
            edit.removed.len() == collection.tree.len() && edit.removed.len() > MIN_CLEARED
        });
        let cleared_bytes = cleared.map_or(0, |collection| collection.bytes);
        let kept = heading.id.filter(|_| locked.is_some());

        // What dies, and whether it needs a tombstone.
        let (mut dying, mut at) = (Vec::new(), Err(0));
        if let Some(collection) = &locked {
            let tree = &collection.tree;
            dying.extend(edit.removed.iter().map(|&at| (tree.get(at), log.needs_tombstone(false))));
            if let Some(added) = &edit.added {
                at = Elements { tree, arena, scratch: &mut scratch.entry }.search(&added.name);
                dying.extend(at.ok().map(|at| (tree.get(at), log.needs_tombstone(true))));
            }
        }
        let attributes = heading.attributes.encode();
        let item = (heading.changed || kept.is_none()).then(|| {
            let mut draft = Draft::new(Kind::Item, Version::default(), target.key, &attributes);
            let header = &mut draft.header;
            (header.flags, header.expires) = (heading.flags, heading.expires);
            (header.marks, header.token) = (Marks::COLLECTION, kept.map_or(0, |id| id.incarnation));
            draft
        });
        let old_item = target.indexed.filter(|_| item.is_some()).map(|(_, found)| found);
        let buried_item = old_item.filter(|_| log.needs_tombstone(true));

        // The key is written again once the incarnation is known.
        let mut id = kept.unwrap_or(CollectionId { hash: target.hash, incarnation: 0 });
        let (parts, mut key_len) = (&mut scratch.value, 0);
        parts.clear();
        if let Some(added) = &edit.added {
            id.element_key(&added.name).encode(parts);
            key_len = parts.len();
            Element { name: &[], eflag: &added.eflag, data: &added.data }.encode_value(parts);
        }
        let element_len = edit.added.as_ref().map_or(0, |_| {
            let (key, value) = parts.split_at(key_len);
            Draft::new(Kind::Element, Version::default(), key, value).header.len()
        });
        let item_len = item.map_or(0, |item| item.header.len());
        let buried = || dying.iter().filter(|(_, buried)| *buried).map(|(it, _)| it.at());
        let tombstones_len = buried()
            .map(|at| tombstone_len(arena.header(at, &mut scratch.entry).key_len as usize))
            .chain(buried_item.map(|_| tombstone_len(target.key.len())))
            .sum::<usize>();
        if !store.admits_tombstones(tombstones_len) {
            return Ok(Some(Failure::TooManyElements));
        }
        let born = item_len
            + element_len
            + ELEMENT_COST * usize::from(edit.added.is_some() && at.is_err())
            + COLLECTION_COST * usize::from(heading.id.is_none());
        let died = dying.iter().map(|(it, _)| it.len()).sum::<usize>()
            + ELEMENT_COST * edit.removed.len()
            + old_item.map_or(0, |(_, old)| old.len())
            + cleared_bytes;
        let only_deletes = edit.added.is_none() && !edit.removed.is_empty();
        if !only_deletes && heading.expires == STICKY && !store.admits_sticky(born, died) {
            return Ok(Some(Failure::OutOfMemory));
        }
        if !only_deletes && !store.admits(born, (died > 0).then_some(died))? {
            return Ok(Some(store.refusal()));
        }
        let cell = item.map(|_| target.cell()).transpose()?;
        let appender = self.appender();
        appender.reserve(tombstones_len + item_len + element_len)?;

        let mut left = buried().count()
            + buried_item.iter().count()
            + usize::from(item.is_some())
            + usize::from(edit.added.is_some());
        let mut chained = || {
            left -= 1;
            left > 0
        };
        for at in buried() {
            let header = arena.header(at, &mut scratch.entry);
            let key = arena.view(at, header.key_range(), &mut scratch.entry);
            appender.bury(key, (at, &header), chained());
        }
        if let Some((at, old)) = &buried_item {
            appender.bury(target.key, (*at, old), chained());
        }
        let new_item = item.map(|mut item| {
            (item.header.version, item.header.chained) = (appender.next_version(), chained());
            id.incarnation = item.header.cas_token();
            (appender.append(&item), item.header)
        });
        let element = edit.added.as_ref().map(|added| {
            parts[8..ElementKey::NAME_START].copy_from_slice(&id.incarnation.to_le_bytes());
            let (key, value) = parts.split_at(key_len);
            let draft = Draft::new(Kind::Element, appender.next_version(), key, value);
            Ref::new(&added.name, appender.append(&draft), element_len)
        });
        self.depends_on = appender.position();

        let mut collection = locked.unwrap_or_else(|| {
            old_item.inspect(|(_, old)| store.forget(old, target.hash));
            store.collections.open(id, heading.expires == STICKY);
            store.collections.lock(id).expect("it was just opened")
        });
        let removed = if kept.is_some() { &edit.removed[..] } else { &[] };
        store.collections.remove(log, &mut collection, removed);
        if let Some(element) = element {
            let moved = |at: usize| at - removed.partition_point(|&gone| gone < at);
            store.collections.put(log, &mut collection, at.map(moved).map_err(moved), element);
        }
        collection.changed_at = self.depends_on;
        if let Some((cell, new)) = cell.zip(new_item) {
            target.locked.set(cell, new.0);
            store.account(Some(&new), old_item.as_ref());
        }
        Ok(None)
    }
}
