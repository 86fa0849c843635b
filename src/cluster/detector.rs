//! Decides, from heartbeats and time alone, which members are presumed dead.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::transport::MasterId;

struct Watch {
    /// How much more silence it is allowed.
    allowance: Duration,
    counted_to: Duration,
    heard: bool,
}

pub struct Detector {
    timeout: Duration,
    watches: BTreeMap<MasterId, Watch>,
}

impl Detector {
    /// The members that are there at the start get `grace`: after a cold start they are coming back.
    pub fn new(timeout: Duration, members: &[MasterId], grace: Duration, now: Duration) -> Self {
        let watch = || Watch { allowance: grace.max(timeout), counted_to: now, heard: false };
        Self { timeout, watches: members.iter().map(|&id| (id, watch())).collect() }
    }

    /// How often members are to be pinged and `tick` is to be called.
    pub fn interval(timeout: Duration) -> Duration {
        timeout / 5
    }

    pub fn set_members(&mut self, members: &[MasterId], now: Duration) {
        self.watches.retain(|id, _| members.contains(id));
        for &id in members {
            // The first answer needs a handshake too.
            self.watches.entry(id).or_insert(Watch {
                allowance: 2 * self.timeout,
                counted_to: now,
                heard: false,
            });
        }
    }

    pub fn on_heard(&mut self, id: MasterId, now: Duration) {
        self.watches.entry(id).and_modify(|watch| {
            *watch = Watch { allowance: self.timeout, counted_to: now, heard: true }
        });
    }

    pub fn has_heard(&self, id: MasterId) -> bool {
        self.watches.get(&id).is_some_and(|watch| watch.heard)
    }

    /// The members that have been silent for too long.
    pub fn tick(&mut self, now: Duration) -> Vec<MasterId> {
        for watch in self.watches.values_mut() {
            // Time in which this node was not running says nothing about the others.
            let listened = (now - watch.counted_to).min(Self::interval(self.timeout) * 3 / 2);
            (watch.allowance, watch.counted_to) = (watch.allowance.saturating_sub(listened), now);
        }
        self.watches
            .iter()
            .filter(|(_, watch)| watch.allowance.is_zero())
            .map(|(&id, _)| id)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: MasterId = MasterId(1);
    const B: MasterId = MasterId(2);
    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    #[test]
    fn a_member_gets_the_timeout_once_heard_and_the_grace_before() {
        let mut detector = Detector::new(ms(500), &[A, B], ms(3000), ms(0));
        detector.on_heard(A, ms(0));
        for time in (100..=3000).step_by(100) {
            let expected: &[_] = match time {
                ..500 => &[],
                500..3000 => &[A],
                _ => &[A, B],
            };
            assert_eq!(detector.tick(ms(time)), expected, "at {time} ms");
        }
    }

    #[test]
    fn a_pause_of_this_node_condemns_nobody() {
        let mut detector = Detector::new(ms(500), &[A], ms(0), ms(0));
        detector.on_heard(A, ms(0));
        assert_eq!(detector.tick(ms(60_000)), []);
    }
}
