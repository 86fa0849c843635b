//! Who is to have how many slots, and whose segments.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{ClusterMap, Member, Standing};
use crate::index::{SLOTS, SlotSet};
use crate::transport::MasterId;

impl ClusterMap {
    pub fn takers(&self) -> impl Iterator<Item = MasterId> {
        self.members.iter().filter(|member| member.takes_slots()).map(|member| member.id)
    }

    /// How many slots each master has, served or not.
    pub fn shares(&self) -> BTreeMap<MasterId, usize> {
        let mut shares = BTreeMap::new();
        for (master, len) in self.runs().filter_map(|(slot, len)| Some((slot.master?, len))) {
            *shares.entry(master).or_default() += len;
        }
        shares
    }

    /// Gives `slots` to `masters` in runs, so that all end up with as nearly the same number as can
    /// be. They have yet to load them.
    pub fn spread(&mut self, slots: &SlotSet, masters: &[MasterId]) {
        let held = self.shares();
        let mut shares: BTreeMap<_, _> =
            masters.iter().map(|&id| (id, (held.get(&id).copied().unwrap_or(0), 0))).collect();
        for _ in slots.iter() {
            let Some((_, new)) = shares.values_mut().min_by_key(|(held, new)| held + new) else {
                return;
            };
            *new += 1;
        }
        let takers = shares.into_iter().flat_map(|(id, (_, new))| std::iter::repeat_n(id, new));
        for (slot, id) in slots.iter().zip(takers) {
            let placement = &mut self.slots[slot.index()];
            (placement.master, placement.serving) = (Some(id), false);
        }
    }

    /// From whom `taker` should get slots next, and how many. One move is under way at a time, and
    /// none while a node joins or is recovered. With `beyond_share`, it takes all that a draining
    /// node has left.
    pub fn next_move(&self, taker: MasterId, beyond_share: bool) -> Option<(&Member, usize)> {
        let is_calm =
            self.is_settled() && self.alive().all(|member| member.standing == Standing::Up);
        if !is_calm || !self.member(taker)?.takes_slots() {
            return None;
        }
        let (shares, takers) = (self.shares(), self.takers().count());
        let share = |id| shares.get(&id).copied().unwrap_or(0);
        let donors = self.alive().filter(|member| share(member.id) > 0);
        let donor =
            donors.max_by_key(|member| (member.draining, share(member.id), Reverse(member.id)))?;
        let rank = self.takers().position(|id| id == taker)?;
        let (wanted, kept) = if donor.draining {
            (
                if beyond_share {
                    SLOTS
                } else {
                    SLOTS / takers + usize::from(rank < SLOTS % takers)
                },
                0,
            )
        } else {
            (SLOTS / takers, SLOTS / takers)
        };
        let count = wanted.saturating_sub(share(taker)).min(share(donor.id).saturating_sub(kept));
        (count > 0).then_some((donor, count))
    }

    /// Those of `candidates` that may hold the master's segments. Nodes of its own zone do only as
    /// far as the other zones have too few, and draining ones only if else there would be too few.
    pub fn backups<'a>(
        &'a self,
        master: MasterId,
        candidates: impl Iterator<Item = &'a Member>,
        (least, wanted): (usize, usize),
    ) -> Vec<&'a Member> {
        let zone = self.member(master).and_then(|member| member.zone.as_ref());
        let mut ranked: Vec<_> = candidates.collect();
        let is_near = |member: &Member| zone.is_some() && member.zone.as_ref() == zone;
        // Each master starts with its own neighbour, which spreads the load.
        ranked.sort_by_key(|member| (member.draining, is_near(member), member.id < master));
        let needed = |member: &Member| {
            if member.draining {
                least
            } else if is_near(member) {
                wanted
            } else {
                usize::MAX
            }
        };
        ranked
            .into_iter()
            .enumerate()
            .take_while(|(before, member)| *before < needed(member))
            .map(|(_, member)| member)
            .collect()
    }
}
