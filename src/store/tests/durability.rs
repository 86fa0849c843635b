//! What replies wait for, what the durable log keeps, and what replay makes of it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::Duration;

use super::home::Home;
use super::{Rig, flush_of, seeded, set_op};
use crate::index::SlotSet;
use crate::log::{Claim, Draft, Geometry, Kind, SegmentId, Version};
use crate::store::{Expiry, FlushState, Mode, Op, Outcome, Replay, ReplayStop, Step};
use crate::sys::ManualClock;

fn store_op(mode: Mode) -> Op {
    Op::Store { mode, flags: 0, expiry: Expiry::Never }
}

#[test]
fn every_answer_waits_for_the_write_that_it_reveals_and_old_data_for_nothing() {
    let (rig, mut home) = (Rig::new(1024, true), Home::default());
    let log = &rig.store.log;
    ["old", "deleted", "expired"].iter().for_each(|key| _ = rig.set(key, "v"));
    home.pump(log);
    let reveals = |change: Op, key: &str, ops: &[Op]| {
        assert_eq!(rig.run(change.clone(), key, "v").depends_on, log.end());
        for op in ops {
            assert!(
                rig.run(op.clone(), key, "v").depends_on >= log.end(),
                "{op:?} after {change:?}"
            );
        }
    };
    reveals(
        set_op(Expiry::Never),
        "new",
        &[Op::Get, store_op(Mode::Add), store_op(Mode::Cas(0)), Op::Count(Step::Up(1))],
    );
    let misses = [
        Op::Get,
        Op::Delete,
        store_op(Mode::Replace),
        store_op(Mode::Cas(1)),
        Op::Touch(Expiry::Never),
    ];
    reveals(Op::Delete, "deleted", &misses);
    reveals(set_op(Expiry::In(0)), "expired", &misses);
    assert!(rig.run(Op::Get, "old", "").depends_on <= log.durable());
    assert!(rig.run(Op::Get, "never set", "").depends_on <= log.durable());

    let flushed_at = rig.store.flush(&flush_of(1, Expiry::In(0)), &SlotSet::all()).unwrap();
    assert_eq!(rig.run(Op::Get, "old", "").depends_on, flushed_at);
    rig.clean();
    assert_eq!((rig.store.index.len(), rig.run(Op::Get, "old", "").depends_on), (0, flushed_at));
}

#[test]
fn a_successor_repeats_no_token_of_a_lost_tail() {
    let (rig, mut home) = (Rig::new(1024, true), Home::default());
    let token = |rig: &Rig| {
        rig.set("key", "v");
        let Outcome::Value { token, .. } = rig.run(Op::Get, "key", "").outcome else {
            panic!("a miss")
        };
        token
    };
    home.pump(&rig.store.log);
    let lost = (0..1000).map(|_| token(&rig)).max().unwrap();
    assert!(token(&home.recover(&rig, &mut seeded()).0) > lost);
}

/// Overwrites a few keys until the first segment has been combined away, keeping one item in it.
fn clean_first_segment(rig: &Rig, home: &mut Home) {
    rig.set("kept", "v");
    while rig.store.log.segment(SegmentId(1)).is_some() {
        home.pump(&rig.store.log);
        rig.set("churn", [0; 1000]);
        rig.set(format!("sprinkle{}", rig.store.log.end().0 >> 15), "v");
        rig.clean();
    }
}

#[test]
fn a_cleaned_segment_is_freed_only_after_a_digest_without_it_is_synced() {
    let (rig, mut home) = (Rig::new(1024, true), Home::default());
    let (log, first) = (&rig.store.log, SegmentId(1));
    clean_first_segment(&rig, &mut home);
    let listed = |home: &Home| home.records().0.segments.contains(&first);

    let stored = home.store(log);
    assert!(listed(&home), "no digest drops it before its survivors are stored");
    log.advance(&stored);
    let mut unsynced = home.store(log);
    assert!(!listed(&home));
    let synced = std::mem::replace(&mut unsynced.synced, stored.synced);
    log.advance(&unsynced);
    home.store(log);
    assert!(home.segments.contains_key(&first) && log.present().contains(first));

    unsynced.synced = synced;
    log.advance(&unsynced);
    home.store(log);
    assert!(!home.segments.contains_key(&first) && !log.present().contains(first));
    assert!(home.recover(&rig, &mut seeded()).0.get("kept").is_some());
}

#[test]
fn a_pinned_reader_keeps_cleaned_memory_from_being_reused() {
    let rig = Rig::new(1024, false);
    (0..200).for_each(|_| _ = rig.set("churn", [0; 1000]));
    let (spare, (done, cleaned)) = (rig.store.log.pool().spare(), mpsc::channel());
    std::thread::scope(|scope| {
        let reader = crossbeam_epoch::pin();
        scope.spawn(|| {
            rig.clean();
            done.send(()).unwrap();
        });
        assert!(cleaned.recv_timeout(Duration::from_millis(100)).is_err());
        assert_eq!(rig.store.log.pool().spare(), spare);
        drop(reader);
    });
    assert!(rig.store.log.pool().spare() > spare);
    assert_eq!(rig.store.cleaner.stats.combined_cleanings.load(Relaxed), 1);
}

#[test]
fn clients_get_no_room_in_an_emergency_head() {
    let (rig, mut home) =
        (Rig::on(ManualClock::new(), Geometry::new(64 << 20, 8 << 20), true), Home::default());
    let (log, mut taken) = (&rig.store.log, Vec::new());
    (0..100).for_each(|_| _ = rig.set("churn", [0; 1000]));
    while log.pool().take(1, Claim::Data, |seglet| taken.push(seglet)) {}
    assert!(log.appender().roll_for_cleaner());
    home.pump(log);
    assert!(rig.try_run(Op::Delete, b"churn", b"").is_err());
    log.pool().give_back(taken.into_iter());
    assert_eq!(rig.delete("churn"), Outcome::Deleted);
}

#[test]
fn a_replay_that_is_cut_off_frees_nothing_that_the_index_points_to() {
    let rig = Rig::new(1024, true);
    let mut replay = Replay::new(rig.store.clone(), SlotSet::all(), 0, FlushState::default());
    replay.feed(&mut &Draft::new(Kind::Item, Version(1), b"key", b"value").to_vec()[..]).unwrap();
    let spare = rig.store.log.pool().spare();
    drop(replay);
    assert_eq!(rig.store.log.pool().spare(), spare);
}

#[test]
fn a_replay_that_does_not_fit_or_meets_damage_leaves_nothing_behind() {
    let (rig, mut home, mut random) = (Rig::new(2048, true), Home::default(), seeded());
    for n in 0..1200 {
        rig.set(format!("key{n}"), [0; 1000]);
        home.pump(&rig.store.log);
    }
    let (small, mut its_home) =
        (Rig::on(rig.clock.clone(), Geometry::new(1 << 20, 64 << 10), true), Home::default());
    small.set("own", "v");
    let mut fails_with = |home: &Home, stop| {
        assert_eq!(home.replay(&small, &mut its_home, SlotSet::all(), &mut random), Err(stop));
        assert_eq!((small.store.index.len(), small.store.log.usage().len()), (1, 1));
    };
    fails_with(&home, ReplayStop::Full);
    home.segments.values_mut().rev().skip(1).for_each(|bytes| bytes[30_000] ^= 1);
    fails_with(&home, ReplayStop::Damaged);
}
