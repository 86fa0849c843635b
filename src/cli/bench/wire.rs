//! Requests and replies as the load generator speaks them, to memcached or to Redis.

use anyhow::{Result, bail};
use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Protocol {
    Memcached,
    Redis,
}

/// A request whose key is filled in for each use.
pub struct Template {
    bytes: Vec<u8>,
    key_end: usize,
}

impl Template {
    /// A `set` if there is a value's length, else a `get`.
    pub fn new(protocol: Protocol, key_len: usize, value_len: Option<usize>) -> Self {
        let (before, after) = match (protocol, value_len) {
            (Protocol::Memcached, None) => ("get ".into(), String::new()),
            (Protocol::Memcached, Some(len)) => ("set ".into(), format!(" 0 0 {len}\r\n")),
            (Protocol::Redis, None) => {
                (format!("*2\r\n$3\r\nGET\r\n${key_len}\r\n"), String::new())
            }
            (Protocol::Redis, Some(len)) => {
                (format!("*3\r\n$3\r\nSET\r\n${key_len}\r\n"), format!("\r\n${len}\r\n"))
            }
        };
        let bytes =
            [&before, &"0".repeat(key_len), &after, &"v".repeat(value_len.unwrap_or(0)), "\r\n"]
                .concat();
        Self { bytes: bytes.into_bytes(), key_end: before.len() + key_len }
    }

    /// The key is the number, padded with zeros.
    #[inline]
    pub fn write(&self, mut key: u64, out: &mut Vec<u8>) {
        let mut at = out.len() + self.key_end;
        out.extend_from_slice(&self.bytes);
        while key > 0 {
            at -= 1;
            out[at] = b'0' + (key % 10) as u8;
            key /= 10;
        }
    }
}

pub fn write_wait(replicas: usize, out: &mut Vec<u8>) {
    write_redis(&["WAIT", &replicas.to_string(), "0"], out);
}

pub fn write_redis(words: &[&str], out: &mut Vec<u8>) {
    let header = |kind: u8, len: usize, out: &mut Vec<u8>| {
        out.push(kind);
        out.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
        out.extend_from_slice(b"\r\n");
    };
    header(b'*', words.len(), out);
    for word in words {
        header(b'$', word.len(), out);
        out.extend_from_slice(word.as_bytes());
        out.extend_from_slice(b"\r\n");
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    Miss,
    Error,
}

/// The first reply in `input` and its length, if it is all there.
#[inline]
pub fn parse_reply(input: &[u8]) -> Result<Option<(Answer, usize)>> {
    let Some(newline) = memchr::memchr(b'\n', input) else { return Ok(None) };
    let (line, next) = (input[..newline].trim_ascii_end(), newline + 1);
    let with_value = |trailer: &[u8]| {
        let digits = line.iter().rev().take_while(|byte| byte.is_ascii_digit()).count().min(10);
        let len = line[line.len() - digits..]
            .iter()
            .fold(0, |len, digit| 10 * len + usize::from(digit - b'0'));
        match input.get(next + len..next + len + trailer.len()) {
            Some(found) if found != trailer => bail!("a value does not end where its length says"),
            found => Ok(found.map(|_| (Answer::Done, next + len + trailer.len()))),
        }
    };
    let answer = match line {
        // A list of elements has no key before its flags.
        _ if line.starts_with(b"VALUE 0 ") && memchr::memchr_iter(b' ', line).count() == 2 => {
            let end = memchr::memmem::find(input, b"\nEND\r\n");
            return Ok(end.map(|at| (Answer::Done, at + 6)));
        }
        b"*0" | b"NOT_FOUND" | b"NOT_FOUND_ELEMENT" => Answer::Miss,
        [b'*', count @ ..] => {
            let lines = 2 * str::from_utf8(count)?.parse::<usize>()?;
            return Ok(memchr::memchr_iter(b'\n', input)
                .nth(lines)
                .map(|at| (Answer::Done, at + 1)));
        }
        [b'V', ..] => return with_value(b"\r\nEND\r\n"),
        b"END" | b"$-1" => Answer::Miss,
        [b'$', ..] => return with_value(b"\r\n"),
        b"STORED" | b"CREATED_STORED" | b"DELETED" | b"+OK" | [b':', ..] => Answer::Done,
        [b'-', ..] => Answer::Error,
        _ if line.starts_with(b"SERVER_ERROR") => Answer::Error,
        _ => bail!("unexpected reply: {}", String::from_utf8_lossy(line)),
    };
    Ok(Some((answer, next)))
}
