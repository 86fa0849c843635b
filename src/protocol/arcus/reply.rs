//! Replies to commands on collections.

use super::attributes::Description;
use crate::protocol::text::{write_line, write_number, write_outcome};
use crate::store::{Action, CollectionOp, Element, Listing, Outcome, Shape, Status};

pub fn word(status: Status) -> &'static str {
    match status {
        Status::Ok => "OK",
        Status::End => "END",
        Status::Created => "CREATED",
        Status::Stored => "STORED",
        Status::CreatedStored => "CREATED_STORED",
        Status::Replaced => "REPLACED",
        Status::Updated => "UPDATED",
        Status::Deleted => "DELETED",
        Status::Dropped => "DELETED_DROPPED",
        Status::Trimmed => "TRIMMED",
        Status::Member => "EXIST",
        Status::NoMember => "NOT_EXIST",
        Status::NoElement => "NOT_FOUND_ELEMENT",
        Status::ElementExists => "ELEMENT_EXISTS",
        Status::Overflowed => "OVERFLOWED",
        Status::OutOfRange => "OUT_OF_RANGE",
        Status::Unreadable => "UNREADABLE",
        Status::BkeyMismatch => "BKEY_MISMATCH",
        Status::EflagMismatch => "EFLAG_MISMATCH",
        Status::NothingToUpdate => "NOTHING_TO_UPDATE",
        Status::NoSuchAttribute => "ATTR_ERROR not found",
        Status::BadAttribute => "ATTR_ERROR bad value",
    }
}

pub fn write_bkey(bytes: &[u8], hex: bool, out: &mut Vec<u8>) {
    if let (Some(number), false) = (bytes.as_array(), hex) {
        return out
            .extend_from_slice(itoa::Buffer::new().format(u64::from_be_bytes(*number)).as_bytes());
    }
    let digit = |digit: u8| b"0123456789ABCDEF"[usize::from(digit)];
    out.extend_from_slice(b"0x");
    out.extend(bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 0xf)]));
}

pub fn write_element(element: Element<'_>, shape: Shape, hex: bool, out: &mut Vec<u8>) {
    match shape {
        Shape::List | Shape::Set => {
            out.extend_from_slice(itoa::Buffer::new().format(element.data.len()).as_bytes())
        }
        Shape::Map => {
            out.extend_from_slice(element.name);
            write_number(element.data.len() as u64, out);
        }
        Shape::Tree => {
            write_bkey(element.name, hex, out);
            if !element.eflag.is_empty() {
                out.push(b' ');
                write_bkey(element.eflag, true, out);
            }
            write_number(element.data.len() as u64, out);
        }
    }
    out.push(b' ');
    out.extend_from_slice(element.data);
    out.extend_from_slice(b"\r\n");
}

fn write_numbers(numbers: &[u32], out: &mut Vec<u8>) {
    numbers.iter().for_each(|&number| write_number(number.into(), out));
    out.extend_from_slice(b"\r\n");
}

pub fn reply(op: &CollectionOp, outcome: Outcome, value: &[u8], out: &mut Vec<u8>) {
    match (&op.action, outcome) {
        (Action::Size(_), Outcome::Number(count)) => write_line(&format!("COUNT={count}"), out),
        (Action::Position { .. }, Outcome::Number(at)) => {
            write_line(&format!("POSITION={at}"), out)
        }
        (Action::Describe(wanted), Outcome::Attributes { flags, lifetime, count }) => {
            Description { flags, lifetime, count, value, limits: &op.limits }.write(wanted, out);
        }
        (action, Outcome::Elements(Listing { flags, count, end, hex, position, .. })) => {
            out.extend_from_slice(b"VALUE");
            match action {
                Action::Position { .. } => {
                    write_numbers(&[position.0, flags, count, position.1], out)
                }
                _ => write_numbers(&[flags, count], out),
            }
            let shape = action.shape().expect("only a collection has elements");
            Element::list(value).for_each(|element| write_element(element, shape, hex, out));
            write_line(word(end), out);
        }
        _ => write_outcome(outcome, &[], out),
    }
}

/// One tree's part of the reply to `bop mget`. False if it is an error, which ends the reply.
pub fn reply_in_multi_get(
    key: &[u8],
    last: bool,
    outcome: Outcome,
    value: &[u8],
    out: &mut Vec<u8>,
) -> bool {
    let failed = matches!(outcome, Outcome::Failed(_));
    if !failed {
        [b"VALUE ", key, b" "].iter().for_each(|part| out.extend_from_slice(part));
    }
    if let Outcome::Elements(Listing { flags, count, end, hex, .. }) = outcome {
        out.extend_from_slice(word(if end == Status::End { Status::Ok } else { end }).as_bytes());
        write_numbers(&[flags, count], out);
        for element in Element::list(value) {
            out.extend_from_slice(b"ELEMENT ");
            write_element(element, Shape::Tree, hex, out);
        }
    } else {
        write_outcome(outcome, &[], out);
    }
    if last && !failed {
        write_line("END", out);
    }
    !failed
}
