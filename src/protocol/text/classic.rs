//! The lines of memcached's classic commands on one key.

use super::request::{BAD_LINE, BAD_VALUE, Body, Line, Parsed, Request};
use super::words::{signed, unsigned};
use crate::config::Dialect;
use crate::protocol::{Control, Form, Rules};
use crate::store::{Expiry, Meta, Mode, Op, Step, Verb};

pub const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
const BAD_DELTA: &str = "CLIENT_ERROR invalid numeric delta argument";
const DELETE_USAGE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]";

/// ARCUS knows a command by its name and its number of words together.
pub fn wrong_count(rules: &Rules) -> Control {
    if rules.dialect == Dialect::Arcus { Control::Unknown } else { BAD_LINE.into() }
}

#[inline(always)]
pub fn storage(mode: Mode, line: &mut Line<'_, '_>) -> Parsed {
    let key = line.words.span();
    line.take_noreply();
    let (words, rules) = (&mut line.words, line.rules);
    let flags = words.number();
    let seconds = words.word().and_then(signed);
    let len = words.word().ok_or_else(|| wrong_count(rules))?;
    let len = unsigned(len).filter(|&len| len <= i32::MAX as u64 - 2).ok_or(BAD_LINE)? as usize;
    let mode =
        if matches!(mode, Mode::Cas(_)) { words.number().map(Mode::Cas) } else { Some(mode) };

    let key = key.filter(|key| key.len as usize <= rules.max_key_len());
    let (Some(key), Some(flags), Some(seconds), Some(mode)) = (key, flags, seconds, mode) else {
        return Err(BAD_LINE.into());
    };
    if len > rules.max_value_len {
        line.discarded = (rules.evicts && mode == Mode::Set).then_some((key, None));
        return Err(Control::TooLarge);
    }
    let op = Op::Store { mode, flags, expiry: rules.expiry(seconds) };
    Ok(Request { body: Body::Value(len), ..Request::new(op, key, Form::Line(line.ending)) })
}

pub fn expiry_argument(line: &mut Line<'_, '_>) -> Parsed<Expiry> {
    let word = line.words.word().ok_or_else(|| wrong_count(line.rules))?;
    let error = if line.rules.dialect == Dialect::Arcus { BAD_VALUE } else { BAD_EXPIRY };
    Ok(line.rules.expiry(signed(word).ok_or(error)?))
}

/// The commands with no value.
pub fn keyed(name: &[u8], line: &mut Line<'_, '_>) -> Parsed {
    let key = line.words.span().ok_or_else(|| wrong_count(line.rules))?;
    line.take_noreply();
    let key = line.check_key(key)?;
    let op = match name {
        b"touch" => Op::Touch(expiry_argument(line)?),
        // Old clients send a time, which memcached ignores. More than that is likely a key with spaces.
        b"delete" => match (line.words.word().map(signed), line.words.word(), line.rules.dialect) {
            (None | Some(Some(0)), None, _) | (Some(Some(_)), None, Dialect::Memcached) => {
                Op::Delete
            }
            (.., Dialect::Arcus) => return Err(DELETE_USAGE.into()),
            _ => return Err(BAD_LINE.into()),
        },
        _ => count(name == b"incr", line)?,
    };
    Ok(Request::new(op, key, Form::Line(line.ending)))
}

fn count(up: bool, line: &mut Line<'_, '_>) -> Parsed<Op> {
    let words = &mut line.words;
    let delta = unsigned(words.word().ok_or_else(|| wrong_count(line.rules))?).ok_or(BAD_DELTA)?;
    let step = if up { Step::Up(delta) } else { Step::Down(delta) };
    // ARCUS's addition: the flags, expiry and value of a counter that is not there yet.
    match (words.count(), line.rules.dialect) {
        (2, Dialect::Arcus) => return Err(Control::Unknown),
        (..3, _) => return Ok(Op::Count(step)),
        _ => {}
    }
    let (flags, seconds) = words.number().zip(words.word().and_then(signed)).ok_or(BAD_LINE)?;
    let meta = Meta::new(Verb::Count { step, initial: words.number().ok_or(BAD_LINE)? });
    Ok(Op::Meta(Box::new(Meta { flags, vivify: Some(line.rules.expiry(seconds)), ..meta })))
}
