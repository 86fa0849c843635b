//! The replicator under scripted answers from its backups.

use std::time::Duration;

use super::ReplicationOptions;
use super::copies::Action;
use super::machine::{Event, Replicator};
use crate::log::{LogEvent, SegmentId};
use crate::store::tests::Rig;
use crate::transport::{MasterId, Write};

struct Script {
    rig: Rig,
    machine: Replicator,
    /// Sent, and not yet answered.
    pending: Vec<Action>,
    /// Every write that was answered, in order, with its backup and its end.
    written: Vec<(MasterId, Write, usize)>,
}

fn write_of(action: &Action) -> Option<(MasterId, Write)> {
    if let Action::Write { backup, write, .. } = action { Some((*backup, *write)) } else { None }
}

fn is_record(action: &Action) -> bool {
    matches!(action, Action::RecordEpoch(_))
}

impl Script {
    fn new(backups: &[u64]) -> Self {
        let options =
            ReplicationOptions { replicas: 2, min_replicas: 1, lease: Duration::from_millis(500) };
        let mut script = Self {
            rig: Rig::new(1024, true),
            machine: Replicator::new(options, 1),
            pending: Vec::new(),
            written: Vec::new(),
        };
        script.set_backups(backups);
        script.answer(|_| true);
        script
    }

    fn tell(&mut self, event: Event) {
        self.machine.on_event(event, Duration::ZERO);
    }

    fn set_backups(&mut self, ids: &[u64]) {
        self.tell(Event::Backups(ids.iter().copied().map(MasterId).collect()));
    }

    /// Answers the calls that `chosen` picks, and those that follow from them, until none is left.
    fn answer(&mut self, chosen: impl Fn(&Action) -> bool) {
        loop {
            let log = &self.rig.store.log;
            log.take_events().into_iter().for_each(|event| self.machine.on_log_event(event));
            let (actions, stored) = self.machine.poll(log, Duration::ZERO);
            log.advance(&stored);
            self.pending.extend(actions);
            let Some(next) = self.pending.iter().position(&chosen) else { return };
            let event = match self.pending.remove(next) {
                Action::Write { backup, write, range, .. } => {
                    self.written.push((backup, write, range.end));
                    Event::Written {
                        segment: write.segment,
                        replica: write.replica,
                        synced: write.sync,
                    }
                }
                Action::Sync { segment, replica, .. } => Event::Synced { segment, replica },
                Action::Prune { backup, .. } => Event::Pruned { backup, done: true },
                Action::RecordEpoch(epoch) => Event::EpochRecorded(epoch),
            };
            self.tell(event);
        }
    }

    fn is_durable(&self) -> bool {
        self.rig.store.log.durable() == self.rig.store.log.end()
    }

    /// Writes until there is a new head with an item in it.
    fn roll(&mut self) {
        let next = self.rig.store.log.next_segment_id();
        while self.rig.store.log.next_segment_id() == next {
            self.rig.set(format!("key{}", self.rig.store.log.end().0), [0; 10_000]);
        }
    }
}

#[test]
fn a_write_is_durable_once_every_backup_has_it() {
    let mut script = Script::new(&[1, 2]);
    script.rig.set("key", "value");
    script.answer(|action| write_of(action).is_some_and(|(backup, _)| backup == MasterId(1)));
    assert!(!script.is_durable());
    script.answer(|_| true);
    assert!(script.is_durable());
}

#[test]
fn heads_change_in_order_open_close_data() {
    let mut script = Script::new(&[1, 2, 3]);
    let is = |action: &Action, segment: u64| {
        write_of(action).is_some_and(|(_, write)| write.segment == SegmentId(segment))
    };
    script.roll();
    script.answer(|action| is(action, 1));
    assert!(
        script.written.iter().all(|(_, write, _)| !write.close),
        "no close before the next head is open"
    );
    script.answer(|action| is(action, 2));
    let sent = script
        .written
        .iter()
        .filter(|(_, write, _)| write.segment == SegmentId(2))
        .map(|(.., end)| *end);
    assert!(sent.max().unwrap() < 100, "only the digest before the old head is closed");
    assert!(!script.is_durable());
    script.answer(|action| write_of(action).is_some());
    assert!(script.is_durable());

    let cleanable = |script: &Script| script.rig.store.log.usage()[0].cleanable;
    assert!(!cleanable(&script), "not before its close is synced");
    script.answer(|_| true);
    assert!(cleanable(&script));
}

#[test]
fn after_a_head_loses_a_backup_nothing_is_acknowledged_or_leased_until_the_epoch_is_recorded() {
    for survivors in [&[2, 3][..], &[2]] {
        let mut script = Script::new(&[1, 2]);
        script.set_backups(survivors);
        survivors.iter().for_each(|&id| {
            script.tell(Event::Granted { backup: MasterId(id), sent_at: Duration::from_secs(9) })
        });
        script.rig.set("key", "value");
        script.answer(|_| false);
        assert!(!script.pending.iter().any(is_record), "not before the head is copied");
        script.answer(|action| !is_record(action));
        let stamped = script.written.iter().filter(|(_, write, _)| write.epoch == 1 && write.sync);
        assert_eq!(stamped.count(), survivors.len());
        assert!(!script.is_durable() && script.machine.lease_start().is_none());
        script.answer(|_| true);
        assert!(script.is_durable());
        assert_eq!(script.machine.lease_start(), Some(Duration::from_secs(9)));
        assert_eq!(script.machine.short_of(2), 2 - survivors.len());
    }
}

#[test]
fn the_lease_is_as_old_as_the_oldest_grant_of_the_heads_backups() {
    let mut script = Script::new(&[1, 2]);
    script.tell(Event::Granted { backup: MasterId(1), sent_at: Duration::from_secs(5) });
    assert_eq!(script.machine.lease_start(), None);
    script.tell(Event::Granted { backup: MasterId(2), sent_at: Duration::from_secs(3) });
    assert_eq!(script.machine.lease_start(), Some(Duration::from_secs(3)));
}

#[test]
fn without_backups_nothing_is_durable_and_all_is_copied_when_they_return() {
    let mut script = Script::new(&[1, 2]);
    for _ in 0..5 {
        script.roll();
        script.answer(|_| true);
    }
    script.set_backups(&[]);
    script.rig.set("key", "value");
    script.answer(|_| true);
    assert!(!script.is_durable() && !script.machine.has_enough_backups());
    assert_eq!(script.machine.short_of(2), 6);
    script.set_backups(&[3, 4]);
    script.answer(|_| true);
    assert!(script.is_durable());
    assert_eq!(script.machine.short_of(2), 0);
}

#[test]
fn a_compacted_segment_is_copied_only_once_what_replaced_its_dead_items_is_synced() {
    let mut script = Script::new(&[1, 2]);
    script.roll();
    script.answer(|_| true);
    script.set_backups(&[2]);
    script.answer(|_| true);
    script.rig.set("replacement", "not yet synced");
    let log = &script.rig.store.log;
    let (original, mut copy) = (log.segment(SegmentId(1)).unwrap(), log.open_copy(SegmentId(1)));
    let bytes = original.to_vec(0..original.len());
    copy.reserve_from(bytes.len(), &mut log.pool().lend(original.seglet_count()).unwrap());
    crate::log::Entries::new(&bytes).for_each(|entry| _ = copy.append_copy(entry));
    log.install_copy(copy);

    script.set_backups(&[2, 3]);
    let copied = |script: &Script| {
        script.written.iter().any(|(backup, write, _)| (backup.0, write.segment.0) == (3, 1))
    };
    script.answer(|action| write_of(action).is_some());
    assert!(!copied(&script));
    script.answer(|_| true);
    assert!(copied(&script));
}

#[test]
fn a_failed_sync_gives_the_replica_up() {
    let mut script = Script::new(&[1, 2, 3]);
    script.machine.on_log_event(LogEvent::SyncWanted(script.rig.store.log.end()));
    script.answer(|_| false);
    let Action::Sync { segment, replica, backup } = script.pending.remove(0) else {
        panic!("no sync")
    };
    script.tell(Event::Failed { segment, replica });
    script.written.clear();
    script.answer(|action| !is_record(action));
    assert!(script.pending.iter().any(is_record));
    assert!(script.written.iter().any(|(other, write, _)| *other != backup && write.offset == 0));
}
