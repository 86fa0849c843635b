//! One connection's side of whichever protocol its first byte announces.

use super::{Answer, Batch, Form, Rules, Standing, Stop, binary, meta, text};
use crate::config::{Dialect, Protocols};
use crate::store::{Command, Outcome};

#[derive(Default)]
enum Parser {
    #[default]
    Undecided,
    /// Before a login.
    Gate(text::Gate),
    Text(text::Parser),
    Binary(binary::Parser),
}

#[derive(Default)]
pub struct Codec {
    parser: Parser,
    standing: Standing,
    replier: text::Replier,
}

pub struct Bookmark(text::Replier);

impl Codec {
    /// One that parses no command until it has answered a login with success.
    pub fn locked() -> Self {
        Self { standing: Standing::Locked, ..Self::default() }
    }

    /// Fills `batch` with the requests from `input[*at..]`, and moves `at` past them. Between calls
    /// the caller must have all of them answered; it may drop the bytes before `at`, and add more.
    #[inline]
    pub fn parse(
        &mut self,
        rules: &Rules,
        input: &mut [u8],
        at: &mut usize,
        batch: &mut Batch,
    ) -> Stop {
        batch.clear();
        match &mut self.parser {
            Parser::Undecided => {
                self.parser = match (input.get(*at), rules.protocols) {
                    (None, _) => return Stop::Incomplete(1),
                    (Some(&binary::REQUEST), Protocols::Auto) | (_, Protocols::Binary) => {
                        Parser::Binary(binary::Parser::default())
                    }
                    _ if self.standing == Standing::Locked => Parser::Gate(text::Gate::default()),
                    _ => Parser::Text(text::Parser::default()),
                };
                self.parse(rules, input, at, batch)
            }
            Parser::Gate(gate) => gate.parse(input, at),
            Parser::Binary(parser) => parser.parse((rules, self.standing), input, at, batch),
            Parser::Text(parser) => {
                parser.follow(&mut self.replier);
                let stop = parser.parse(rules, input, at, batch);
                for (span, key) in batch.decoded_keys.drain(..) {
                    input[span.start as usize..span.end()].copy_from_slice(&key);
                }
                stop
            }
        }
    }

    /// Whether a guarded command that came next must not run.
    #[inline]
    pub fn is_halted(&self) -> bool {
        self.replier.is_halted()
    }

    /// The bytes of values that are held back for a reply that merges several outcomes.
    #[inline]
    pub fn merged_len(&self) -> usize {
        self.replier.merged_len()
    }

    /// To be kept before replies that may have to be taken back.
    pub fn bookmark(&self) -> Bookmark {
        Bookmark(self.replier.clone())
    }

    pub fn rewind(&mut self, bookmark: Bookmark) {
        self.replier = bookmark.0;
    }

    #[inline(always)]
    pub fn reply(
        &mut self,
        (command, form): (&Command, Form),
        input: &[u8],
        (outcome, value): (Outcome, &[u8]),
        out: &mut Vec<u8>,
    ) {
        let key = command.key.of(input);
        match form {
            Form::Binary(tag) => binary::reply(tag, key, outcome, value, out),
            Form::Line(ending) => self.replier.line(command, ending, outcome, value, out),
            Form::Value { with_token, last } => {
                self.replier.value(key, (with_token, last), outcome, value, out);
            }
            Form::Tree { last } => self.replier.tree((&command.op, key), last, outcome, value, out),
            Form::Meta(flags) => {
                self.replier.end_pipe(out);
                meta::reply((command, key), flags.of(input), outcome, value, out);
            }
            Form::Silent => {}
            Form::MetaDebug => {
                self.replier.end_pipe(out);
                meta::reply_debug(key, outcome, out);
            }
        }
    }

    /// Answers the control at which parsing stopped.
    pub fn answer(&mut self, answer: Answer, dialect: Dialect, out: &mut Vec<u8>) {
        if let Answer::Login(admitted) = answer {
            self.standing = if admitted { Standing::LoggedIn } else { Standing::Locked };
        }
        match &self.parser {
            Parser::Gate(gate) => {
                self.replier.answer(gate.last_ending(), answer, dialect, out);
                if self.standing == Standing::LoggedIn {
                    self.parser = Parser::Text(text::Parser::default());
                }
            }
            Parser::Binary(parser) => binary::answer(parser.last_tag(), answer, out),
            Parser::Text(parser) => self.replier.answer(parser.last_ending(), answer, dialect, out),
            Parser::Undecided => unreachable!("nothing was parsed"),
        }
    }
}
