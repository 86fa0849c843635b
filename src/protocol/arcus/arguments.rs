//! The arguments that ARCUS's commands share. None is the answer to any that is malformed.

use crate::protocol::Rules;
use crate::protocol::text::words::{Words, signed, unsigned};
use crate::store::{
    Bitwise, Bkey, Bytes, Comparison, Creation, Filter, MAX_BYTES_LEN, Overflow, Range, Removal,
    Shape,
};

const MAX_FILTER_VALUES: usize = 100;

/// In the order of `Overflow::ALL`.
pub const OVERFLOW_NAMES: [&str; 7] = [
    "error",
    "head_trim",
    "tail_trim",
    "smallest_trim",
    "largest_trim",
    "smallest_silent_trim",
    "largest_silent_trim",
];

pub fn overflow(word: &[u8]) -> Option<Overflow> {
    OVERFLOW_NAMES.iter().position(|name| name.as_bytes() == word).map(|at| Overflow::ALL[at])
}

pub fn small(word: &[u8]) -> Option<i32> {
    signed(word)?.try_into().ok()
}

pub fn is_hex(word: Option<&[u8]>) -> bool {
    word.is_some_and(|word| word.starts_with(b"0x"))
}

pub fn hex(word: &[u8]) -> Option<Bytes> {
    let (pairs @ [_, ..], []) = word.strip_prefix(b"0x")?.as_chunks::<2>() else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    let bytes = pairs.iter().map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?));
    (pairs.len() <= MAX_BYTES_LEN).then(|| bytes.collect())?
}

pub fn bkey(word: &[u8]) -> Option<Bkey> {
    unsigned(word).map(Bkey::number).or_else(|| Some(Bkey { hex: true, bytes: hex(word)? }))
}

/// `from..to`, or one value for both.
pub fn ends<T>(word: &[u8], parse: impl Fn(&[u8]) -> Option<T>) -> Option<(T, T)> {
    match word.windows(2).position(|pair| pair == b"..") {
        Some(at) => parse(&word[..at]).zip(parse(&word[at + 2..])),
        None => parse(word).zip(parse(word)),
    }
}

pub fn eflag_offset(word: &[u8]) -> Option<u8> {
    unsigned(word).filter(|&offset| offset < MAX_BYTES_LEN as u64).map(|offset| offset as u8)
}

pub fn bitwise(word: &[u8]) -> Option<Bitwise> {
    match word {
        b"&" => Some(Bitwise::And),
        b"|" => Some(Bitwise::Or),
        b"^" => Some(Bitwise::Xor),
        _ => None,
    }
}

fn filter(words: &mut Words<'_>) -> Option<Filter> {
    let offset = eflag_offset(words.word()?)?;
    let bitwise = match is_hex(words.peek(3)) {
        true => Some((bitwise(words.word()?)?, hex(words.word()?)?)),
        false => None,
    };
    let (comparison, most) = match words.word()? {
        b"EQ" => (Comparison::Eq, MAX_FILTER_VALUES),
        b"NE" => (Comparison::Ne, MAX_FILTER_VALUES),
        b"LT" => (Comparison::Lt, 1),
        b"LE" => (Comparison::Le, 1),
        b"GT" => (Comparison::Gt, 1),
        b"GE" => (Comparison::Ge, 1),
        _ => return None,
    };
    let values = words.word()?.split(|&byte| byte == b',').filter(|value| !value.is_empty());
    let values: Vec<_> = values.map(hex).collect::<Option<_>>()?;
    let len = values.first()?.len();
    let mut operands = values.iter().chain(bitwise.iter().map(|(_, operand)| operand));
    let is_sound = operands.all(|value| value.len() == len)
        && values.len() <= most
        && usize::from(offset) + len <= MAX_BYTES_LEN;
    is_sound.then_some(Filter { offset, bitwise, comparison, values })
}

/// The rest of the line: a range, perhaps a filter, and at most `numbers` of an offset and a count.
pub fn range(words: &mut Words<'_>, numbers: std::ops::RangeInclusive<usize>) -> Option<Range> {
    let (from, to) = ends(words.word()?, bkey).filter(|(from, to)| from.hex == to.hex)?;
    let filter = if is_hex(words.peek(2)) { Some(filter(words)?) } else { None };
    let given = Some(words.count()).filter(|given| numbers.contains(given))?;
    let offset = if given == 2 { words.number()? } else { 0 };
    Some(Range { from, to, filter, offset, count: if given > 0 { words.number()? } else { 0 } })
}

/// Takes `drop` off the end of a command that deletes, or that or `delete` off one that reads.
pub fn removal(words: &mut Words<'_>, read: bool) -> Removal {
    match () {
        () if words.take_last(b"drop") => Removal::Drop,
        () if !read || words.take_last(b"delete") => Removal::Delete,
        () => Removal::Keep,
    }
}

/// The rest of the line: flags, and as many of the other attributes as are given.
pub fn creation(words: &mut Words<'_>, shape: Shape, rules: &Rules) -> Option<Creation> {
    let readable = !(words.count() > 3 && words.take_last(b"unreadable"));
    let flags = words.number()?;
    let expiry = rules.expiry(words.word().map_or(Some(0), signed)?);
    let max_count = words.word().map_or(Some(0), small)?;
    let overflow = match words.word() {
        Some(word) => Some(overflow(word).filter(|overflow| overflow.suits(shape))?),
        None => None,
    };
    (!words.has_more()).then_some(Creation { flags, expiry, max_count, overflow, readable })
}
