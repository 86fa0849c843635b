//! All of one item, and the commands that make it on a server.

use std::io::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::protocol::{MAX_RELATIVE_EXPIRY, OVERFLOW_NAMES, write_bkey};
use crate::store::{Attributes, Bytes, Element, End, Expiry, Overflow, Shape};

pub struct Record {
    pub key: Vec<u8>,
    pub flags: u32,
    pub expiry: Expiry,
    pub body: Body,
}

pub enum Body {
    Value {
        data: Vec<u8>,
        is_stale: bool,
    },
    /// Its elements are in order, as `Element::add_to_list` writes them.
    Collection(Attributes, Vec<u8>),
}

/// Whether a key can stand in a request line as it is.
pub fn is_text(key: &[u8]) -> bool {
    !key.iter().any(|byte| b" \r\n\0".contains(byte))
}

/// The key as a meta command takes it, and the flag that must then follow.
pub fn meta_key(key: &[u8]) -> (Vec<u8>, &'static str) {
    if is_text(key) { (key.to_vec(), "") } else { (BASE64_STANDARD.encode(key).into(), " b") }
}

/// What a collection's commands start with.
pub fn family(shape: Shape) -> &'static str {
    ["lop", "sop", "mop", "bop"][shape as usize]
}

/// Requests, each with the one-line replies that mean success.
#[derive(Default)]
pub struct Requests {
    pub bytes: Vec<u8>,
    pub expected: Vec<&'static [&'static str]>,
}

impl Requests {
    pub fn add(
        &mut self,
        verb: &str,
        key: &[u8],
        rest: &[u8],
        data: Option<&[u8]>,
        expected: &'static [&'static str],
    ) {
        let line = [verb.as_bytes(), b" ", key, rest, b"\r\n"];
        line.into_iter()
            .chain(data.into_iter().flat_map(|data| [data, b"\r\n"]))
            .for_each(|part| self.bytes.extend_from_slice(part));
        self.expected.push(expected);
    }
}

impl Record {
    pub fn elements(&self) -> Option<u64> {
        let Body::Collection(_, elements) = &self.body else { return None };
        Some(Element::list(elements).count() as u64)
    }

    fn expiry_word(&self, has_sticky: bool) -> i64 {
        match self.expiry {
            Expiry::Never => 0,
            Expiry::Sticky => -i64::from(has_sticky),
            Expiry::In(left) if u64::from(left) <= MAX_RELATIVE_EXPIRY => left.max(1).into(),
            Expiry::In(left) => i64::from(super::unix_time()) + i64::from(left),
            Expiry::At(time) => time.into(),
        }
    }

    /// A collection is left unreadable, so that no client sees a part of it. The request that ends
    /// that is returned, and must be sent only if all of these succeed.
    pub fn write(&self, has_sticky: bool, replaces: bool, out: &mut Requests) -> Option<Vec<u8>> {
        let (flags, expiry) = (self.flags, self.expiry_word(has_sticky));
        let (attributes, elements) = match &self.body {
            Body::Collection(attributes, elements) => (attributes, elements),
            Body::Value { data, is_stale } => {
                let ((key, base64), mode) =
                    (meta_key(&self.key), if replaces { "" } else { " ME" });
                let rest = format!(" {} F{flags} T{expiry}{base64}{mode}", data.len());
                out.add("ms", &key, rest.as_bytes(), Some(data), &["HD"]);
                return is_stale.then(|| [b"md ", &*key, base64.as_bytes(), b" I\r\n"].concat());
            }
        };
        let (key, family) = (&*self.key, family(attributes.shape));
        let count = Element::list(elements).count() as i32;
        // A snapshot of a collection that was changing can have more than its limit.
        let max_count = match attributes.max_count {
            limit @ 0.. if attributes.overflow == Overflow::Error => limit.max(count),
            limit => limit,
        };
        let beyond = trimmed_bkey(attributes, elements);
        let first_limit =
            if beyond.is_some() && !(0..count).contains(&max_count) { count } else { max_count };
        let overflow = OVERFLOW_NAMES[attributes.overflow as usize];
        out.add("delete", key, b"", None, &["DELETED", "NOT_FOUND"]);
        let creation = format!(" {flags} {expiry} {first_limit} {overflow} unreadable");
        out.add(&format!("{family} create"), key, creation.as_bytes(), None, &["CREATED"]);
        let bkey =
            |bytes: &[u8], out: &mut Vec<u8>| write_bkey(bytes, attributes.hex == Some(true), out);
        if !attributes.max_range.is_empty() {
            let mut range = b" maxbkeyrange=".to_vec();
            bkey(&attributes.max_range, &mut range);
            out.add("setattr", key, &range, None, &["OK"]);
        }
        let may_trim = attributes.shape == Shape::Tree && attributes.overflow != Overflow::Error;
        let expected: &[_] = if may_trim { &["STORED", "OUT_OF_RANGE"] } else { &["STORED"] };
        let (insert, mut rest) = (format!("{family} insert"), Vec::new());
        // An element that does not fit the full tree leaves it marked as trimmed.
        let last = beyond.as_ref().map(|name| Element { name, ..Element::default() });
        for Element { name, eflag, data } in Element::list(elements).chain(last) {
            rest.clear();
            rest.push(b' ');
            match attributes.shape {
                Shape::List => rest.extend(b"-1"),
                Shape::Set => {}
                Shape::Map => rest.extend(name),
                Shape::Tree => bkey(name, &mut rest),
            }
            if !eflag.is_empty() {
                rest.push(b' ');
                write_bkey(eflag, true, &mut rest);
            }
            write!(rest, " {}", data.len()).expect("a vector takes any write");
            out.add(&insert, key, &rest, Some(data), expected);
        }
        let readable = if attributes.readable { " readable=on" } else { "" };
        Some([b"setattr ", key, format!(" maxcount={max_count}{readable}\r\n").as_bytes()].concat())
    }
}

/// For a trimmed tree: the nearest bkey beyond its trimmed end, if there is one.
fn trimmed_bkey(attributes: &Attributes, elements: &[u8]) -> Option<Bytes> {
    let (end, _) = attributes.overflow.end().filter(|_| attributes.trimmed)?;
    let mut all = Element::list(elements);
    let mut bkey =
        Bytes::try_from(if end == End::Smallest { all.next() } else { all.last() }?.name).ok()?;
    if attributes.hex != Some(true) {
        let number = u64::from_be_bytes(*bkey.as_array()?);
        let number = number.checked_add_signed(if end == End::Smallest { -1 } else { 1 })?;
        return Some(number.to_be_bytes().into_iter().collect());
    }
    let last = bkey.pop()?;
    match end {
        End::Smallest => bkey.extend(last.checked_sub(1)),
        End::Largest if bkey.remaining_capacity() > 1 => bkey.extend([last, 0]),
        End::Largest => bkey.push(last.checked_add(1)?),
    }
    (!bkey.is_empty()).then_some(bkey)
}
