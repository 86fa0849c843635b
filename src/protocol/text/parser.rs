//! Parses requests in place, however they are split across reads.

use super::pipe::MAX_PIPE_LEN;
use super::request::{BAD_CHUNK, BAD_LINE, Body, Line, MAX_LIST_LEN, Parsed, Request};
use super::unread::Unread;
use super::words::Words;
use super::{Replier, admin, classic};
use crate::config::Dialect;
use crate::protocol::{Batch, Control, Ending, Form, Rules, Stop, arcus, meta};
use crate::store::{Action, Command, Mode, Op, Selection, Span};

/// Besides the key.
const MAX_LINE: usize = 8 << 10;
/// Few trees are read at a time, so that what they gave narrows what the next are asked for.
const MAX_TREES: usize = 32;

/// The rest of a list of keys, each of which gets `op`.
struct Keys {
    op: Op,
    form: Form,
    separator: u8,
    /// The bytes left of them, and of the line end behind them.
    left: usize,
    line_end: usize,
}

enum State {
    /// At the start of a request, of which this many bytes are known to hold no newline.
    Start {
        searched: usize,
    },
    Keys(Box<Keys>),
    /// Among keys that are no longer wanted, with this many bytes left of them and their line end.
    UnwantedKeys(usize),
    /// Behind a line that was no command, and before the end of any data that it announced.
    Refused(Unread),
}

const START: State = State::Start { searched: 0 };

pub struct Parser {
    state: State,
    /// How many requests the open pipe has.
    piped: usize,
    last_ending: Ending,
}

impl Default for Parser {
    fn default() -> Self {
        Self { state: START, piped: 0, last_ending: Ending::Reply }
    }
}

impl Parser {
    pub fn parse(
        &mut self,
        rules: &Rules,
        input: &[u8],
        at: &mut usize,
        batch: &mut Batch,
    ) -> Stop {
        while batch.commands.len() < batch.limit {
            let step = match self.state {
                State::Start { searched } => self.request(rules, input, at, searched, batch),
                State::Keys(_) => self.keys(input, at, batch),
                State::UnwantedKeys(len) => {
                    // A list of keys has arrived whole before the first of them runs.
                    assert!(*at + len <= input.len());
                    *at += len;
                    self.state = START;
                    Ok(())
                }
                State::Refused(unread) => self.skip(unread, input, at),
            };
            if let Err(stop) = step {
                return stop;
            }
        }
        Stop::BatchFull
    }

    /// That of the control at which parsing stopped.
    pub fn last_ending(&self) -> Ending {
        self.last_ending
    }

    /// Takes note of what the replies so far mean for the keys that are left of a request.
    #[inline]
    pub fn follow(&mut self, replier: &mut Replier) {
        let State::Keys(keys) = &mut self.state else { return };
        if replier.take_cut_short() {
            self.state = State::UnwantedKeys(keys.left + keys.line_end);
        } else if let Op::Collection(op) = &mut keys.op
            && let Action::Contribute { bound, .. } = &mut op.action
        {
            *bound = replier.merge_bound();
        }
    }

    #[inline(always)]
    fn request(
        &mut self,
        rules: &Rules,
        input: &[u8],
        at: &mut usize,
        searched: usize,
        batch: &mut Batch,
    ) -> Result<(), Stop> {
        let rest = &input[*at..];
        let newline = memchr::memchr(b'\n', &rest[searched..]).map(|found| searched + found);
        let len = newline.unwrap_or(rest.len());
        if len > MAX_LINE + rules.max_key_len() {
            // A retrieval is read whole before any key is answered, since clients send it so.
            let name = Words::new(rest, 0, MAX_LINE).word();
            if len > MAX_LIST_LEN || !matches!(name, Some(b"get" | b"gets" | b"gat" | b"gats")) {
                let close = Control::Close("CLIENT_ERROR line too long");
                return Err(self.stop_at(close, Ending::Reply, Unread::Unknown));
            }
        }
        if newline.is_none() {
            self.state = State::Start { searched: len };
            return Err(Stop::Incomplete(len + 1));
        }
        if searched > 0 {
            self.state = START;
        }
        let (start, next) = (*at, *at + len + 1);
        let end = start + len - usize::from(rest[..len].ends_with(b"\r"));
        let mut line = Line {
            words: Words::new(input, start, end),
            rules,
            discarded: None,
            ending: Ending::Reply,
        };
        *at = next;

        let name = line.words.word().unwrap_or_default();
        let parsed = match name {
            b"get" => return self.retrieval(line, at, (Op::Get, false), batch),
            b"set" => {
                let parsed = classic::storage(Mode::Set, &mut line);
                return self.finish(parsed, &mut line, input, (start, at), batch);
            }
            b"gets" => return self.retrieval(line, at, (Op::Get, true), batch),
            b"gat" | b"gats" => match classic::expiry_argument(&mut line) {
                Ok(expiry) => {
                    return self.retrieval(
                        line,
                        at,
                        (Op::GetAndTouch(expiry), name == b"gats"),
                        batch,
                    );
                }
                Err(refusal) => Err(refusal),
            },
            _ => other(name, &mut line),
        };
        self.finish_other(parsed, &mut line, input, (start, at), batch)
    }

    /// Must agree with the replier, which ends a pipe at any command that is not guarded.
    #[inline]
    fn count_in_pipe(&mut self, pipes: bool, ending: Ending) {
        self.piped = match ending {
            _ if !pipes => 0,
            Ending::Reply => 0,
            Ending::NoReply if self.piped == 0 => 0,
            Ending::NoReply | Ending::Pipe => self.piped + 1,
        };
    }

    #[cold]
    fn stop_at(&mut self, control: Control, ending: Ending, unread: Unread) -> Stop {
        self.state = State::Refused(unread);
        self.count_in_pipe(matches!(control, Control::Refuse(_) | Control::Unknown), ending);
        self.last_ending = ending;
        Stop::Control(control)
    }

    #[cold]
    fn skip(&mut self, mut unread: Unread, input: &[u8], at: &mut usize) -> Result<(), Stop> {
        let skipped = unread.skip(input, at);
        self.state = if skipped.is_ok() { START } else { State::Refused(unread) };
        self.last_ending = Ending::Reply;
        skipped
    }

    /// Refuses `request`, whose `len` bytes of data were not followed by CRLF.
    #[cold]
    fn bad_chunk(&mut self, op: &Op, request: &[u8], len: usize, ending: Ending) -> Stop {
        // As in memcached, a classic command with a sound line ends where that line says.
        let is_classic = matches!(op, Op::Store { .. });
        let goes_on = is_classic && Unread::behind_line(request) == Unread::Data(len);
        let unread = if goes_on { Unread::Nothing } else { Unread::Unknown };
        self.stop_at(BAD_CHUNK.into(), ending, unread)
    }

    #[inline(always)]
    fn retrieval(
        &mut self,
        mut line: Line<'_, '_>,
        at: &mut usize,
        (op, with_token): (Op, bool),
        batch: &mut Batch,
    ) -> Result<(), Stop> {
        // Checked first, so that a bad key fails the whole request and no part of it has run.
        let (words, longest) = (&mut line.words, line.rules.max_key_len());
        let mut all = words.clone();
        if words.remaining() > longest
            && std::iter::from_fn(|| all.span()).any(|key| key.len as usize > longest)
        {
            return Err(self.stop_at(BAD_LINE.into(), Ending::Reply, Unread::Nothing));
        }
        if !words.has_more() {
            let refusal = classic::wrong_count(line.rules);
            return Err(self.stop_at(refusal, Ending::Reply, Unread::Nothing));
        }
        self.piped = 0;
        while batch.commands.len() < batch.limit {
            let key = words.span().expect("a key follows");
            let last = !words.has_more();
            batch.push(
                Command::new(op.clone(), key, Span::default()),
                Form::Value { with_token, last },
            );
            if last {
                return Ok(());
            }
        }
        let (rest, form) = (words.rest(), Form::Value { with_token, last: false });
        let (left, line_end) = (rest.len as usize, *at - rest.end());
        *at = rest.start as usize;
        self.state = State::Keys(Box::new(Keys { op, form, separator: b' ', left, line_end }));
        Ok(())
    }

    /// Adds keys until their list or the batch ends.
    fn keys(&mut self, input: &[u8], at: &mut usize, batch: &mut Batch) -> Result<(), Stop> {
        let State::Keys(keys) = &mut self.state else { unreachable!("only among keys") };
        let most = if matches!(keys.form, Form::Tree { .. }) { MAX_TREES } else { batch.limit };
        while batch.commands.len() < most {
            let rest = &input[*at..*at + keys.left];
            let len = memchr::memchr(keys.separator, rest).unwrap_or(rest.len());
            let taken =
                len + rest[len..].iter().take_while(|&&byte| byte == keys.separator).count();
            let mut form = keys.form;
            if let Form::Value { last, .. } | Form::Tree { last } = &mut form {
                *last = taken == rest.len();
            }
            batch.push(Command::new(keys.op.clone(), Span::new(*at, len), Span::default()), form);
            (*at, keys.left) = (*at + taken, keys.left - taken);
            if keys.left == 0 {
                *at += keys.line_end;
                self.state = START;
                return Ok(());
            }
        }
        Err(Stop::BatchFull)
    }

    /// Apart, so that the code for `set` stays short.
    #[inline(never)]
    fn finish_other(
        &mut self,
        parsed: Parsed,
        line: &mut Line<'_, '_>,
        input: &[u8],
        bounds: (usize, &mut usize),
        batch: &mut Batch,
    ) -> Result<(), Stop> {
        self.finish(parsed, line, input, bounds, batch)
    }

    /// Takes the body behind the line that lies from `start` to `at`, and adds the command.
    #[inline(always)]
    fn finish(
        &mut self,
        parsed: Parsed,
        line: &mut Line<'_, '_>,
        input: &[u8],
        (start, at): (usize, &mut usize),
        batch: &mut Batch,
    ) -> Result<(), Stop> {
        let ending = line.ending;
        let Request { mut op, key, decoded_key, form, body, pipes } =
            parsed.map_err(|control| {
                if let Some((key, decoded)) = line.discarded.take() {
                    let key = batch.decode_key(key, decoded);
                    batch.discard(key);
                }
                self.stop_at(control, ending, Unread::behind_line(&input[start..]))
            })?;
        let mut value = Span::default();
        if let Some(len) = match body {
            Body::None => None,
            Body::Value(len) => Some(len),
            Body::Fields(list) | Body::Keys(list) => Some(list.len),
        } {
            value = Span::new(*at, len);
            let Some(terminator) = input.get(value.end()..value.end() + 2) else {
                *at = start;
                return Err(Stop::Incomplete(value.end() + 2 - start));
            };
            *at = value.end() + 2;
            if terminator != b"\r\n" {
                return Err(self.bad_chunk(&op, &input[start..], len, ending));
            }
        }
        if let Body::Fields(list) | Body::Keys(list) = body {
            let found = list.separator(value.of(input));
            let found =
                found.ok_or_else(|| self.stop_at(BAD_CHUNK.into(), ending, Unread::Nothing))?;
            if let Body::Keys(_) = body {
                (*at, self.piped) = (value.start as usize, 0);
                self.state = State::Keys(Box::new(Keys {
                    op,
                    form,
                    separator: found,
                    left: list.len,
                    line_end: 2,
                }));
                return Ok(());
            }
            if let Op::Collection(op) = &mut op
                && let Action::Select { selection, .. } = &mut op.action
            {
                *selection = Selection::Fields { separator: found };
            }
        }
        let key = batch.decode_key(key, decoded_key);
        batch.push(
            Command { guarded: pipes && self.piped > 0, ..Command::new(op, key, value) },
            form,
        );
        self.count_in_pipe(pipes, ending);
        // Its reply ends the pipe, and so keeps the next commands from running.
        if self.piped == MAX_PIPE_LEN { Err(Stop::BatchFull) } else { Ok(()) }
    }
}

#[inline(never)]
fn other(name: &[u8], line: &mut Line<'_, '_>) -> Parsed {
    match name {
        b"add" => classic::storage(Mode::Add, line),
        b"replace" => classic::storage(Mode::Replace, line),
        b"append" => classic::storage(Mode::Append, line),
        b"prepend" => classic::storage(Mode::Prepend, line),
        b"cas" => classic::storage(Mode::Cas(0), line),
        b"delete" | b"incr" | b"decr" | b"touch" => classic::keyed(name, line),
        b"mg" | b"ms" | b"md" | b"ma" | b"me" => meta::parse(name[1], line),
        b"lop" | b"sop" | b"mop" | b"bop" => arcus::collection(name[0], line),
        b"mget" | b"mgets" => arcus::multi_get(name == b"mgets", line),
        b"getattr" => arcus::get_attributes(line),
        b"setattr" => arcus::set_attributes(line),
        b"" if line.rules.dialect == Dialect::Memcached => Err(BAD_LINE.into()),
        _ => Err(admin::control(name, line)?),
    }
}
