//! Writes replies, and keeps what one that spans several commands needs.

use std::io::Write;

use super::pipe::Pipe;
use crate::config::Dialect;
use crate::protocol::arcus::{self, Merger};
use crate::protocol::{Answer, Ending};
use crate::store::{Action, Bkey, Command, Failure, Op, Outcome};

#[derive(Clone, Default)]
pub struct Replier {
    /// A key of the current request failed. Its error ends the reply: the rest is not written.
    cut_short: bool,
    pipe: Pipe,
    merger: Option<Box<Merger>>,
}

impl Replier {
    #[inline]
    pub fn is_halted(&self) -> bool {
        matches!(self.pipe, Pipe::Broken)
    }

    /// Whether the rest of the current request's keys are not wanted. The caller then sends none.
    pub fn take_cut_short(&mut self) -> bool {
        std::mem::take(&mut self.cut_short)
    }

    /// The bytes of the elements that a merge under way holds.
    #[inline]
    pub fn merged_len(&self) -> usize {
        self.merger.as_ref().map_or(0, |merger| merger.held_len())
    }

    /// No element past this can be part of the merge that is under way.
    pub fn merge_bound(&self) -> Option<Bkey> {
        self.merger.as_ref()?.bound()
    }

    #[inline(always)]
    pub fn end_pipe(&mut self, out: &mut Vec<u8>) {
        if !self.pipe.is_closed() {
            self.pipe.close(out);
        }
    }

    /// Does with the line that `out` ends with, from `start` on, as `ending` says.
    #[inline(always)]
    fn deliver(&mut self, ending: Ending, start: usize, out: &mut Vec<u8>) {
        match ending {
            Ending::Reply if self.pipe.is_closed() => {}
            Ending::NoReply if self.pipe.is_closed() => out.truncate(start),
            _ => self.pipe.take(ending, start, out),
        }
    }

    #[inline(always)]
    pub fn line(
        &mut self,
        command: &Command,
        ending: Ending,
        outcome: Outcome,
        value: &[u8],
        out: &mut Vec<u8>,
    ) {
        let is_long = matches!(outcome, Outcome::Elements(_) | Outcome::Attributes { .. });
        if is_long || !command.guarded {
            self.end_pipe(out);
        }
        let start = out.len();
        match &command.op {
            Op::Collection(op) => arcus::reply(op, outcome, value, out),
            _ => write_outcome(outcome, value, out),
        }
        self.deliver(ending, start, out);
    }

    #[inline(always)]
    pub fn value(
        &mut self,
        key: &[u8],
        (with_token, last): (bool, bool),
        outcome: Outcome,
        value: &[u8],
        out: &mut Vec<u8>,
    ) {
        self.end_pipe(out);
        match outcome {
            _ if self.cut_short => return self.cut_short = !last,
            Outcome::Value { flags, token } => {
                write_value(key, flags, with_token.then_some(token), value, out)
            }
            Outcome::Failed(failure) => {
                self.cut_short = !last;
                return write_failure(failure, out);
            }
            _ => {}
        }
        if last {
            out.extend_from_slice(b"END\r\n");
        }
    }

    pub fn tree(
        &mut self,
        (op, key): (&Op, &[u8]),
        last: bool,
        outcome: Outcome,
        value: &[u8],
        out: &mut Vec<u8>,
    ) {
        self.end_pipe(out);
        if self.cut_short {
            return self.cut_short = !last;
        }
        let Op::Collection(op) = op else { unreachable!("only trees have this form") };
        let sound = if let Action::Contribute { range, merge, .. } = &op.action {
            let merger = self.merger.get_or_insert_with(|| Box::new(Merger::new(range, *merge)));
            let sound = merger.add(key, outcome, value, out);
            self.merger
                .take_if(|_| last || !sound)
                .filter(|_| sound)
                .inspect(|merger| merger.write(out));
            sound
        } else {
            arcus::reply_in_multi_get(key, last, outcome, value, out)
        };
        self.cut_short = !sound && !last;
    }

    pub fn answer(&mut self, ending: Ending, answer: Answer, dialect: Dialect, out: &mut Vec<u8>) {
        let in_pipe = matches!(answer, Answer::Refused(_) | Answer::Unknown);
        if !in_pipe || self.is_halted() && ending == Ending::Reply {
            self.end_pipe(out);
        }
        let start = out.len();
        match (answer, dialect) {
            (Answer::Ok, _) => write_line("OK", out),
            (Answer::Noop, _) => write_line("MN", out),
            (Answer::Bye | Answer::Mechanisms, _) => {}
            (Answer::Login(true), _) => write_line("STORED", out),
            (Answer::Login(false), _) => write_line("CLIENT_ERROR authentication failure", out),
            (Answer::Unauthenticated, _) => write_line("CLIENT_ERROR unauthenticated", out),
            (Answer::Unknown, Dialect::Memcached) => write_line("ERROR", out),
            (Answer::Unknown, Dialect::Arcus) => write_line("ERROR unknown command", out),
            (Answer::TooLarge, Dialect::Memcached) => write_failure(Failure::TooLarge, out),
            (Answer::TooLarge, Dialect::Arcus) => {
                write_line("CLIENT_ERROR object too large for cache", out)
            }
            (Answer::Version(version), _) => write_line(&format!("VERSION {version}"), out),
            (Answer::Stats(stats), _) => {
                // Monitoring tools split these lines into three words.
                for (name, value) in stats {
                    write_line(
                        &format!("STAT {name} {}", value.replace(char::is_whitespace, "_")),
                        out,
                    );
                }
                write_line("END", out);
            }
            (Answer::Line(line), _) => write_line(&line, out),
            (Answer::Text(text), _) if out.is_empty() && text.len() > out.capacity() => *out = text,
            (Answer::Text(text), _) => out.extend(text),
            (Answer::Refused(line) | Answer::Denied(line), _) => write_line(line, out),
            (Answer::Failed(failure), _) => write_failure(failure, out),
        }
        self.deliver(ending, start, out);
    }
}

/// Writes a space and the number.
#[inline(always)]
pub fn write_number(number: u64, out: &mut Vec<u8>) {
    let digit = |n: u64| b'0' + n as u8;
    // Copies of a fixed length are much quicker, and flags and lengths are mostly short.
    match number {
        0..10 => out.extend_from_slice(&[b' ', digit(number)]),
        10..100 => out.extend_from_slice(&[b' ', digit(number / 10), digit(number % 10)]),
        100..1000 => out.extend_from_slice(&[
            b' ',
            digit(number / 100),
            digit(number / 10 % 10),
            digit(number % 10),
        ]),
        _ => {
            out.push(b' ');
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        }
    }
}

#[inline(always)]
fn write_value(key: &[u8], flags: u32, token: Option<u64>, value: &[u8], out: &mut Vec<u8>) {
    out.reserve(key.len() + value.len() + 64);
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(key);
    write_number(flags.into(), out);
    write_number(value.len() as u64, out);
    if let Some(token) = token {
        write_number(token, out);
    }
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// Writes an outcome that is one line in any command.
#[inline]
pub fn write_outcome(outcome: Outcome, value: &[u8], out: &mut Vec<u8>) {
    let line = match outcome {
        Outcome::Stored => return out.extend_from_slice(b"STORED\r\n"),
        Outcome::NotStored => "NOT_STORED",
        Outcome::Exists => "EXISTS",
        Outcome::NotFound => "NOT_FOUND",
        Outcome::Deleted => "DELETED",
        Outcome::Touched => "TOUCHED",
        Outcome::WrongType => "TYPE_MISMATCH",
        Outcome::NotNumeric => "CLIENT_ERROR cannot increment or decrement non-numeric value",
        Outcome::Status(status) => arcus::word(status),
        Outcome::Number(number) => return write_line(itoa::Buffer::new().format(number), out),
        // A counter with an initial value.
        Outcome::Item(_) => return out.extend([value, b"\r\n"].concat()),
        Outcome::Failed(failure) => return write_failure(failure, out),
        Outcome::Skipped => return,
        Outcome::Value { .. } | Outcome::Elements(_) | Outcome::Attributes { .. } => {
            unreachable!("more than a line")
        }
    };
    write_line(line, out);
}

pub fn write_line(line: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(line.as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[cold]
fn write_failure(failure: Failure, out: &mut Vec<u8>) {
    write!(out, "SERVER_ERROR {failure}\r\n").expect("a vector takes any write");
}
