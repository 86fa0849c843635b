//! A store that is nearly or wholly full.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;

use super::home::Home;
use super::model::{StopOnDrop, keep_pumping};
use super::{Rig, eventually, flush_of, seeded, set_op};
use crate::cleaner::CleanerThreads;
use crate::index::SlotSet;
use crate::log::Busy;
use crate::store::{Expiry, Failure, Op, Outcome};

const FULL: Outcome = Outcome::Failed(Failure::OutOfMemory);

/// Runs a test on a store without a home and on one with, cleaners running.
fn on_both(test: impl Fn(&Rig, &Mutex<Home>)) {
    for durable in [false, true] {
        let (rig, home, stop) = (Rig::new(2048, durable), Mutex::default(), AtomicBool::new(false));
        let _cleaners = CleanerThreads::start(rig.store.clone(), 2).unwrap();
        std::thread::scope(|scope| {
            let _stop = StopOnDrop(&stop);
            scope.spawn(|| keep_pumping(&rig, &home, &stop));
            test(&rig, &home);
        });
    }
}

/// Writes new keys until one is refused, and returns how many were not.
fn fill(rig: &Rig, prefix: &str, len: usize, mut expiry: impl FnMut() -> Expiry) -> usize {
    (0..)
        .take_while(|n| {
            rig.run(set_op(expiry()), format!("{prefix}{n}"), vec![b'x'; len]).outcome != FULL
        })
        .count()
}

#[test]
fn overwrites_of_shifting_sizes_at_ninety_percent_are_never_refused() {
    on_both(|rig, home| {
        let (mut random, store, mut keys, mut next_key) = (seeded(), &rig.store, Vec::new(), 0);
        let free_at_ninety = store.log.geometry().capacity() / 10;
        for sizes in [20..60, 300..500, 80..120, 4000..12_000, 0..1000] {
            let start = store.log.end().0;
            while store.log.end().0 - start < 6 * store.log.geometry().memory() as u64 {
                // Keys come and go as needed to stay at the mark while the sizes change.
                if store.room() < free_at_ninety - 16_000 {
                    assert_eq!(
                        rig.delete(keys.swap_remove(random.usize(..keys.len()))),
                        Outcome::Deleted
                    );
                    continue;
                }
                let key = if store.room() > free_at_ninety {
                    next_key += 1;
                    keys.push_mut(format!("key{next_key}"))
                } else {
                    random.choice(&mut keys).unwrap()
                };
                assert_eq!(rig.set(key, vec![b'x'; random.usize(sizes.clone())]), Outcome::Stored);
            }
            let stored: usize = home.lock().segments.values().map(Vec::len).sum();
            assert!(stored < 3 * store.log.geometry().memory(), "{stored} bytes are at the home");
        }
        assert_eq!(store.index.len(), keys.len());
        assert!(keys.iter().all(|key| rig.get(key).is_some()));
    });
}

#[test]
fn a_full_store_takes_overwrites_and_deletes_and_then_writes_again() {
    on_both(|rig, _| {
        let (mut random, count) = (seeded(), fill(rig, "a", 100, || Expiry::Never));
        assert!(count * 120 > rig.store.log.geometry().memory() * 3 / 4, "only {count} items fit");
        assert_eq!(rig.set("a0", [b'y'; 5000]), FULL);
        assert_eq!(rig.get("a0").unwrap(), [b'x'; 100], "a refusal keeps the old value");
        for _ in 0..count / 2 {
            assert_eq!(
                rig.set(format!("a{}", random.usize(..count)), [b'y'; 100]),
                Outcome::Stored
            );
        }
        assert_eq!(rig.run(Op::Touch(Expiry::In(100)), "a1", "").outcome, Outcome::Touched);

        let mut keys: Vec<_> = (0..count).collect();
        random.shuffle(&mut keys);
        keys.iter().for_each(|n| assert_eq!(rig.delete(format!("a{n}")), Outcome::Deleted));
        let large = fill(rig, "b", 3000, || Expiry::Never);
        assert!(
            large * 3000 > count * 120,
            "the index gave its memory back too: {large} items fit"
        );
    });
}

#[test]
fn expired_items_make_room_for_other_sizes() {
    on_both(|rig, _| {
        let mut random = seeded();
        let count =
            fill(
                rig,
                "a",
                100,
                || if random.u8(..10) < 7 { Expiry::In(10) } else { Expiry::Never },
            );
        rig.clock.advance(Duration::from_secs(10));
        let large = fill(rig, "b", 1000, || Expiry::Never);
        assert!(large * 1020 > count * 124 * 65 / 100, "{large} items took the place of {count}");
    });
}

#[test]
fn expired_and_flushed_items_are_reclaimed_without_being_read() {
    on_both(|rig, _| {
        let store = &rig.store;
        let becomes = |items: usize| {
            eventually(|| {
                // A sweep that spans a jump of the clock is followed by a pause, which must end.
                rig.clock.advance(Duration::from_millis(1));
                if store.index.len() == items { Ok(()) } else { Err(Busy) }
            })
        };
        for n in 0..4000 {
            rig.run(
                set_op(if n % 2 == 0 { Expiry::In(5) } else { Expiry::Never }),
                format!("k{n}"),
                [0; 200],
            );
        }
        rig.clock.advance(Duration::from_secs(5));
        becomes(2000);
        eventually(|| store.flush(&flush_of(1, Expiry::In(5)), &SlotSet::all()));
        rig.clock.advance(Duration::from_secs(5));
        becomes(0);
        eventually(|| {
            if store.log.usage().len() == 1 && store.log.item_bytes() == 0 {
                Ok(())
            } else {
                Err(Busy)
            }
        });
    });
}
