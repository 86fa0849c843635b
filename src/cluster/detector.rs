//! Decides, from heartbeats and time alone, which members are presumed dead.
//!
//! One node's word is never enough, since the bad link may be its own. Each answer to a heartbeat
//! says whom its sender misses, and a verdict needs most of the members that can be heard.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::transport::MasterId;

/// In timeouts: how much longer a minority waits, so that a majority's verdict on it comes first.
const MINORITY_DELAY: u32 = 3;
/// In timeouts: after this, a member that others still hear is given up as a backup.
const ESTRANGED: u32 = 3;

struct Watch {
    /// How much silence it is allowed.
    allowance: Duration,
    silence: Duration,
    counted_to: Duration,
    /// Whom it missed when it last answered, sorted. None if it never has.
    misses: Option<Vec<MasterId>>,
}

/// Of the members that do not answer this node: who can pass calls on to each, if any can.
pub type Detours = BTreeMap<MasterId, Option<MasterId>>;

pub struct Detector {
    timeout: Duration,
    watches: BTreeMap<MasterId, Watch>,
}

impl Watch {
    fn new(allowance: Duration, now: Duration, misses: Option<Vec<MasterId>>) -> Self {
        Self { allowance, silence: Duration::ZERO, counted_to: now, misses }
    }
}

impl Detector {
    /// The members that are there at the start get `grace`: after a cold start they are coming back.
    pub fn new(timeout: Duration, members: &[MasterId], grace: Duration, now: Duration) -> Self {
        let watch = || Watch::new(grace.max(timeout), now, None);
        Self { timeout, watches: members.iter().map(|&id| (id, watch())).collect() }
    }

    /// How often members are to be pinged and `tick` is to be called.
    pub fn interval(timeout: Duration) -> Duration {
        timeout / 5
    }

    /// `members` are sorted.
    pub fn set_members(&mut self, members: &[MasterId], now: Duration) {
        self.watches.retain(|id, _| members.binary_search(id).is_ok());
        for &id in members {
            // The first answer needs a handshake too.
            self.watches.entry(id).or_insert(Watch::new(2 * self.timeout, now, None));
        }
    }

    /// Says whether that makes the member fit as a backup, which it was not.
    pub fn on_heard(&mut self, id: MasterId, misses: Vec<MasterId>, now: Duration) -> bool {
        let was_fit = self.is_fit(id);
        self.watches
            .entry(id)
            .and_modify(|watch| *watch = Watch::new(self.timeout, now, Some(misses)));
        !was_fit
    }

    /// A member that has never answered would only hold up the head.
    pub fn is_fit(&self, id: MasterId) -> bool {
        self.watches
            .get(&id)
            .is_some_and(|watch| watch.misses.is_some() && watch.silence < ESTRANGED * self.timeout)
    }

    pub fn tick(&mut self, now: Duration) {
        for watch in self.watches.values_mut() {
            // Time in which this node was not running says nothing about the others.
            watch.silence += (now - watch.counted_to).min(Self::interval(self.timeout) * 3 / 2);
            watch.counted_to = now;
        }
    }

    /// Comes early, so that it has reached the others when their timeout ends.
    pub fn misses(&self) -> Vec<MasterId> {
        let missed = self.watches.iter().filter(|(_, watch)| watch.silence >= self.timeout / 2);
        missed.map(|(&id, _)| id).collect()
    }

    /// The members that can be heard, and whether each hears `id`.
    fn witnesses(&self, id: MasterId) -> impl Iterator<Item = (MasterId, bool)> {
        let heard = self.watches.iter().filter(|(_, watch)| watch.silence < self.timeout);
        heard.filter_map(move |(&witness, watch)| {
            Some((witness, watch.misses.as_ref()?.binary_search(&id).is_err()))
        })
    }

    fn silent(&self) -> impl Iterator<Item = (MasterId, &Watch)> {
        self.watches
            .iter()
            .map(|(&id, watch)| (id, watch))
            .filter(|(_, watch)| watch.silence >= watch.allowance)
    }

    pub fn detours(&self) -> Detours {
        let detour = |id| self.witnesses(id).find(|&(_, hears)| hears).map(|(witness, _)| witness);
        self.silent().map(|(id, _)| (id, detour(id))).collect()
    }

    /// The members that are to be marked dead.
    pub fn verdict(&self) -> Vec<MasterId> {
        let is_dead = |&(id, watch): &(MasterId, &Watch)| {
            let voters = 1 + self.witnesses(id).count();
            let against = 1 + self.witnesses(id).filter(|&(_, hears)| !hears).count();
            let is_minority = 2 * voters < self.watches.len() + 1;
            against > 1
                && 2 * against > voters
                && !(is_minority && watch.silence < watch.allowance + MINORITY_DELAY * self.timeout)
        };
        self.silent().filter(is_dead).map(|(id, _)| id).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: MasterId = MasterId(1);
    const B: MasterId = MasterId(2);
    const C: MasterId = MasterId(3);
    const D: MasterId = MasterId(4);
    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    /// When the first verdict comes and on whom, if all of `members` were heard once and only
    /// `answering` go on, each missing some.
    fn first_verdict(
        members: &[MasterId],
        answering: &[(MasterId, &[MasterId])],
    ) -> Option<(u64, Vec<MasterId>)> {
        let mut detector = Detector::new(ms(500), members, ms(0), ms(0));
        members.iter().for_each(|&id| _ = detector.on_heard(id, Vec::new(), ms(0)));
        (100..10_000).step_by(100).find_map(|time| {
            answering
                .iter()
                .for_each(|&(id, misses)| _ = detector.on_heard(id, misses.to_vec(), ms(time)));
            detector.tick(ms(time));
            Some((time, detector.verdict())).filter(|(_, dead)| !dead.is_empty())
        })
    }

    #[test]
    fn a_verdict_needs_most_of_those_that_can_be_heard_and_at_least_two() {
        assert_eq!(first_verdict(&[A, B], &[(B, &[A])]), Some((500, vec![A])));
        assert_eq!(first_verdict(&[A, B, C], &[(C, &[A, B])]), Some((500, vec![A, B])));
        assert_eq!(first_verdict(&[A, B, C], &[(B, &[A]), (C, &[])]), Some((500, vec![A])));
        assert_eq!(first_verdict(&[A, B], &[]), None);
        assert_eq!(first_verdict(&[A, B], &[(B, &[])]), None);
        assert_eq!(first_verdict(&[A, B, C, D], &[(B, &[A]), (C, &[]), (D, &[])]), None);
    }

    #[test]
    fn a_minority_waits_for_the_majority() {
        assert_eq!(first_verdict(&[A, B, C, D], &[(D, &[A, B, C])]), Some((2000, vec![A, B, C])));
    }

    #[test]
    fn a_member_gets_the_grace_until_it_is_first_heard() {
        let mut detector = Detector::new(ms(500), &[A, B], ms(3000), ms(0));
        for time in (100..=3000).step_by(100) {
            detector.on_heard(A, vec![B], ms(time));
            detector.tick(ms(time));
            assert_eq!(detector.verdict().is_empty(), time < 3000, "at {time} ms");
        }
    }

    #[test]
    fn a_pause_of_this_node_condemns_nobody() {
        let mut detector = Detector::new(ms(500), &[A], ms(0), ms(0));
        detector.on_heard(A, Vec::new(), ms(0));
        detector.tick(ms(60_000));
        assert_eq!((detector.misses(), detector.detours()), (vec![], Detours::new()));
    }
}
