//! The lines of `lop`, `sop`, `mop` and `mget`, and what `bop` has in common with them.

use super::arguments::{bkey, creation, ends, hex, is_hex, removal, small};
use super::btree;
use crate::protocol::text::request::{BAD_LINE, Body, Line, List, Parsed, Request};
use crate::protocol::{Control, Ending, Form};
use crate::store::{
    Action, Bytes, CollectionOp, Insertion, MAX_FIELD_LEN, Op, Place, Selection, Shape, Span,
};

pub const MAX_KEYS: usize = 10_000;
const MAX_SAMPLE: u32 = 1000;

pub fn op(action: Action, line: &Line<'_, '_>) -> Op {
    Op::Collection(Box::new(CollectionOp { action, limits: line.rules.max_elements }))
}

/// The length of a list of keys, and their number.
pub fn list_sizes(line: &mut Line<'_, '_>) -> Parsed<(usize, usize)> {
    let (len, count): (u32, u32) = line.words.number().zip(line.words.number()).ok_or(BAD_LINE)?;
    Ok((len as usize, count as usize))
}

pub fn multi_get(with_token: bool, line: &mut Line<'_, '_>) -> Parsed {
    if line.words.count() != 2 {
        return Err(Control::Unknown);
    }
    let (len @ 1.., count @ 1..) = list_sizes(line)? else { return Err(BAD_LINE.into()) };
    let list = List { commas: false, ..List::new(len, count, MAX_KEYS, line.rules.max_key_len())? };
    let form = Form::Value { with_token, last: false };
    Ok(Request { body: Body::Keys(list), ..Request::new(Op::Get, Span::default(), form) })
}

/// `letter` is the first of the command.
pub fn collection(letter: u8, line: &mut Line<'_, '_>) -> Parsed {
    let (shape, words) = match letter {
        b'l' => (Shape::List, 3..=11),
        b's' => (Shape::Set, 3..=10),
        b'm' => (Shape::Map, 4..=11),
        _ => (Shape::Tree, 3..=12),
    };
    if !words.contains(&line.words.count()) {
        return Err(Control::Unknown);
    }
    let verb = line.words.word().ok_or(BAD_LINE)?;
    if shape == Shape::Tree && matches!(verb, b"mget" | b"smget") {
        return btree::on_several(verb == b"smget", line);
    }
    let key = line.words.span().ok_or(BAD_LINE)?;
    let changes = matches!(verb, b"insert" | b"upsert" | b"update" | b"delete" | b"incr" | b"decr");
    let pipes = changes || verb == b"exist";
    if changes || verb == b"create" {
        line.take_noreply();
    }
    if pipes {
        line.take_ending(b"pipe", Ending::Pipe);
    }
    let (action, body) = match (shape, verb) {
        (_, b"create") if line.words.count() >= 3 => {
            let creation = creation(&mut line.words, shape, line.rules).ok_or(BAD_LINE)?;
            (Action::Create(shape, creation), Body::None)
        }
        (_, b"insert") => insert(shape, false, line)?,
        (Shape::Map | Shape::Tree, b"upsert") => insert(shape, true, line)?,
        (Shape::Tree, _) => btree::on_one(verb, line)?,
        (_, b"get" | b"delete") => select(shape, verb == b"get", line)?,
        (Shape::Set, b"exist") => (Action::Exists, Body::Value(data_len(line)?)),
        (Shape::Map, b"update") => {
            let place = field(line)?;
            (Action::Update { place, eflag: None, with_data: true }, Body::Value(data_len(line)?))
        }
        _ => return Err(BAD_LINE.into()),
    };
    line.finish()?;
    if matches!(body, Body::Value(len) if len + 2 > line.rules.max_element_len) {
        return Err("CLIENT_ERROR too large value".into());
    }
    let key = line.check_key(key)?;
    Ok(Request { body, pipes, ..Request::new(op(action, line), key, Form::Line(line.ending)) })
}

pub fn data_len(line: &mut Line<'_, '_>) -> Parsed<usize> {
    Ok(line.words.number().filter(|&len| len <= i32::MAX as usize - 2).ok_or(BAD_LINE)?)
}

fn field(line: &mut Line<'_, '_>) -> Parsed<Place> {
    match line.words.word().ok_or(BAD_LINE)? {
        field if field.len() > MAX_FIELD_LEN => Err("CLIENT_ERROR too long field name".into()),
        field => Ok(Place::Field(field.to_vec())),
    }
}

fn insert(shape: Shape, replace: bool, line: &mut Line<'_, '_>) -> Parsed<(Action, Body)> {
    let (mut eflag, mut get_trimmed) = (Bytes::new(), false);
    let place = match shape {
        Shape::List => Place::Index(line.words.word().and_then(small).ok_or(BAD_LINE)?),
        Shape::Set => Place::Member,
        Shape::Map => field(line)?,
        Shape::Tree => {
            get_trimmed = line.ending == Ending::Reply && line.words.take_last(b"getrim");
            let bkey = line.words.word().and_then(bkey).ok_or(BAD_LINE)?;
            if is_hex(line.words.peek(0)) {
                eflag = line.words.word().and_then(hex).ok_or(BAD_LINE)?;
            }
            Place::Bkey(bkey)
        }
    };
    let len = data_len(line)?;
    let create = match line.words.word() {
        None => None,
        Some(b"create") => Some(creation(&mut line.words, shape, line.rules).ok_or(BAD_LINE)?),
        Some(_) => return Err(BAD_LINE.into()),
    };
    Ok((Action::Insert(Insertion { place, eflag, replace, create, get_trimmed }), Body::Value(len)))
}

fn select(shape: Shape, read: bool, line: &mut Line<'_, '_>) -> Parsed<(Action, Body)> {
    let removal = removal(&mut line.words, read);
    let (selection, body) = match shape {
        Shape::List => {
            let (from, to) =
                line.words.word().and_then(|word| ends(word, small)).ok_or(BAD_LINE)?;
            (Selection::Indexes(from, to), Body::None)
        }
        Shape::Set if read => match line.words.number().ok_or(BAD_LINE)? {
            count @ ..=MAX_SAMPLE => (Selection::Sample(count), Body::None),
            _ => return Err("CLIENT_ERROR invalid: too many count".into()),
        },
        Shape::Set => (Selection::Member, Body::Value(data_len(line)?)),
        _ => {
            let most = line.rules.max_elements[Shape::Map as usize] as usize;
            let body = match list_sizes(line)? {
                (0, 0) => Body::None,
                (0, _) | (_, 0) => return Err(BAD_LINE.into()),
                (len, count) => Body::Fields(List::new(len, count, most, MAX_FIELD_LEN)?),
            };
            (Selection::Fields { separator: b' ' }, body)
        }
    };
    Ok((Action::Select { selection, read, removal }, body))
}
