//! What the log must do for collections and prefixes. Their meaning is tested over the wire.

use super::home::Home;
use super::{Rig, eventually, seeded};
use crate::cleaner::Subject;
use crate::index::SlotSet;
use crate::log::{Entries, Kind};
use crate::store::*;

const CREATION: Creation =
    Creation { flags: 0, expiry: Expiry::Never, max_count: -1, overflow: None, readable: true };

fn op(action: Action) -> Op {
    Op::Collection(Box::new(CollectionOp { action, limits: [50_000; 4] }))
}

fn insert(index: i32, max_count: i32) -> Op {
    op(Action::Insert(Insertion {
        place: Place::Index(index),
        eflag: Bytes::new(),
        replace: false,
        create: Some(Creation { max_count, ..CREATION }),
        get_trimmed: false,
    }))
}

fn select(from: i32, to: i32, removal: Removal) -> Op {
    op(Action::Select { selection: Selection::Indexes(from, to), read: true, removal })
}

fn list(rig: &Rig, key: &str) -> Vec<String> {
    let value = rig.run(select(0, -1, Removal::Keep), key, "").value;
    Element::list(&value).map(|element| String::from_utf8(element.data.to_vec()).unwrap()).collect()
}

#[test]
fn insertions_at_one_spot_keep_their_order_and_log_little() {
    let spots: [fn(usize) -> usize; 4] =
        [|len| len / 2, |len| len.min(1), |len| len.saturating_sub(1), |len| len];
    for spot in spots {
        let (rig, mut home, mut model) = (Rig::new(16 << 10, true), Home::default(), Vec::new());
        let mut logged = 0;
        for number in 0..3000 {
            let (at, before) = (spot(model.len()), rig.store.log.end().0);
            model.insert(at, number.to_string());
            eventually(|| {
                home.pump(&rig.store.log);
                rig.try_run(insert(at as i32, -1), b"l", model[at].as_bytes())
            });
            logged += rig.store.log.end().0 - before;
        }
        assert_eq!(list(&rig, "l"), model);
        assert!(logged / 3000 < 1000, "{} bytes for each", logged / 3000);
        home.pump(&rig.store.log);
        assert_eq!(list(&home.recover(&rig, &mut seeded()).0, "l"), model);
    }
}

#[test]
fn an_element_is_one_short_entry_and_a_trim_is_chained_to_it() {
    let (rig, key) = (Rig::new(1024, true), "k".repeat(5000));
    let logged = |op: Op| {
        let before = rig.store.log.end().0 as usize;
        rig.run(op, &key, "data");
        let head = rig.store.log.segment(crate::log::SegmentId(1)).unwrap();
        let bytes = head.to_vec(before - 1..head.len());
        let describe = |entry: crate::log::Entry<'_>| {
            (entry.header.kind, entry.header.chained, entry.bytes.len() < 100)
        };
        Entries::new(&bytes).map(describe).collect::<Vec<_>>()
    };
    assert_eq!(logged(insert(0, 2)), [(Kind::Item, true, false), (Kind::Element, false, true)]);
    assert_eq!(logged(insert(0, 2)), [(Kind::Element, false, true)]);
    assert_eq!(
        logged(insert(0, 2)),
        [(Kind::ElementTombstone, true, true), (Kind::Element, false, true)]
    );
    assert_eq!(logged(Op::Delete), [(Kind::Tombstone, false, false)]);
    assert_eq!((rig.store.log.item_bytes(), rig.store.collections.bytes()), (0, 0));
}

#[test]
fn a_read_waits_for_the_last_change_to_its_collection_and_for_no_other() {
    let rig = Rig::new(1024, true);
    (0..3).for_each(|_| _ = rig.run(insert(0, -1), "l", "data"));
    let deleted = rig.run(select(0, 0, Removal::Delete), "l", "").depends_on;
    rig.set("other", "value");
    assert_eq!(rig.run(select(5, 5, Removal::Keep), "l", "").depends_on, deleted);
    assert_eq!(rig.run(op(Action::Describe(Vec::new())), "l", "").depends_on, deleted);
}

#[test]
fn a_delete_that_no_segment_could_hold_is_refused_unless_it_takes_all() {
    let rig = Rig::new(2048, true);
    let mut home = Home::default();
    for _ in 0..2000 {
        rig.run(insert(0, -1), "l", "x");
        home.pump(&rig.store.log);
    }
    let refused = rig.run(select(1, -1, Removal::Delete), "l", "").outcome;
    assert_eq!((refused, list(&rig, "l").len()), (Outcome::Failed(Failure::TooManyElements), 2000));
    rig.run(select(0, -1, Removal::Delete), "l", "");
    rig.run(insert(0, -1), "l", "new");
    home.pump(&rig.store.log);
    assert_eq!(list(&home.recover(&rig, &mut seeded()).0, "l"), ["new"]);
}

#[test]
fn a_flushed_prefix_stays_gone_before_during_and_after_its_purge() {
    let (rig, mut home, mut random) = (Rig::new(4096, true), Home::default(), seeded());
    for number in 0..3000 {
        ["a:", "ab:", ""].iter().for_each(|prefix| _ = rig.set(format!("{prefix}{number}"), "old"));
        home.pump(&rig.store.log);
    }
    rig.run(insert(0, -1), "a:list", "old");
    let flush = Flush { id: 1, when: Expiry::In(0), prefix: Some(b"a".to_vec()) };
    rig.store.flush(&flush, &SlotSet::all()).unwrap();
    rig.set("a:7", "new");
    // Sent again, it must not kill what has been written since.
    rig.store.flush(&flush, &SlotSet::all()).unwrap();
    let mut more = true;
    while more {
        more = rig.store.is_purging();
        home.pump(&rig.store.log);
        for rig in [&rig, &home.recover(&rig, &mut random).0] {
            let found =
                |prefix: &str| (0..3000).filter_map(|n| rig.get(format!("{prefix}{n}"))).count();
            assert_eq!([found("a:"), found("ab:"), found("")], [1, 3000, 3000]);
            assert_eq!((rig.get("a:7").unwrap(), list(rig, "a:list").len()), (b"new".to_vec(), 0));
        }
        rig.store.tick();
    }
    assert_eq!((rig.store.index.len(), rig.store.collections.bytes()), (6001, 0));
}

#[test]
fn a_snapshot_keeps_the_elements_of_a_collection_that_may_yet_be_prolonged() {
    let (rig, mut copied) = (Rig::new(1024, false), Vec::new());
    rig.run(insert(0, -1), "l", "data");
    rig.run(Op::Touch(Expiry::In(1)), "l", "");
    rig.clock.advance(std::time::Duration::from_secs(1));
    let mut scan = rig.store.scan();
    while !scan.is_done() {
        scan.copy_next(&mut copied);
    }
    assert!(Entries::new(&copied).map(|entry| entry.header.kind).eq([Kind::Item, Kind::Element]));
}

#[test]
fn a_scan_marks_a_collection_that_goes_while_it_is_copied() {
    let (rig, mut out) = (Rig::new(16 << 10, false), Vec::new());
    (0..2000).for_each(|_| _ = rig.run(insert(-1, -1), "list", "element"));
    let mut scan = rig.store.scan();
    while Entries::new(&out).all(|entry| entry.header.kind != Kind::Element) {
        scan.copy_next(&mut out);
    }
    rig.run(Op::Delete, "list", "");
    while !scan.is_done() {
        scan.copy_next(&mut out);
    }
    let kinds: Vec<_> = Entries::new(&out).map(|entry| entry.header.kind).collect();
    assert!(kinds.len() < 2000 && kinds.last() == Some(&Kind::ElementTombstone));
}
