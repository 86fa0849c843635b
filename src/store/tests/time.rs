//! Expiry and flushes.

use std::time::Duration;

use super::home::Home;
use super::{Rig, SEED, flush_of, seeded, set_op};
use crate::index::SlotSet;
use crate::store::Expiry;
use crate::sys::{Clock, ManualClock};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_step_of_the_wall_clock_moves_no_running_expiry() {
    for step in [3600, -3600] {
        let rig = Rig::new(1024, false);
        rig.run(set_op(Expiry::In(10)), "relative", "v");
        rig.clock.step_wall(step);
        rig.run(set_op(Expiry::At(rig.clock.wall().as_secs() as u32 + 10)), "absolute", "v");
        rig.clock.advance(9 * SECOND);
        assert!(rig.get("relative").is_some() && rig.get("absolute").is_some());
        rig.clock.advance(SECOND);
        assert!(rig.get("relative").is_none() && rig.get("absolute").is_none());
    }
}

#[test]
fn a_flush_applies_once_to_its_own_slots_also_on_a_successor() {
    let (rig, mut home) = (Rig::new(1024, true), Home::default());
    let slots: SlotSet = [SEED.hash(b"inside").slot()].into_iter().collect();
    rig.set("inside", "old");
    rig.set("outside", "old");
    rig.store.flush(&flush_of(7, Expiry::In(0)), &slots).unwrap();
    assert!(rig.get("inside").is_none() && rig.get("outside").is_some());
    rig.set("inside", "new");

    home.pump(&rig.store.log);
    for rig in [&rig, &home.recover(&rig, &mut seeded()).0] {
        rig.store.flush(&flush_of(7, Expiry::In(0)), &SlotSet::all()).unwrap();
        assert_eq!((rig.get("inside"), rig.get("outside")), (Some("new".into()), None));
    }
}

#[test]
fn a_pending_flush_follows_its_slots_and_takes_what_was_written_before_its_deadline() {
    let (rig, mut home) = (Rig::new(1024, true), Home::default());
    rig.set("before", "v");
    rig.store.flush(&flush_of(1, Expiry::In(10)), &SlotSet::all()).unwrap();
    home.pump(&rig.store.log);
    let successor = home.recover(&rig, &mut seeded()).0;
    successor.set("meanwhile", "v");
    assert!(successor.get("before").is_some());
    rig.clock.advance(10 * SECOND);
    successor.set("after", "v");
    assert_eq!(
        ["before", "meanwhile", "after"].map(|key| successor.get(key).is_some()),
        [false, false, true]
    );
}

#[test]
fn what_had_expired_stays_dead_on_a_successor_whose_clock_is_behind() {
    let (rig, mut home) = (Rig::new(1024, true), Home::default());
    rig.run(set_op(Expiry::In(5)), "key", "v");
    rig.clock.advance(60 * SECOND);
    rig.store.log.appender().reserve_versions(Default::default()).unwrap();
    home.pump(&rig.store.log);
    let behind = Rig { clock: ManualClock::new(), ..rig };
    assert_eq!(home.recover(&behind, &mut seeded()).0.get("key"), None);
}
