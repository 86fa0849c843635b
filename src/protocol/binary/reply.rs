//! Writes response packets.

use bytes::BufMut;

use super::{Operation, Tag};
use crate::protocol::Answer;
use crate::protocol::text::words::unsigned;
use crate::store::{Facts, Failure, Outcome};

const RESPONSE: u8 = 0x81;

/// A status, and the text that goes with it.
type Error<'a> = (u16, &'a str);

const NOT_FOUND: Error<'_> = (0x01, "Not found");
const EXISTS: Error<'_> = (0x02, "Data exists for key.");
const TOO_LARGE: Error<'_> = (0x03, "Too large.");
const INVALID: u16 = 0x04;
const NOT_STORED: Error<'_> = (0x05, "Not stored.");
const NOT_NUMERIC: Error<'_> = (0x06, "Non-numeric server-side value for incr or decr");
const DENIED: u16 = 0x20;
const UNKNOWN: Error<'_> = (0x81, "Unknown command");
const NO_MEMORY: u16 = 0x82;
const INTERNAL: u16 = 0x84;

/// The body is extras, key and value.
#[inline]
fn packet(tag: Tag, status: u16, token: u64, body: [&[u8]; 3], out: &mut Vec<u8>) {
    let mut header = [0; super::HEADER_LEN];
    let mut fields = &mut header[..];
    fields.put_slice(&[RESPONSE, tag.opcode]);
    fields.put_u16(body[1].len() as u16);
    fields.put_slice(&[body[0].len() as u8, 0]);
    fields.put_u16(status);
    fields.put_u32(body.iter().map(|part| part.len() as u32).sum());
    fields.put_slice(&tag.opaque);
    fields.put_u64(token);
    out.extend_from_slice(&header);
    body.iter().for_each(|part| out.extend_from_slice(part));
}

fn error(tag: Tag, (status, text): Error<'_>, out: &mut Vec<u8>) {
    packet(tag, status, 0, [&[], &[], text.as_bytes()], out);
}

fn success(tag: Tag, token: u64, value: &[u8], out: &mut Vec<u8>) {
    if !tag.is_quiet() {
        packet(tag, 0, token, [&[], &[], value], out);
    }
}

fn fail(tag: Tag, failure: Failure, out: &mut Vec<u8>) {
    match failure {
        Failure::TooLarge => error(tag, TOO_LARGE, out),
        Failure::OutOfMemory => error(tag, (NO_MEMORY, &failure.to_string()), out),
        _ => error(tag, (INTERNAL, &failure.to_string()), out),
    }
}

#[inline]
pub fn reply(tag: Tag, key: &[u8], outcome: Outcome, value: &[u8], out: &mut Vec<u8>) {
    use Operation::*;
    let key = if matches!(tag.operation(), Get { with_key: true, .. }) { key } else { &[] };
    match (tag.operation(), outcome) {
        (_, Outcome::Value { flags, token })
        | (Touch, Outcome::Item(Facts { flags, token, .. })) => {
            packet(tag, 0, token, [&flags.to_be_bytes(), key, value], out);
        }
        (Get { .. }, Outcome::NotFound) if tag.is_quiet() => {}
        (Get { with_key: true, .. }, Outcome::NotFound) => {
            packet(tag, NOT_FOUND.0, 0, [&[], key, &[]], out)
        }
        (Increment | Decrement, Outcome::Item(facts)) => {
            let number = unsigned(value).expect("a counter has digits");
            success(tag, facts.token, &number.to_be_bytes(), out);
        }
        (_, Outcome::Item(facts)) => success(tag, facts.token, &[], out),
        (_, Outcome::Deleted) => success(tag, 0, &[], out),
        (_, Outcome::NotFound) | (Replace, Outcome::NotStored) => error(tag, NOT_FOUND, out),
        (_, Outcome::Exists) | (Add, Outcome::NotStored) => error(tag, EXISTS, out),
        (_, Outcome::NotStored) => error(tag, NOT_STORED, out),
        (_, Outcome::NotNumeric) => error(tag, NOT_NUMERIC, out),
        (_, Outcome::WrongType) => error(tag, (INVALID, "The key holds a collection"), out),
        (_, Outcome::Failed(failure)) => fail(tag, failure, out),
        _ => unreachable!("no binary command has the outcome {outcome:?}"),
    }
}

pub fn answer(tag: Tag, answer: Answer, out: &mut Vec<u8>) {
    match answer {
        Answer::Ok | Answer::Noop | Answer::Bye | Answer::Line(_) | Answer::Text(_) => {
            success(tag, 0, &[], out)
        }
        Answer::Version(version) => success(tag, 0, version.as_bytes(), out),
        Answer::Mechanisms => success(tag, 0, b"PLAIN", out),
        Answer::Login(true) => success(tag, 0, b"Authenticated", out),
        Answer::Login(false) | Answer::Unauthenticated => {
            error(tag, (DENIED, "Auth failure."), out)
        }
        Answer::Stats(stats) => {
            for (name, value) in stats.iter().chain([&Default::default()]) {
                packet(tag, 0, 0, [&[], name.as_bytes(), value.as_bytes()], out);
            }
        }
        Answer::Unknown if tag.operation() == Operation::Stat => error(tag, NOT_FOUND, out),
        Answer::Unknown => error(tag, UNKNOWN, out),
        Answer::TooLarge => error(tag, TOO_LARGE, out),
        Answer::Refused(text) => error(tag, (INVALID, text), out),
        Answer::Denied(text) => error(tag, (DENIED, text), out),
        Answer::Failed(failure) => fail(tag, failure, out),
    }
}
