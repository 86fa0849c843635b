//! Replies to meta commands, and the lines of `lru_crawler metadump`, which are like those of `me`.

use std::io::Write;

use base64::Engine;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::BASE64;
use crate::log::{FIXED_LEN, Marks};
use crate::protocol::MAX_RELATIVE_EXPIRY;
use crate::protocol::text::words::unsigned;
use crate::protocol::text::{write_line, write_number, write_outcome};
use crate::store::walk::Row;
use crate::store::{Command, Facts, Lifetime, Op, Outcome, Verb};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

fn write_flag(flag: u8, number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(&[b' ', flag]);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

fn write_key(key: &[u8], binary: bool, out: &mut Vec<u8>) {
    if binary { out.extend(BASE64.encode(key).bytes()) } else { out.extend_from_slice(key) }
}

fn seconds(lifetime: Lifetime) -> i64 {
    lifetime.seconds().map_or(-1, i64::from)
}

pub fn reply(
    (command, key): (&Command, &[u8]),
    flags: &[u8],
    outcome: Outcome,
    value: &[u8],
    out: &mut Vec<u8>,
) {
    let Op::Meta(meta) = &command.op else { unreachable!("only meta commands have this form") };
    let flags = flags.split(|&byte| byte == b' ').filter_map(<[u8]>::split_first);
    let has = |wanted: u8| flags.clone().any(|(flag, _)| *flag == wanted);
    let is_fetch = matches!(meta.verb, Verb::Fetch(_));
    let (code, item) = match outcome {
        Outcome::Item(facts) => ("HD", Some(facts)),
        Outcome::Deleted => ("HD", None),
        Outcome::NotFound if is_fetch => ("EN", None),
        Outcome::NotFound => ("NF", None),
        Outcome::NotStored => ("NS", None),
        Outcome::Exists => ("EX", None),
        Outcome::WrongType => return write_line("CLIENT_ERROR the key holds a collection", out),
        _ => return write_outcome(outcome, &[], out),
    };
    if has(b'q') && code == if is_fetch { "EN" } else { "HD" } {
        return;
    }
    let with_value = item.is_some_and(|facts| match meta.verb {
        Verb::Fetch(fetch) => fetch.value && meta.compare != Some(facts.token),
        Verb::Count { .. } => has(b'v'),
        _ => false,
    });
    if with_value {
        out.extend_from_slice(b"VA");
        write_number(value.len() as u64, out);
    } else {
        out.extend_from_slice(code.as_bytes());
    }
    let (facts, is_store) = (item.unwrap_or_default(), matches!(meta.verb, Verb::Store(_)));
    let (is_hit, mut lifetime) = (is_fetch && item.is_some(), facts.old_lifetime);
    let is_counted = item.is_some() && matches!(meta.verb, Verb::Count { .. });
    for (&flag, token) in flags.clone() {
        match flag {
            b'O' => [b" O", token].iter().for_each(|part| out.extend_from_slice(part)),
            b'k' => {
                let binary =
                    if is_hit { facts.marks.has(Marks::BINARY_KEY) } else { meta.binary_key };
                // A key that is no text cannot be shown as it is, however it was stored.
                let binary = binary || meta.binary_key && !key.iter().all(u8::is_ascii_graphic);
                out.extend_from_slice(b" k");
                write_key(key, binary, out);
                out.extend_from_slice(if binary { b" b" } else { b"" });
            }
            // Flags take effect in their order.
            b'T' | b'N' if facts.created => {
                lifetime = match unsigned(token) {
                    Some(0) => Lifetime::ENDLESS,
                    Some(seconds @ ..=MAX_RELATIVE_EXPIRY) => Lifetime(seconds as u32),
                    _ => facts.lifetime,
                }
            }
            b'T' => lifetime = facts.lifetime,
            b't' if is_hit || is_counted => write_flag(flag, seconds(lifetime), out),
            b'c' if is_hit || is_counted || is_store => write_flag(flag, facts.token, out),
            b's' if is_hit || is_store => {
                write_flag(flag, item.map_or(command.value.len, |it| it.len), out)
            }
            b'f' if is_hit => write_flag(flag, facts.flags, out),
            b'l' if is_hit => write_flag(flag, facts.idle, out),
            b'h' if is_hit => write_flag(flag, u8::from(facts.fetched), out),
            _ => {}
        }
    }
    let states = [facts.marks.has(Marks::CLAIMED), facts.marks.has(Marks::STALE), facts.won];
    for (letter, _) in b"ZXW".iter().zip(states).filter(|(_, on)| is_hit && *on) {
        out.extend_from_slice(&[b' ', *letter]);
    }
    out.extend_from_slice(b"\r\n");
    if with_value {
        out.extend_from_slice(value);
        out.extend_from_slice(b"\r\n");
    }
}

fn yes_no(yes: bool) -> &'static str {
    if yes { "yes" } else { "no" }
}

pub fn reply_debug(key: &[u8], outcome: Outcome, out: &mut Vec<u8>) {
    let Facts { lifetime, idle, token, fetched, len, marks, .. } = match outcome {
        Outcome::Item(facts) => facts,
        Outcome::NotFound => return write_line("EN", out),
        _ => return write_outcome(outcome, &[], out),
    };
    out.extend_from_slice(b"ME ");
    write_key(key, marks.has(Marks::BINARY_KEY) || key.iter().any(u8::is_ascii_whitespace), out);
    let (exp, fetch, size) =
        (seconds(lifetime), yes_no(fetched), FIXED_LEN + key.len() + len as usize);
    write_line(&format!(" exp={exp} la={idle} cas={token} fetch={fetch} cls=1 size={size}"), out);
}

/// `now` is the Unix time.
pub fn write_dump(rows: &[Row], now: u64, out: &mut Vec<u8>) {
    for (row, item) in rows.iter().filter_map(|row| Some((row, row.item?))) {
        let key = percent_encode(&row.name, ESCAPED);
        let exp = item.lifetime.seconds().map_or(-1, |left| now as i64 + i64::from(left));
        let (la, cas, flags) = (now.saturating_sub(item.age.into()), item.token, item.flags);
        let (fetch, size) = (yes_no(item.fetched), row.bytes());
        writeln!(
            out,
            "key={key} exp={exp} la={la} cas={cas} fetch={fetch} cls=1 size={size} flags={flags} "
        )
        .expect("a vector takes any write");
    }
}
