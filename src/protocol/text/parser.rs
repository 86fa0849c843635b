//! Parses requests in place, however they are split across reads.

use super::words::{Words, signed, unsigned};
use crate::protocol::{Batch, Control, Form, MAX_BATCH, MAX_KEY_LEN, StatsGroup, Tunable, expiry};
use crate::store::{Command, Expiry, Mode, Op, Span};

const MAX_LINE: usize = 8 << 10;
/// Holds 250,000 keys of the greatest length. The line is read whole before any key is answered,
/// since clients send it whole before they read.
const MAX_RETRIEVAL_LINE: usize = 64 << 20;

const BAD_LINE: &str = "CLIENT_ERROR bad command line format";
const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
const BAD_DELTA: &str = "CLIENT_ERROR invalid numeric delta argument";
const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
const UNKNOWN: &str = "ERROR";

/// Why parsing stopped.
#[derive(Debug, PartialEq, Eq)]
pub enum Stop {
    /// The next request is not all there. It has at least this many bytes.
    Incomplete(usize),
    BatchFull,
    Control(Control),
}

#[derive(Clone, Copy)]
enum State {
    /// At the start of a request, of which this many bytes are known to hold no newline.
    Start { searched: usize },
    /// Among the keys of a retrieval: the bytes left of them, and of the line end behind them.
    Keys { op: Op, with_token: bool, left: usize, line_end: usize },
    /// In bytes that are to be dropped.
    Skip(usize),
}

const START: State = State::Start { searched: 0 };

pub struct Parser {
    max_value_len: usize,
    state: State,
}

fn refuse(error: &'static str, silent: bool) -> Stop {
    Stop::Control(Control::Refuse { error, silent })
}

impl Parser {
    pub fn new(max_value_len: usize) -> Self {
        Self { max_value_len, state: START }
    }

    /// Adds the requests from `input[*at..]` to `batch`, and moves `at` past them. Between calls the
    /// caller may drop the bytes before `at`, and add more at the end.
    pub fn parse(&mut self, input: &[u8], at: &mut usize, batch: &mut Batch) -> Stop {
        while batch.commands.len() < MAX_BATCH {
            let step = match self.state {
                State::Start { searched } => self.request(input, at, searched, batch),
                State::Keys { op, with_token, left, line_end } => {
                    let words = Words::new(input, *at, *at + left);
                    self.keys(words, at, (*at + left, line_end), (op, with_token), batch);
                    Ok(())
                }
                State::Skip(left) => {
                    let skipped = left.min(input.len() - *at);
                    *at += skipped;
                    self.state = if skipped == left { START } else { State::Skip(left - skipped) };
                    if skipped == left { Ok(()) } else { Err(Stop::Incomplete(0)) }
                }
            };
            if let Err(stop) = step {
                return stop;
            }
        }
        Stop::BatchFull
    }

    /// Drops the keys that are left of the current retrieval, and says whether there were any.
    pub fn abandon_keys(&mut self) -> bool {
        let State::Keys { left, line_end, .. } = self.state else { return false };
        self.state = State::Skip(left + line_end);
        true
    }

    #[inline(always)]
    fn request(
        &mut self,
        input: &[u8],
        at: &mut usize,
        searched: usize,
        batch: &mut Batch,
    ) -> Result<(), Stop> {
        let rest = &input[*at..];
        let newline = memchr::memchr(b'\n', &rest[searched..]).map(|found| searched + found);
        let len = newline.unwrap_or(rest.len());
        if len > MAX_LINE {
            let name = Words::new(rest, 0, MAX_LINE).word();
            if len > MAX_RETRIEVAL_LINE
                || !matches!(name, Some(b"get" | b"gets" | b"gat" | b"gats"))
            {
                return Err(Stop::Control(Control::Close { error: "CLIENT_ERROR line too long" }));
            }
        }
        if newline.is_none() {
            self.state = State::Start { searched: len };
            return Err(Stop::Incomplete(len + 1));
        }
        self.state = START;
        let (start, next) = (*at, *at + len + 1);
        let end = start + len - usize::from(rest[..len].ends_with(b"\r"));
        let mut words = Words::new(input, start, end);
        *at = next;

        let line = (end, next - end);
        let mode = match words.word().ok_or(refuse(BAD_LINE, false))? {
            b"get" => return self.retrieval(words, at, line, (Op::Get, false), batch),
            b"set" => Mode::Set,
            b"gets" => return self.retrieval(words, at, line, (Op::Get, true), batch),
            b"add" => Mode::Add,
            b"replace" => Mode::Replace,
            b"append" => Mode::Append,
            b"prepend" => Mode::Prepend,
            b"cas" => Mode::Cas(0),
            name @ (b"gat" | b"gats") => {
                let op = Op::GetAndTouch(expiry_argument(&mut words, false)?);
                return self.retrieval(words, at, line, (op, name == b"gats"), batch);
            }
            name @ (b"delete" | b"incr" | b"decr" | b"touch") => return keyed(name, words, batch),
            name => return Err(control(name, words).map_or_else(|stop| stop, Stop::Control)),
        };
        self.storage(mode, words, input, (start, at), batch)
    }

    #[inline(always)]
    fn retrieval(
        &mut self,
        mut words: Words<'_>,
        at: &mut usize,
        line: (usize, usize),
        form: (Op, bool),
        batch: &mut Batch,
    ) -> Result<(), Stop> {
        // Checked first, so that a bad key fails the whole request and no part of it has run.
        let mut all = words.clone();
        let too_long = words.remaining() > MAX_KEY_LEN
            && std::iter::from_fn(|| all.span()).any(|key| key.len as usize > MAX_KEY_LEN);
        if too_long || !words.has_more() {
            return Err(refuse(BAD_LINE, false));
        }
        self.keys(words, at, line, form, batch);
        Ok(())
    }

    /// Adds keys until the line, which ends at `end`, or the batch does.
    #[inline(always)]
    fn keys(
        &mut self,
        mut words: Words<'_>,
        at: &mut usize,
        (end, line_end): (usize, usize),
        (op, with_token): (Op, bool),
        batch: &mut Batch,
    ) {
        while batch.commands.len() < MAX_BATCH {
            let key = words.span().expect("a key follows");
            let last = !words.has_more();
            batch.push(Command::new(op, key, Span::default()), Form::Value { with_token, last });
            if last {
                (*at, self.state) = (end + line_end, START);
                return;
            }
        }
        let left = words.remaining();
        (*at, self.state) = (end - left, State::Keys { op, with_token, left, line_end });
    }

    #[inline(always)]
    fn storage(
        &mut self,
        mode: Mode,
        mut words: Words<'_>,
        input: &[u8],
        (start, at): (usize, &mut usize),
        batch: &mut Batch,
    ) -> Result<(), Stop> {
        let key = words.span();
        let silent = words.ends_in_noreply();
        let flags = words.unsigned().and_then(|flags| u32::try_from(flags).ok());
        let seconds = words.word().and_then(signed);
        let len = words
            .unsigned()
            .filter(|&len| len <= i32::MAX as u64 - 2)
            .ok_or(refuse(BAD_LINE, silent))? as usize;
        let mode =
            if matches!(mode, Mode::Cas(_)) { words.unsigned().map(Mode::Cas) } else { Some(mode) };

        // With the length known, the connection can be kept in step whatever else is wrong.
        let key = key.filter(|key| key.len as usize <= MAX_KEY_LEN);
        let (Some(key), Some(flags), Some(seconds), Some(mode)) = (key, flags, seconds, mode)
        else {
            self.state = State::Skip(len + 2);
            return Err(refuse(BAD_LINE, silent));
        };
        if len > self.max_value_len {
            self.state = State::Skip(len + 2);
            return Err(Stop::Control(Control::TooLarge { silent }));
        }
        let value = Span::new(*at, len);
        let Some(terminator) = input.get(value.end()..value.end() + 2) else {
            *at = start;
            return Err(Stop::Incomplete(value.end() + 2 - start));
        };
        *at = value.end() + 2;
        if terminator != b"\r\n" {
            return Err(refuse(BAD_CHUNK, silent));
        }
        let op = Op::Store { mode, flags, expiry: expiry(seconds) };
        batch.push(Command::new(op, key, value), if silent { Form::Silent } else { Form::Line });
        Ok(())
    }
}

fn expiry_argument(words: &mut Words<'_>, silent: bool) -> Result<Expiry, Stop> {
    let word = words.word().ok_or(refuse(BAD_LINE, silent))?;
    signed(word).map(expiry).ok_or(refuse(BAD_EXPIRY, silent))
}

/// The commands with one key and no value.
fn keyed(name: &[u8], mut words: Words<'_>, batch: &mut Batch) -> Result<(), Stop> {
    let key = words.span().ok_or(refuse(BAD_LINE, false))?;
    let silent = words.ends_in_noreply();
    if key.len as usize > MAX_KEY_LEN {
        return Err(refuse(BAD_LINE, silent));
    }
    let op = match name {
        b"touch" => Op::Touch(expiry_argument(&mut words, silent)?),
        // Old clients send a time, which memcached ignores. More than that is likely a key with spaces.
        b"delete" => match (words.word(), words.word(), words.word()) {
            (None, ..) | (Some(b"noreply"), None, _) => Op::Delete,
            (Some(time), None | Some(b"noreply"), None) if signed(time).is_some() => Op::Delete,
            _ => return Err(refuse(BAD_LINE, silent)),
        },
        _ => {
            let delta = unsigned(words.word().ok_or(refuse(BAD_LINE, silent))?)
                .ok_or(refuse(BAD_DELTA, silent))?;
            if name == b"incr" { Op::Increment(delta) } else { Op::Decrement(delta) }
        }
    };
    batch.push(
        Command::new(op, key, Span::default()),
        if silent { Form::Silent } else { Form::Line },
    );
    Ok(())
}

fn control(name: &[u8], mut words: Words<'_>) -> Result<Control, Stop> {
    let silent = words.ends_in_noreply();
    Ok(match (name, words.word()) {
        (b"version", _) => Control::Version,
        (b"quit", _) => Control::Quit,
        (b"flush_all", None | Some(b"noreply")) => Control::Flush { when: Expiry::In(0), silent },
        (b"flush_all", Some(delay)) => {
            let seconds = signed(delay).ok_or(refuse(BAD_EXPIRY, silent))?;
            Control::Flush {
                when: if seconds == 0 { Expiry::In(0) } else { expiry(seconds) },
                silent,
            }
        }
        (b"verbosity", level) => {
            let level = level.and_then(unsigned).ok_or(refuse(BAD_LINE, silent))?;
            Control::Verbosity { level: level.try_into().unwrap_or(u32::MAX), silent }
        }
        (b"stats", group) => Control::Stats(match group {
            None => StatsGroup::General,
            Some(b"settings") => StatsGroup::Settings,
            Some(b"items") => StatsGroup::Items,
            Some(b"slabs") => StatsGroup::Slabs,
            Some(b"sizes") => StatsGroup::Sizes,
            Some(b"log") => StatsGroup::Log,
            Some(b"cluster") => StatsGroup::Cluster,
            Some(b"persistence") => StatsGroup::Persistence,
            Some(b"reset") => StatsGroup::Reset,
            Some(_) => return Err(refuse(UNKNOWN, false)),
        }),
        (b"checkpoint", None) => Control::Checkpoint,
        (b"config", Some(name)) => {
            let tunable = Tunable::ALL
                .into_iter()
                .find(|tunable| tunable.name().as_bytes() == name)
                .ok_or(refuse(UNKNOWN, false))?;
            let parse = |word: &[u8]| match tunable {
                Tunable::AsyncLogging => {
                    [&b"off"[..], b"on"].iter().position(|known| *known == word).map(|on| on as u32)
                }
                _ => unsigned(word)?.try_into().ok(),
            };
            Control::Config(
                tunable,
                words.word().map(|word| parse(word).ok_or(refuse(BAD_LINE, false))).transpose()?,
            )
        }
        (b"cluster", Some(b"status")) => Control::ClusterStatus,
        // A web page must not be able to smuggle commands in behind a request line.
        _ if std::iter::from_fn(|| words.word())
            .last()
            .is_some_and(|word| word.starts_with(b"HTTP/")) =>
        {
            Control::Close { error: "ERROR this is a memcached port, not HTTP" }
        }
        _ => return Err(refuse(UNKNOWN, false)),
    })
}
