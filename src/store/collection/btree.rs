//! B+trees, whose elements are named by their bkeys: changes here, and reads in `ranges`.

use super::attributes::Overflow;
use super::bkey::{Bkey, Bytes, Eflag, EflagUpdate, subtract};
use super::op::{Insertion, Status, Step as CountStep};
use super::plan::{Edit, NewElement, Plan, Planner, Step, answer, name};
use crate::store::Outcome;

/// The end that gives way when a tree overflows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Smallest,
    Largest,
}

impl Overflow {
    /// With whether readers are told.
    pub fn end(self) -> Option<(End, bool)> {
        match self {
            Self::SmallestTrim => Some((End::Smallest, true)),
            Self::LargestTrim => Some((End::Largest, true)),
            Self::SmallestSilentTrim => Some((End::Smallest, false)),
            Self::LargestSilentTrim => Some((End::Largest, false)),
            _ => None,
        }
    }
}

impl<'v> Planner<'_, 'v> {
    pub fn check_kind(&self, bkey: &Bkey) -> Result<(), Status> {
        if self.attributes.hex == Some(!bkey.hex) { Err(Status::BkeyMismatch) } else { Ok(()) }
    }

    /// For commands that need an element.
    pub fn check_filled(&self, bkey: &Bkey) -> Result<(), Status> {
        if self.elements.len() == 0 { Err(Status::NoElement) } else { self.check_kind(bkey) }
    }

    /// An empty tree takes either kind, unless its range has one.
    fn locate_for_insertion(&mut self, bkey: &Bkey) -> Result<Result<usize, usize>, Status> {
        if self.elements.len() > 0 || !self.attributes.max_range.is_empty() {
            self.check_kind(bkey)?;
        }
        Ok(self.elements.search(&bkey.bytes))
    }

    fn bkey_at(&mut self, position: usize) -> Bytes {
        self.elements.get(position).name.try_into().expect("a bkey")
    }

    /// The distance from the smallest bkey to the largest, in `len` bytes.
    pub fn spread(&mut self, len: usize) -> Bytes {
        subtract(&self.bkey_at(self.elements.len() - 1), &self.bkey_at(0), false, len)
    }

    /// The elements that must go to keep the range, if `bkey` is added at `position`.
    fn out_of_range(&mut self, bkey: &[u8], position: usize) -> Result<Vec<usize>, Status> {
        let (len, range) = (self.elements.len(), self.attributes.max_range.clone());
        if range.is_empty() || len == 0 || (1..len).contains(&position) {
            return Ok(Vec::new());
        }
        let minus = |a: &[u8], b: &[u8], one_more| subtract(a, b, one_more, range.len());
        let end = if position == 0 { End::Largest } else { End::Smallest };
        let far = self.bkey_at(if position == 0 { len - 1 } else { 0 });
        let distance =
            if position == 0 { minus(&far, bkey, false) } else { minus(bkey, &far, false) };
        if distance <= range {
            return Ok(Vec::new());
        }
        if self.attributes.overflow.end().is_none_or(|(gives_way, _)| gives_way != end) {
            return Err(Status::OutOfRange);
        }
        // Leaving the range is a deletion, and no trim.
        self.attributes.trimmed = false;
        Ok(match end {
            End::Smallest => 0..self.elements.rank(&minus(bkey, &range, true)).1.max(1),
            End::Largest => {
                let first = minus(&far, &minus(&distance, &range, true), false);
                self.elements.rank(&first).0..len
            }
        }
        .collect())
    }

    /// Adds a new element at `position`. Also says whether it pushes another out by count.
    fn make_way(&mut self, bkey: &Bkey, position: usize) -> Result<(Vec<usize>, bool), Status> {
        let (len, removed) = (self.elements.len(), self.out_of_range(&bkey.bytes, position)?);
        self.attributes.hex = Some(bkey.hex);
        if !removed.is_empty() || !self.is_full() {
            return Ok((removed, false));
        }
        let (end, told) = self.attributes.overflow.end().ok_or(Status::Overflowed)?;
        // Even if the new element is the one that is trimmed.
        self.attributes.trimmed |= told;
        match end {
            End::Smallest if position > 0 => Ok((vec![0], true)),
            End::Largest if position < len => Ok((vec![len - 1], true)),
            _ => Err(Status::OutOfRange),
        }
    }

    pub fn insert_bkey(&mut self, bkey: &Bkey, insertion: &Insertion) -> Plan<'v> {
        let mut edit = self.adding(name(&bkey.bytes), insertion.eflag.clone());
        let position = match self.locate_for_insertion(bkey)? {
            Ok(_) if insertion.replace => return answer(edit, Outcome::Status(Status::Replaced)),
            Ok(_) => return Err(Status::ElementExists),
            Err(position) => position,
        };
        let trims;
        (edit.removed, trims) = self.make_way(bkey, position)?;
        if !(trims && insertion.get_trimmed) {
            return answer(edit, Outcome::Status(Status::Stored));
        }
        let listed = vec![self.elements.tree.get(edit.removed[0])];
        Ok(Step::Answer {
            edit,
            outcome: Outcome::Elements(self.listing(1, Status::Trimmed)),
            listed,
        })
    }

    pub fn update_bkey(
        &mut self,
        bkey: &Bkey,
        update: Option<&EflagUpdate>,
        with_data: bool,
    ) -> Plan<'v> {
        self.check_filled(bkey)?;
        let position = self.elements.search(&bkey.bytes).map_err(|_| Status::NoElement)?;
        let old = self.elements.get(position);
        let eflag =
            update.map_or_else(|| old.eflag.try_into().ok(), |update| update.apply(old.eflag));
        let added = NewElement {
            name: name(&bkey.bytes),
            eflag: eflag.ok_or(Status::EflagMismatch)?,
            data: if with_data { self.value.into() } else { old.data.to_vec().into() },
        };
        answer(Edit { added: Some(added), ..Edit::default() }, Outcome::Status(Status::Updated))
    }

    pub fn count_bkey(
        &mut self,
        bkey: &Bkey,
        step: CountStep,
        initial: Option<&(u64, Eflag)>,
    ) -> Plan<'v> {
        let (removed, (number, eflag)) = match self.locate_for_insertion(bkey)? {
            Ok(position) => {
                let old = self.elements.get(position);
                let Some(number) = step.apply(old.data) else {
                    return answer(Edit::default(), Outcome::NotNumeric);
                };
                (Vec::new(), (number, old.eflag.try_into().expect("an eflag")))
            }
            Err(position) => {
                let initial = initial.ok_or(Status::NoElement)?.clone();
                (self.make_way(bkey, position)?.0, initial)
            }
        };
        let data = number.to_string().into_bytes().into();
        let added = Some(NewElement { name: name(&bkey.bytes), eflag, data });
        answer(Edit { removed, added, drop: false }, Outcome::Number(number))
    }
}
