//! Reading a b+tree by bkey and by position, and telling where a read meets what was trimmed.

use std::ops::Range as Positions;

use super::bkey::Bkey;
use super::btree::End;
use super::op::{Listing, Range, Removal, Status};
use super::plan::{Edit, Plan, Planner, Step, answer};
use super::tree::Ref;
use crate::store::Outcome;

/// A range of bkeys, as it lies in a tree that is not empty.
struct Reach {
    positions: Positions<usize>,
    starts_in_trim: bool,
    /// If it is read to its end.
    runs_into_trim: bool,
}

impl<'v> Planner<'_, 'v> {
    fn reach(&mut self, range: &Range) -> Reach {
        let (len, descending) = (self.elements.len(), range.is_descending());
        let (from, to) =
            (self.elements.rank(&range.from.bytes), self.elements.rank(&range.to.bytes));
        let positions = if descending { to.0..from.1 } else { from.0..to.1 };
        let trimmed = self.attributes.overflow.end().filter(|_| self.attributes.trimmed);
        // ARCUS looks past a lone element even if the range ends with it, and clients are told so.
        let lone = positions.len() == 1;
        let (starts_in_trim, runs_into_trim) = match trimmed {
            Some((End::Smallest, _)) => {
                (from.1 == 0, descending && to.0 == 0 && (to.1 == 0 || lone))
            }
            Some((End::Largest, _)) => {
                (from.0 == len, !descending && to.1 == len && (to.0 == len || lone))
            }
            None => (false, false),
        };
        Reach { positions, starts_in_trim, runs_into_trim }
    }

    /// Up to `count` elements that pass the filter, after `offset` of them.
    fn pick(
        &mut self,
        range: &Range,
        mut positions: Positions<usize>,
        (mut offset, count): (usize, usize),
    ) -> Vec<(usize, Ref)> {
        let descending = range.is_descending();
        let Some(filter) = &range.filter else {
            offset = offset.min(positions.len());
            let count = count.min(positions.len() - offset);
            positions.start =
                if descending { positions.end - offset - count } else { positions.start + offset };
            return self.span(positions.start..positions.start + count, descending);
        };
        let mut picked = Vec::new();
        self.elements.tree.visit(positions, descending, |position, it| {
            if filter.passes(self.elements.read(it).eflag) {
                match offset.checked_sub(1) {
                    Some(left) => offset = left,
                    None => picked.push((position, it)),
                }
            }
            picked.len() < count
        });
        picked
    }

    pub fn take_range(&mut self, range: &Range, how: (bool, Removal)) -> Plan<'v> {
        if range.offset as usize >= self.elements.len() {
            return Err(Status::NoElement);
        }
        self.check_kind(&range.from)?;
        let reach = self.reach(range);
        let count = if range.count == 0 { usize::MAX } else { range.count as usize };
        let picked = self.pick(range, reach.positions, (range.offset as usize, count));
        let meets_trim = reach.starts_in_trim
            || reach.runs_into_trim && range.from != range.to && picked.len() < count;
        if picked.is_empty() && meets_trim && how.0 {
            return Err(Status::OutOfRange);
        }
        self.take(picked, how, if meets_trim { Status::Trimmed } else { Status::End })
    }

    pub fn size(&mut self, range: &Range) -> Plan<'v> {
        self.check_kind(&range.from)?;
        let positions = self.reach(range).positions;
        let count = match range.filter {
            Some(_) => self.pick(range, positions, (0, usize::MAX)).len(),
            None => positions.len(),
        };
        answer(Edit::default(), Outcome::Number(count as u64))
    }

    pub fn take_positions(&self, descending: bool, from: u32, to: u32) -> Plan<'v> {
        let last = self.elements.len() as i64 - 1;
        let [from, to] =
            [from, to].map(i64::from).map(|at| if descending { last - at } else { at });
        self.take(self.between(from, to), (true, Removal::Keep), Status::End)
    }

    pub fn position(&mut self, bkey: &Bkey, descending: bool, around: Option<u32>) -> Plan<'v> {
        self.check_filled(bkey)?;
        let at = self.elements.search(&bkey.bytes).map_err(|_| Status::NoElement)?;
        let position = if descending { self.elements.len() - 1 - at } else { at } as u32;
        let Some(around) = around else {
            return answer(Edit::default(), Outcome::Number(position.into()));
        };
        let reach = if descending { -i64::from(around) } else { around.into() };
        let picked = self.between(at as i64 - reach, at as i64 + reach);
        let listing = Listing {
            position: (position, position.min(around)),
            ..self.listing(picked.len(), Status::End)
        };
        let listed = picked.into_iter().map(|(_, it)| it).collect();
        Ok(Step::Answer { edit: Edit::default(), outcome: Outcome::Elements(listing), listed })
    }

    pub fn contribute(&mut self, range: &Range, bound: Option<&Bkey>) -> Plan<'v> {
        self.check_filled(&range.from)?;
        let (reach, descending) = (self.reach(range), range.is_descending());
        if reach.starts_in_trim {
            return Err(Status::OutOfRange);
        }
        let mut within = reach.positions.clone();
        if let Some(bound) = bound {
            let (before, through) = self.elements.rank(&bound.bytes);
            match descending {
                true => within.start = before.clamp(within.start, within.end),
                false => within.end = through.clamp(within.start, within.end),
            }
        }
        let count = range.offset as usize + range.count as usize;
        let mut picked = self.pick(range, within.clone(), (0, count));
        // Only a tree that has given its last match can be said to run into the trim.
        let mut is_all = picked.len() < count;
        if is_all && reach.runs_into_trim {
            let Positions { start, end } = reach.positions;
            let rest = if descending { start..within.start } else { within.end..end };
            is_all = self.pick(range, rest, (0, 1)).is_empty();
        }
        let runs_into_trim = is_all && reach.runs_into_trim;
        let listing = Listing { runs_into_trim, ..self.listing(picked.len(), Status::End) };
        if runs_into_trim {
            let edge = if descending { 0 } else { self.elements.len() - 1 };
            picked.push((edge, self.elements.tree.get(edge)));
        }
        let listed = picked.into_iter().map(|(_, it)| it).collect();
        Ok(Step::Answer { edit: Edit::default(), outcome: Outcome::Elements(listing), listed })
    }
}
