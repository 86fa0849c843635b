//! Lists. An element's name is a 128-bit order key, halfway between those of its neighbours.
//!
//! Where dozens of insertions at one spot have used the keys up, the nearest elements are logged
//! again, further apart. Each such move keeps the order, so a crash may come between any two.

use super::attributes::Overflow;
use super::bkey::Eflag;
use super::op::{Removal, Status};
use super::plan::{Plan, Planner, Step, answer, name};
use crate::store::Outcome;

/// The distance between elements that are added at an end.
const STRIDE: u128 = 1 << 64;

impl<'v> Planner<'_, 'v> {
    fn order_key(&mut self, position: usize) -> u128 {
        u128::from_be_bytes(self.elements.get(position).name.try_into().expect("an order key"))
    }

    /// The keys on either side of the positions from `start` to `end`.
    fn bounds(&mut self, start: usize, end: usize) -> (u128, u128) {
        let low = start.checked_sub(1).map_or(0, |before| self.order_key(before));
        (low, if end < self.elements.len() { self.order_key(end) } else { u128::MAX })
    }

    pub fn insert_at(&mut self, index: i32) -> Plan<'v> {
        let len = self.elements.len();
        let from_end = if index < 0 { !index } else { index } as usize;
        if from_end > len || from_end >= self.capacity {
            return Err(Status::OutOfRange);
        }
        let trimmed = match (self.attributes.overflow, index) {
            _ if !self.is_full() => None,
            (Overflow::Error, _) => return Err(Status::Overflowed),
            // At an end, the other end gives way, whatever the action.
            (_, 0) => Some(len - 1),
            (_, -1) | (Overflow::HeadTrim, _) => Some(0),
            _ => Some(len - 1),
        };
        let position = if index < 0 { len - from_end } else { from_end };
        let (low, high) = self.bounds(position, position);
        let half = (high - low) / 2;
        let key = match (position == 0, position == len) {
            _ if half == 0 => return Ok(self.spread_around(position)),
            (true, false) => high - half.min(STRIDE),
            (false, true) => low + half.min(STRIDE),
            _ => low + half,
        };
        let mut edit = self.adding(name(&key.to_be_bytes()), Eflag::new());
        edit.removed.extend(trimmed);
        answer(edit, Outcome::Status(Status::Stored))
    }

    /// Takes the narrowest window that has room to spare. The wider it is, the more it must have,
    /// so that wide ones are seldom needed.
    fn spread_around(&mut self, position: usize) -> Step<'v> {
        let (len, mut reach) = (self.elements.len(), 1);
        let (window, low, gap) = loop {
            let window = position.saturating_sub(reach)..len.min(position + reach);
            let (low, high) = self.bounds(window.start, window.end);
            let gap = (high - low) / (window.len() as u128 + 1);
            if gap >= (window.len() as u128).pow(4) << 8 || window.len() == len {
                break (window, low, gap);
            }
            reach *= 2;
        };
        let moves = window.zip(1..).map(|(at, nth)| (at, self.order_key(at), low + nth * gap));
        let (down, up): (Vec<_>, Vec<_>) =
            moves.filter(|(_, old, new)| old != new).partition(|(_, old, new)| new < old);
        let in_order = down.into_iter().chain(up.into_iter().rev());
        Step::Rename(in_order.map(|(at, _, new)| (at, name(&new.to_be_bytes()))).collect())
    }

    pub fn take_indexes(&self, from: i32, to: i32, how: (bool, Removal)) -> Plan<'v> {
        let position =
            |index: i32| i64::from(index) + if index < 0 { self.elements.len() as i64 } else { 0 };
        self.take(self.between(position(from), position(to)), how, Status::End)
    }
}
