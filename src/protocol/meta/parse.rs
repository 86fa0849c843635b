//! A meta command's line. The flags that only shape the reply are read again when that is written.

use base64::Engine;

use super::BASE64;
use crate::protocol::text::request::{BAD_LINE, Body, Line, Parsed, Request};
use crate::protocol::text::words::{signed, unsigned};
use crate::protocol::{Control, Form};
use crate::store::{Fetch, Meta, Mode, Op, Step, Verb};

const MAX_WORDS: usize = 20;
const MAX_OPAQUE_LEN: usize = 32;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";

struct Flags {
    /// With any verb so far.
    meta: Meta,
    fetch: Fetch,
    mode: Option<u8>,
    empty: bool,
    delta: u64,
    initial: u64,
    /// Of an item that this command makes: `T` and `N` both set it, and the later one wins.
    new_expiry: Option<crate::store::Expiry>,
    long_opaque: bool,
}

fn flags(line: &mut Line<'_, '_>) -> Result<Flags, &'static str> {
    let (rules, mut seen) = (line.rules, 0_u128);
    let mut all = Flags {
        meta: Meta::new(Verb::Store(Mode::Set)),
        fetch: Fetch { bump: true, claims: true, ..Fetch::default() },
        mode: None,
        empty: false,
        delta: 1,
        initial: 0,
        new_expiry: None,
        long_opaque: false,
    };
    while let Some([flag, token @ ..]) = line.words.word() {
        let bit = 1_u128.checked_shl((*flag).into()).filter(|bit| seen & bit == 0);
        seen |= bit.ok_or("CLIENT_ERROR duplicate flag")?;
        let expiry = || signed(token).map(|seconds| rules.expiry(seconds)).ok_or(BAD_TOKEN);
        let meta = &mut all.meta;
        match flag {
            b'b' => meta.binary_key = true,
            b'N' => (meta.vivify, all.new_expiry) = (Some(expiry()?), Some(expiry()?)),
            b'T' => (meta.expiry, all.new_expiry) = (Some(expiry()?), Some(expiry()?)),
            b'R' => all.fetch.recache = Some((expiry()?, meta.expiry.is_some())),
            b'F' => meta.flags = unsigned(token).and_then(|n| n.try_into().ok()).ok_or(BAD_LINE)?,
            b'C' => meta.compare = Some(unsigned(token).ok_or(BAD_TOKEN)?),
            b'E' => meta.token = unsigned(token).ok_or(BAD_TOKEN)?,
            b'I' => meta.invalidate = true,
            b'M' => all.mode = Some(token.first().copied().unwrap_or(b' ')),
            b'J' => {
                all.initial = unsigned(token).ok_or("CLIENT_ERROR invalid numeric initial value")?
            }
            b'D' => {
                all.delta = unsigned(token).ok_or("CLIENT_ERROR invalid numeric delta value")?
            }
            b'v' => all.fetch.value = true,
            b'u' => all.fetch.bump = false,
            b'l' => all.fetch.idle = true,
            b'x' => all.empty = true,
            b'O' => all.long_opaque = token.len() > MAX_OPAQUE_LEN,
            b'P' | b'L' | b'k' | b's' | b't' | b'c' | b'f' | b'h' | b'q' => {}
            _ => return Err("CLIENT_ERROR invalid flag"),
        }
    }
    Ok(all)
}

/// `verb` is the second letter of the command.
pub fn parse(verb: u8, line: &mut Line<'_, '_>) -> Parsed {
    let words = 1 + line.words.count();
    let (key, text) = line.words.clone().span().zip(line.words.word()).ok_or(BAD_LINE)?;
    let len =
        (verb == b's').then(|| line.words.number().filter(|&len| len <= i32::MAX as usize - 2));
    let len = len.map(|len| len.ok_or(BAD_LINE)).transpose()?;
    let form = if verb == b'e' { Form::MetaDebug } else { Form::Meta(line.words.rest()) };

    // The limit is that of the key itself, so that any key of the binary protocol can be named.
    let (longest, mut rest) = (line.rules.max_key_len(), line.words.clone());
    let is_too_long = text.len() > longest
        && !(std::iter::from_fn(|| rest.word()).any(|flag| flag == b"b")
            && BASE64.decode(text).is_ok_and(|key| key.len() <= longest));
    let checked = match () {
        () if is_too_long => Err(BAD_LINE),
        () if words > MAX_WORDS => Err("CLIENT_ERROR options flags are too long"),
        () => flags(line),
    };
    let checked = checked.and_then(|flags| {
        let decoded = flags.meta.binary_key.then(|| BASE64.decode(text)).transpose();
        Ok((flags, decoded.map_err(|_| "CLIENT_ERROR error decoding key")?))
    });
    let (flags, decoded_key) = checked.map_err(|error| {
        Control::Refuse(if verb == b'a' { "CLIENT_ERROR invalid or duplicate flag" } else { error })
    })?;

    let Flags { mut meta, delta, initial, .. } = flags;
    let count = |step| Verb::Count { step, initial };
    meta.verb = match (verb, flags.mode) {
        (b'g', _) => Verb::Fetch(flags.fetch),
        (b'd', _) => Verb::Delete { empty: flags.empty },
        (b's', None | Some(b'S')) => Verb::Store(Mode::Set),
        (b's', Some(b'E')) => Verb::Store(Mode::Add),
        (b's', Some(b'R')) => Verb::Store(Mode::Replace),
        (b's', Some(b'A')) => Verb::Store(Mode::Append),
        (b's', Some(b'P')) => Verb::Store(Mode::Prepend),
        (b's', _) => return Err(Control::Refuse("CLIENT_ERROR invalid mode for ms M token")),
        (b'a', None | Some(b'I' | b'+')) => count(Step::Up(delta)),
        (b'a', Some(b'D' | b'-')) => count(Step::Down(delta)),
        (b'a', _) => return Err(Control::Refuse("CLIENT_ERROR invalid mode for ma M token")),
        _ => {
            (meta.expiry, meta.vivify) = (None, None);
            Verb::Fetch(Fetch { idle: true, ..Fetch::default() })
        }
    };
    if matches!(verb, b'g' | b'a') {
        (meta.flags, meta.vivify) = (0, meta.vivify.and(flags.new_expiry));
    }
    if flags.long_opaque {
        return Err(Control::Refuse("CLIENT_ERROR opaque token too long"));
    }
    if len.is_some_and(|len| len > line.rules.max_value_len) {
        let sets = meta.verb == Verb::Store(Mode::Set) && meta.compare.is_none();
        line.discarded = (line.rules.evicts && sets).then_some((key, decoded_key));
        return Err(Control::TooLarge);
    }
    let body = len.map_or(Body::None, Body::Value);
    Ok(Request { decoded_key, body, ..Request::new(Op::Meta(Box::new(meta)), key, form) })
}
