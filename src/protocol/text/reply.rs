//! Writes replies.

use std::fmt::Display;
use std::io::Write;

use crate::protocol::Form;
use crate::store::{Failure, Outcome};

#[derive(Clone, Copy, Default)]
pub struct Replier {
    /// A key of the current retrieval failed. Its error stands for `END`: the rest is not written.
    cut_short: bool,
}

impl Replier {
    #[inline(always)]
    pub fn write(
        &mut self,
        form: Form,
        key: &[u8],
        outcome: Outcome,
        value: &[u8],
        out: &mut Vec<u8>,
    ) {
        match form {
            Form::Silent => {}
            Form::Line => write_status(outcome, out),
            Form::Value { last, .. } if self.cut_short => self.cut_short = !last,
            Form::Value { with_token, last } => {
                match outcome {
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
        }
    }

    /// Whether the rest of the current retrieval is not wanted. The caller then sends none of it.
    pub fn take_cut_short(&mut self) -> bool {
        std::mem::take(&mut self.cut_short)
    }
}

#[inline(always)]
fn write_number(number: u64, out: &mut Vec<u8>) {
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

#[inline]
fn write_status(outcome: Outcome, out: &mut Vec<u8>) {
    let line = match outcome {
        Outcome::Stored => return out.extend_from_slice(b"STORED\r\n"),
        Outcome::NotStored => "NOT_STORED",
        Outcome::Exists => "EXISTS",
        Outcome::NotFound => "NOT_FOUND",
        Outcome::Deleted => "DELETED",
        Outcome::Touched => "TOUCHED",
        Outcome::NotNumeric => "CLIENT_ERROR cannot increment or decrement non-numeric value",
        Outcome::Number(number) => return write_line(itoa::Buffer::new().format(number), out),
        Outcome::Failed(failure) => return write_failure(failure, out),
        Outcome::Value { .. } => unreachable!("only retrievals have values"),
    };
    write_line(line, out);
}

pub fn write_line(line: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(line.as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[cold]
pub fn write_failure(failure: Failure, out: &mut Vec<u8>) {
    write!(out, "SERVER_ERROR {failure}\r\n").expect("a vector takes any write");
}

pub fn write_stat(name: &str, value: &dyn Display, out: &mut Vec<u8>) {
    // Monitoring tools split these lines into three words.
    let value = value.to_string().replace(char::is_whitespace, "_");
    write!(out, "STAT {name} {value}\r\n").expect("a vector takes any write");
}
