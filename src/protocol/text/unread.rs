//! What a refused request leaves in the input, and how to get past it.
//!
//! A client sends a line and its data without waiting, and the data may be anybody's. If the line
//! is refused, no byte of that data may be read as a request. The parsers of the commands stop at
//! the first fault, often before they reach the length, so the line is read once more here, for
//! its length alone. That makes the outcome the same whatever the reason for the refusal was.
//!
//! A length is trusted if it is in its place, and no later word could be the length instead. An
//! empty key, or one with a space in it, shifts the words and so fails that test. Data is skipped
//! only by a trusted length, and must then end in CRLF. In any other case the connection ends.

use super::words::{Words, unsigned};
use crate::protocol::{Control, Stop, binary};

/// No client holds a value of this size.
const IMPOSSIBLE_LEN: u64 = 64 << 30;

/// The bytes of a refused request that are still to come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unread {
    #[default]
    Nothing,
    /// This many bytes, and then CRLF.
    Data(usize),
    /// Data may follow, and there is no telling where it ends.
    Unknown,
}

impl Unread {
    /// What the line at the start of `request` announces.
    #[cold]
    pub fn behind_line(request: &[u8]) -> Self {
        let line = &request[..memchr::memchr(b'\n', request).unwrap_or(request.len())];
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let mut words = Words::new(line, 0, line.len());
        match words.word().unwrap_or_default() {
            b"set" | b"add" | b"replace" | b"append" | b"prepend" => classic(&arguments(words), 0),
            b"cas" => cas(&arguments(words)),
            b"ms" => value(&arguments(words), 1),
            b"mget" | b"mgets" => list(&arguments(words), 0),
            [letter @ (b'l' | b's' | b'm' | b'b'), b'o', b'p'] => {
                let verb = words.word().unwrap_or_default();
                collection(*letter, verb, &arguments(words))
            }
            b"sasl" if words.word() == Some(b"auth") => sasl(&arguments(words)),
            // A packet of the binary protocol, whose value may hold lines.
            [binary::REQUEST, ..] => Self::Unknown,
            _ => Self::Nothing,
        }
    }

    /// Moves `at` past as much of the data as has arrived. `Ok` means that a request comes next.
    pub fn skip(&mut self, input: &[u8], at: &mut usize) -> Result<(), Stop> {
        if let Self::Data(left) = self {
            let skipped = (*left).min(input.len() - *at);
            *at += skipped;
            *left -= skipped;
            let line_end = input.get(*at..*at + 2).ok_or(Stop::Incomplete(2))?;
            *at += 2;
            *self = if line_end == b"\r\n" { Self::Nothing } else { Self::Unknown };
        }
        // The refusal has been answered, so the connection ends without another word.
        if *self == Self::Unknown { Err(Stop::Control(Control::Quit)) } else { Ok(()) }
    }
}

/// The rest of the line, without a last word that only says what becomes of the reply.
fn arguments(mut words: Words<'_>) -> Vec<&[u8]> {
    if !words.take_last(b"noreply") {
        words.take_last(b"pipe");
    }
    std::iter::from_fn(|| words.word()).collect()
}

/// Whether a client may have meant `word` as a number, well-formed or not.
fn looks_numeric(word: &[u8]) -> bool {
    matches!(word, [b'0'..=b'9' | b'+' | b'-', ..])
}

/// The data whose length is argument `place`, in a command that needs `count` arguments and may
/// have no number after them.
fn announced(arguments: &[&[u8]], place: usize, count: usize) -> Unread {
    let Some(extra) = arguments.get(count..) else {
        // Any word may be the missing one, so any number may be the length.
        let may_be_length = |word: &&[u8]| looks_numeric(word) && unsigned(word) != Some(0);
        return if arguments.iter().any(may_be_length) { Unread::Unknown } else { Unread::Nothing };
    };
    if extra.iter().any(|word| looks_numeric(word)) {
        return Unread::Unknown;
    }
    let len = unsigned(arguments[place]).and_then(|len| u32::try_from(len).ok());
    len.map_or(Unread::Unknown, |len| Unread::Data(len as usize))
}

/// A value, whose length is the last argument that the command needs.
fn value(arguments: &[&[u8]], place: usize) -> Unread {
    announced(arguments, place, place + 1)
}

/// A list of keys or fields, announced by its length and its number of words.
fn list(arguments: &[&[u8]], place: usize) -> Unread {
    // If `drop` or the like stands where the number of words should, the line has shifted.
    if arguments.get(place + 1).is_some_and(|count| !looks_numeric(count)) {
        return Unread::Unknown;
    }
    match announced(arguments, place, place + 2) {
        // An empty list has no line end either.
        Unread::Data(0) => Unread::Nothing,
        unread => unread,
    }
}

/// Whether a client that gives this length has sent no data. One at the edge of 31 or 32 bits is how
/// an error code prints.
fn is_no_length(len: u64) -> bool {
    len >= IMPOSSIBLE_LEN || [1 << 31, 1 << 32].iter().any(|&edge| (edge - 2..=edge).contains(&len))
}

/// `KEY FLAGS EXPIRY LENGTH`, and `trailing` more arguments.
fn classic(arguments: &[&[u8]], trailing: usize) -> Unread {
    // As in memcached, the connection goes on after a length that no data can have.
    if let [_, _, _, len, rest @ ..] = arguments
        && rest.len() == trailing
        && (*len == b"-1" || unsigned(len).is_some_and(is_no_length))
    {
        return Unread::Nothing;
    }
    announced(arguments, 3, 4 + trailing)
}

fn cas(arguments: &[&[u8]]) -> Unread {
    // Either of the last two of four words may be the length. A 0 is taken to be the expiry.
    let lacks_token = matches!(arguments, [_, _, b"0", _]);
    classic(arguments, usize::from(!lacks_token))
}

/// ARCUS's `sasl auth [MECHANISM] LENGTH`.
fn sasl(arguments: &[&[u8]]) -> Unread {
    let has_mechanism = arguments.first().is_some_and(|word| !looks_numeric(word));
    value(arguments, usize::from(has_mechanism))
}

/// `letter` is the first of the command, and `arguments` follow the verb.
fn collection(letter: u8, verb: &[u8], arguments: &[&[u8]]) -> Unread {
    match (letter, verb) {
        (b's', b"insert") => insertion(arguments, 1),
        (b'l', b"insert") | (b'm', b"insert" | b"upsert") => insertion(arguments, 2),
        (b'b', b"insert" | b"upsert") => {
            let has_eflag = arguments.get(2).is_some_and(|word| word.starts_with(b"0x"));
            insertion(arguments, 2 + usize::from(has_eflag))
        }
        (b's', b"delete" | b"exist") => value(arguments, 1),
        (b'm', b"update") => value(arguments, 2),
        (b'm', b"get" | b"delete") => list(arguments, 1),
        (b'b', b"update") => tree_update(arguments),
        (b'b', b"mget" | b"smget") => match arguments {
            // The range and the count behind the list's sizes are numbers too.
            [_, keys, _, _, ..] if unsigned(keys).is_some() => list(&arguments[..2], 0),
            _ => list(arguments, 0),
        },
        // This kind of collection lacks the verb, which carries data wherever it exists.
        (_, b"upsert" | b"update" | b"exist" | b"mget" | b"smget") => Unread::Unknown,
        _ => Unread::Nothing,
    }
}

/// A value, whose length may be followed by `create` and the attributes of a new collection.
fn insertion(arguments: &[&[u8]], place: usize) -> Unread {
    let creates = arguments.get(place + 1).is_some_and(|word| *word == b"create");
    value(if creates { &arguments[..=place] } else { arguments }, place)
}

/// `KEY BKEY [[OFFSET OPERATOR] EFLAG] LENGTH`, where a length of -1 means no data.
fn tree_update(arguments: &[&[u8]]) -> Unread {
    match arguments {
        [.., b"-1"] => Unread::Nothing,
        [_, _, b"0" | [b'0', b'x', ..], _] => value(arguments, 3),
        [_, _, _, operator, _, _] if !looks_numeric(operator) => value(arguments, 5),
        _ => value(arguments, 2),
    }
}
