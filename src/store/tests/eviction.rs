//! Which items a full store evicts.

use std::time::Duration;

use super::{Rig, set_op};
use crate::config::WhenFull;
use crate::store::{Expiry, Failure, Op, Outcome};

/// The cleaner runs on the test's thread, so that what goes is the same each time.
fn set(rig: &Rig, key: &str, len: usize, expiry: Expiry) -> Outcome {
    for _ in 0..1000 {
        match rig.try_run(set_op(expiry), key.as_bytes(), &vec![b'x'; len]) {
            Ok(answer) => return answer.outcome,
            Err(_) => rig.clean(),
        }
    }
    panic!("no room is made");
}

fn write(rig: &Rig, prefix: &str, keys: std::ops::Range<usize>, len: usize, expiry: Expiry) {
    keys.for_each(|n| assert_eq!(set(rig, &format!("{prefix}{n}"), len, expiry), Outcome::Stored));
}

fn present(rig: &Rig, prefix: &str, count: usize) -> Vec<usize> {
    (0..count).filter(|n| rig.get(format!("{prefix}{n}")).is_some()).collect()
}

#[test]
fn among_unread_items_the_oldest_go_whatever_their_size() {
    let rig = Rig::shedding(2048, WhenFull::Evict);
    let len = |n: usize| [30, 300, 9000][n % 3];
    (0..3000).for_each(|n| write(&rig, "k", n..n + 1, len(n), Expiry::Never));
    let left = present(&rig, "k", 3000);
    assert_eq!(left, (left[0]..3000).collect::<Vec<_>>());
    assert!(left.iter().map(|&n| len(n)).sum::<usize>() > (2048 << 10) * 8 / 10);
}

#[test]
fn items_that_are_read_outlast_a_scan_and_go_once_they_are_not() {
    let rig = Rig::shedding(2048, WhenFull::Evict);
    write(&rig, "hot", 0..1000, 300, Expiry::Never);
    for round in 0..30 {
        assert_eq!(present(&rig, "hot", 1000).len(), 1000);
        write(&rig, "scan", 1000 * round..1000 * (round + 1), 300, Expiry::Never);
    }
    write(&rig, "large", 0..30_000, 4000, Expiry::Never);
    assert!(present(&rig, "hot", 1000).len() < 10);
}

#[test]
fn a_key_that_is_stored_again_soon_after_its_eviction_gets_a_second_turn() {
    let rig = Rig::shedding(2048, WhenFull::Evict);
    write(&rig, "again", 0..100, 1000, Expiry::Never);
    write(&rig, "first", 0..2000, 1000, Expiry::Never);
    assert!(present(&rig, "again", 100).is_empty());
    write(&rig, "again", 0..100, 1000, Expiry::Never);
    write(&rig, "second", 0..2000, 1000, Expiry::Never);
    assert!(present(&rig, "again", 100).len() > 50);
}

#[test]
fn expired_items_go_before_older_live_ones() {
    let rig = Rig::shedding(2048, WhenFull::Evict);
    write(&rig, "old", 0..500, 1000, Expiry::Never);
    write(&rig, "brief", 0..1000, 1000, Expiry::In(5));
    rig.clock.advance(Duration::from_secs(5));
    write(&rig, "new", 0..1000, 1000, Expiry::Never);
    assert_eq!(present(&rig, "old", 500).len(), 500);
}

#[test]
fn sticky_items_never_go_even_when_they_fill_the_store() {
    let rig = Rig::shedding(2048, WhenFull::Evict);
    write(&rig, "sticky", 0..500, 1000, Expiry::Sticky);
    write(&rig, "plain", 0..10_000, 1000, Expiry::Never);
    let refused = Outcome::Failed(Failure::OutOfMemory);
    let count = (500..)
        .find(|n| set(&rig, &format!("sticky{n}"), 1000, Expiry::Sticky) == refused)
        .unwrap();
    assert_eq!((present(&rig, "sticky", count).len(), rig.store.index.len()), (count, count));
    assert_eq!(rig.store.sticky_bytes(), rig.store.item_bytes());

    assert_eq!(rig.run(Op::Touch(Expiry::Never), "sticky0", "").outcome, Outcome::Touched);
    write(&rig, "plain", 0..100, 1000, Expiry::Never);
    assert_eq!(present(&rig, "sticky", count).len(), count - 1);
}
