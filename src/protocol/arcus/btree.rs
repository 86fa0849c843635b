//! The lines that only `bop` has.

use super::arguments::{bitwise, bkey, eflag_offset, ends, hex, range, removal};
use super::collections::{MAX_KEYS, data_len, list_sizes, op};
use crate::protocol::Form;
use crate::protocol::text::request::{BAD_LINE, BAD_VALUE, Body, Line, List, Parsed, Request};
use crate::protocol::text::words::{Words, unsigned};
use crate::store::{Action, Bytes, EflagUpdate, Merge, Place, Removal, Selection, Span, Step};

const MAX_AROUND: u32 = 100;
/// Trees in one `bop mget`, and elements from each.
const MAX_TREES: usize = 200;
const MAX_EACH: u32 = 50;
/// Elements in one `bop smget`, with its offset.
const MAX_MERGED: u64 = 2000;

pub fn on_one(verb: &[u8], line: &mut Line<'_, '_>) -> Parsed<(Action, Body)> {
    if verb == b"update" {
        let with_data = !line.words.take_last(b"-1");
        let place = Place::Bkey(line.words.word().and_then(bkey).ok_or(BAD_LINE)?);
        let eflag = match line.words.count().checked_sub(with_data.into()) {
            Some(0) => None,
            Some(words @ (1 | 3)) => {
                Some(eflag_update(&mut line.words, words == 3).ok_or(BAD_LINE)?)
            }
            _ => return Err(BAD_LINE.into()),
        };
        let body = if with_data { Body::Value(data_len(line)?) } else { Body::None };
        return Ok((Action::Update { place, eflag, with_data }, body));
    }
    match without_data(verb, &mut line.words).ok_or(BAD_LINE)? {
        Action::Position { around: Some(around), .. } if around > MAX_AROUND => {
            Err("CLIENT_ERROR too large count value".into())
        }
        action => Ok((action, Body::None)),
    }
}

fn eflag_update(words: &mut Words<'_>, in_part: bool) -> Option<EflagUpdate> {
    let part =
        if in_part { Some((eflag_offset(words.word()?)?, bitwise(words.word()?)?)) } else { None };
    let value = words.word()?;
    Some(EflagUpdate {
        part,
        value: if unsigned(value) == Some(0) { Bytes::new() } else { hex(value)? },
    })
}

fn is_descending(words: &mut Words<'_>) -> Option<bool> {
    match words.word()? {
        b"asc" => Some(false),
        b"desc" => Some(true),
        _ => None,
    }
}

fn without_data(verb: &[u8], words: &mut Words<'_>) -> Option<Action> {
    Some(match verb {
        b"get" | b"delete" => {
            let read = verb == b"get";
            let removal = removal(words, read);
            let selection = Selection::Range(range(words, 0..=1 + usize::from(read))?);
            Action::Select { selection, read, removal }
        }
        b"count" => Action::Size(range(words, 0..=0)?),
        b"incr" | b"decr" => {
            let (bkey, delta) = (bkey(words.word()?)?, words.number().filter(|&delta| delta > 0)?);
            let initial = match words.has_more() {
                true => Some((words.number()?, words.word().map_or(Some(Bytes::new()), hex)?)),
                false => None,
            };
            let step = if verb == b"incr" { Step::Up(delta) } else { Step::Down(delta) };
            Action::Count { bkey, step, initial }
        }
        b"position" | b"pwg" => {
            let (bkey, descending) = (bkey(words.word()?)?, is_descending(words)?);
            let around = match verb {
                b"pwg" => Some(if words.has_more() { words.number()? } else { 0 }),
                _ => None,
            };
            Action::Position { bkey, descending, around }
        }
        b"gbp" => {
            let descending = is_descending(words)?;
            let (from, to) = ends(words.word()?, |word| unsigned(word)?.try_into().ok())?;
            let selection = Selection::Positions { descending, from, to };
            Action::Select { selection, read: true, removal: Removal::Keep }
        }
        _ => return None,
    })
}

/// `bop mget`, or with `merges`, `bop smget`.
pub fn on_several(merges: bool, line: &mut Line<'_, '_>) -> Parsed {
    let merge = match merges {
        true if line.words.take_last(b"duplicate") => Some(Merge::Duplicates),
        true if line.words.take_last(b"unique") => Some(Merge::Unique),
        _ => merges.then_some(Merge::UntilTrimmed),
    };
    let (len @ 1.., count @ 1..) = list_sizes(line)? else { return Err(BAD_LINE.into()) };
    let range = range(&mut line.words, 1..=2).ok_or(BAD_LINE)?;
    let (most, too_many) = match merges {
        true => (MAX_KEYS, u64::from(range.offset) + u64::from(range.count) > MAX_MERGED),
        false => (MAX_TREES, range.count > MAX_EACH),
    };
    if too_many || range.count == 0 {
        return Err(BAD_VALUE.into());
    }
    let body = Body::Keys(List::new(len, count, most, line.rules.max_key_len())?);
    let action = match merge {
        Some(merge) => Action::Contribute { range, merge, bound: None },
        None => Action::Select {
            selection: Selection::Range(range),
            read: true,
            removal: Removal::Keep,
        },
    };
    Ok(Request {
        body,
        ..Request::new(op(action, line), Span::default(), Form::Tree { last: false })
    })
}
