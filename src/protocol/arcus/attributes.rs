//! `getattr` and `setattr`.

use super::arguments::{OVERFLOW_NAMES, bkey, overflow, small};
use super::collections::op;
use super::reply::{word, write_bkey};
use crate::protocol::text::request::{BAD_LINE, Line, Parsed, Request};
use crate::protocol::text::words::signed;
use crate::protocol::text::write_line;
use crate::protocol::{Control, Ending, Form};
use crate::store::{
    Action, Attribute, Attributes, Bkey, Changes, Element, Lifetime, Shape, Span, Status,
};

/// Any item has the first three, any collection the first seven, and a b+tree all.
const NAMES: [(&str, Attribute); 11] = [
    ("type", Attribute::Type),
    ("flags", Attribute::Flags),
    ("expiretime", Attribute::Expiry),
    ("count", Attribute::Count),
    ("maxcount", Attribute::MaxCount),
    ("overflowaction", Attribute::Overflow),
    ("readable", Attribute::Readable),
    ("maxbkeyrange", Attribute::MaxRange),
    ("minbkey", Attribute::MinBkey),
    ("maxbkey", Attribute::MaxBkey),
    ("trimmed", Attribute::Trimmed),
];

fn named(name: &[u8]) -> Parsed<Attribute> {
    let found = NAMES.iter().find(|(known, _)| known.as_bytes() == name);
    Ok(found.ok_or(word(Status::NoSuchAttribute))?.1)
}

fn key(line: &mut Line<'_, '_>, words: std::ops::RangeInclusive<usize>) -> Parsed<Span> {
    let count = line.words.count();
    let key = line.words.span().filter(|_| words.contains(&count)).ok_or(Control::Unknown)?;
    line.check_key(key)
}

pub fn get_attributes(line: &mut Line<'_, '_>) -> Parsed {
    let key = key(line, 1..=1 + NAMES.len())?;
    let wanted = std::iter::from_fn(|| line.words.word()).map(named).collect::<Parsed<_>>()?;
    Ok(Request::new(op(Action::Describe(wanted), line), key, Form::Line(Ending::Reply)))
}

pub fn set_attributes(line: &mut Line<'_, '_>) -> Parsed {
    let (key, mut changes, bad) =
        (key(line, 2..=6)?, Changes::default(), word(Status::BadAttribute));
    while let Some(pair) = line.words.word() {
        let (name, value) = pair.split_at(memchr::memchr(b'=', pair).ok_or(BAD_LINE)?);
        let value = &value[1..];
        match named(name)? {
            Attribute::Expiry => {
                changes.expiry = Some(line.rules.expiry(signed(value).ok_or(bad)?))
            }
            Attribute::MaxCount => changes.max_count = Some(small(value).ok_or(bad)?),
            Attribute::Overflow => changes.overflow = Some(overflow(value).ok_or(bad)?),
            Attribute::Readable if value == b"on" => changes.readable = true,
            Attribute::Readable => return Err(bad.into()),
            Attribute::MaxRange => {
                changes.max_range =
                    Some(Some(bkey(value).ok_or(bad)?).filter(|range| *range != Bkey::number(0)));
            }
            _ => return Err(word(Status::NoSuchAttribute).into()),
        }
    }
    Ok(Request::new(op(Action::Configure(changes), line), key, Form::Line(Ending::Reply)))
}

/// As ARCUS shows it: 0 for no end, and -1 for sticky.
pub fn seconds(lifetime: Lifetime) -> i64 {
    lifetime.seconds().map_or(-i64::from(lifetime == Lifetime::STICKY), i64::from)
}

pub struct Description<'a> {
    pub flags: u32,
    pub lifetime: Lifetime,
    pub count: u32,
    /// The outcome's value.
    pub value: &'a [u8],
    pub limits: &'a [u32; 4],
}

impl Description<'_> {
    pub fn write(&self, wanted: &[Attribute], out: &mut Vec<u8>) {
        let collection = Attributes::decode(self.value);
        let (kind, known) = match collection.as_ref().map(|(attributes, _)| attributes.shape) {
            None => ("kv", &NAMES[..3]),
            Some(Shape::List) => ("list", &NAMES[..7]),
            Some(Shape::Set) => ("set", &NAMES[..7]),
            Some(Shape::Map) => ("map", &NAMES[..7]),
            Some(Shape::Tree) => ("b+tree", &NAMES[..]),
        };
        let find = |wanted: &Attribute| known.iter().find(|(_, attribute)| attribute == wanted);
        let Some(chosen) = wanted.iter().map(find).collect::<Option<Vec<_>>>() else {
            return write_line(word(Status::NoSuchAttribute), out);
        };
        for (name, attribute) in if wanted.is_empty() { known.iter().collect() } else { chosen } {
            let value = match (attribute, &collection) {
                (Attribute::Flags, _) => self.flags.to_string(),
                (Attribute::Expiry, _) => seconds(self.lifetime).to_string(),
                (Attribute::Type, _) | (_, None) => kind.into(),
                (_, Some((attributes, ends))) => self.of_collection(*attribute, attributes, ends),
            };
            write_line(&format!("ATTR {name}={value}"), out);
        }
        write_line("END", out);
    }

    fn of_collection(&self, attribute: Attribute, attributes: &Attributes, ends: &[u8]) -> String {
        let show = |bkey: &[u8]| {
            let mut text = Vec::new();
            write_bkey(bkey, attributes.hex == Some(true), &mut text);
            String::from_utf8(text).expect("a bkey shows as digits")
        };
        let end =
            |nth| Element::list(ends).nth(nth).map_or("-1".into(), |element| show(element.name));
        match attribute {
            Attribute::MaxCount => attributes.capacity(self.limits).to_string(),
            Attribute::Overflow => OVERFLOW_NAMES[attributes.overflow as usize].into(),
            Attribute::Readable => if attributes.readable { "on" } else { "off" }.into(),
            Attribute::MaxRange if attributes.max_range.is_empty() => "0".into(),
            Attribute::MaxRange => show(&attributes.max_range),
            Attribute::MinBkey => end(0),
            Attribute::MaxBkey => end(1),
            Attribute::Trimmed => u8::from(attributes.trimmed).to_string(),
            _ => self.count.to_string(),
        }
    }
}
