//! Parses packets in place.

use bytes::Buf;

use super::{HEADER_LEN, Operation, REQUEST, Tag};
use crate::config::Login;
use crate::protocol::{Batch, Control, Form, Rules, Standing, StatsGroup, Stop};
use crate::store::{Command, Expiry, Fetch, Meta, Mode, Op, Span, Step, Verb};

/// After this the bytes cannot be trusted to be packets.
const MALFORMED: Control = Control::Close("Invalid arguments");
/// The expiry of a counter that is not to be made.
const NO_INITIAL: u32 = u32::MAX;
/// The user may be named twice.
const MAX_LOGIN_LEN: usize = 2 * Login::MAX_LEN + 16;

#[derive(Default)]
pub struct Parser {
    /// Bytes that are to be dropped.
    skip: usize,
    last_tag: Tag,
}

impl Parser {
    /// That of the control at which parsing stopped.
    pub fn last_tag(&self) -> Tag {
        self.last_tag
    }

    pub fn parse(
        &mut self,
        (rules, standing): (&Rules, Standing),
        input: &[u8],
        at: &mut usize,
        batch: &mut Batch,
    ) -> Stop {
        let skipped = self.skip.min(input.len() - *at);
        (*at, self.skip) = (*at + skipped, self.skip - skipped);
        while batch.commands.len() < batch.limit {
            match self.packet((rules, standing), input, at, batch) {
                Ok(command) => batch.push(command, Form::Binary(self.last_tag)),
                Err(stop) => return stop,
            }
        }
        Stop::BatchFull
    }

    #[inline]
    fn packet(
        &mut self,
        (rules, standing): (&Rules, Standing),
        input: &[u8],
        at: &mut usize,
        batch: &mut Batch,
    ) -> Result<Command, Stop> {
        let mut header = input.get(*at..*at + HEADER_LEN).ok_or(Stop::Incomplete(HEADER_LEN))?;
        let (magic, opcode) = (header.get_u8(), header.get_u8());
        let (key_len, extras_len) = (usize::from(header.get_u16()), usize::from(header.get_u8()));
        header.advance(3);
        let body_len = header.get_u32() as usize;
        self.last_tag = Tag { opcode, opaque: header.get_u32().to_be_bytes() };
        let compare = Some(header.get_u64()).filter(|&token| token != 0);

        let value_len = body_len.checked_sub(extras_len + key_len);
        let value_len = value_len.filter(|_| magic == REQUEST && key_len <= rules.max_key_len());
        let (value_len, operation) =
            (value_len.ok_or(Stop::Control(MALFORMED))?, self.last_tag.operation());
        use Operation::*;
        let refusal = match (standing, operation) {
            (Standing::Free, Mechanisms | Sasl) => Some(Control::Unknown),
            (_, Sasl) if body_len > MAX_LOGIN_LEN => Some(Control::Login(None)),
            (_, Mechanisms | Sasl | Quit) => None,
            (Standing::Locked, _) => Some(Control::Unauthenticated),
            _ => None,
        };
        if let Some(refusal) = refusal {
            (*at, self.skip) = (*at + HEADER_LEN, body_len);
            return Err(Stop::Control(refusal));
        }
        let is_sound = match (operation, extras_len, key_len > 0) {
            (Set | Add | Replace, 8, true)
            | (Append | Prepend, 0, true)
            | (Sasl, 0, _)
            | (Unknown, ..) => true,
            (Get { touches: false, .. } | Delete, 0, true)
            | (Get { touches: true, .. } | Touch, 4, true)
            | (Increment | Decrement, 20, true)
            | (Quit | Noop | Version | Flush | Mechanisms, 0, false)
            | (Flush | Verbosity, 4, false)
            | (Stat, 0, _) => value_len == 0,
            _ => false,
        };
        if !is_sound {
            return Err(Stop::Control(MALFORMED));
        }
        let key = Span::new(*at + HEADER_LEN + extras_len, key_len);
        if operation == Unknown || value_len > rules.max_value_len {
            if rules.evicts && operation == Set && compare.is_none() {
                if key.end() > input.len() {
                    return Err(Stop::Incomplete(key.end() - *at));
                }
                batch.discard(key);
            }
            (*at, self.skip) = (*at + HEADER_LEN, body_len);
            return Err(Stop::Control(if operation == Unknown {
                Control::Unknown
            } else {
                Control::TooLarge
            }));
        }
        let value = Span::new(key.end(), value_len);
        if value.end() > input.len() {
            return Err(Stop::Incomplete(HEADER_LEN + body_len));
        }
        let extras = &input[*at + HEADER_LEN..key.start as usize];
        *at = value.end();
        let op = op(operation, extras, [key, value].map(|span| span.of(input)), compare, rules)
            .map_err(Stop::Control)?;
        Ok(Command::new(op, key, value))
    }
}

#[inline]
fn op(
    operation: Operation,
    mut extras: &[u8],
    [key, value]: [&[u8]; 2],
    compare: Option<u64>,
    rules: &Rules,
) -> Result<Op, Control> {
    use Operation::*;
    let expiry = |seconds: u32| rules.expiry(seconds.into());
    let meta = |verb| Meta { compare, ..Meta::new(verb) };
    let meta = match operation {
        Get { touches: false, .. } => return Ok(Op::Get),
        Get { touches: true, .. } => return Ok(Op::GetAndTouch(expiry(extras.get_u32()))),
        Touch => {
            let fetch = Verb::Fetch(Fetch { bump: true, ..Fetch::default() });
            Meta { expiry: Some(expiry(extras.get_u32())), ..meta(fetch) }
        }
        Set | Add | Replace => {
            let mode = match operation {
                Add if compare.is_none() => Mode::Add,
                Replace => Mode::Replace,
                _ => Mode::Set,
            };
            Meta {
                flags: extras.get_u32(),
                expiry: Some(expiry(extras.get_u32())),
                ..meta(Verb::Store(mode))
            }
        }
        Append => meta(Verb::Store(Mode::Append)),
        Prepend => meta(Verb::Store(Mode::Prepend)),
        Delete => meta(Verb::Delete { empty: false }),
        Increment | Decrement => {
            let step = if operation == Increment { Step::Up } else { Step::Down }(extras.get_u64());
            let verb = Verb::Count { step, initial: extras.get_u64() };
            Meta {
                vivify: Some(extras.get_u32()).filter(|&at| at != NO_INITIAL).map(expiry),
                ..meta(verb)
            }
        }
        Flush => {
            let when =
                extras.try_get_u32().ok().filter(|&delay| delay > 0).map_or(Expiry::In(0), expiry);
            return Err(Control::Flush { when, prefix: None });
        }
        Stat => return Err(StatsGroup::named(key).map_or(Control::Unknown, Control::Stats)),
        Verbosity => return Err(Control::Verbosity(extras.get_u32())),
        Mechanisms => return Err(Control::Mechanisms),
        Sasl => return Err(Control::Login(plain_login(key, value))),
        Quit => return Err(Control::Quit),
        Noop => return Err(Control::Noop),
        Version => return Err(Control::Version),
        Unknown => return Err(Control::Unknown),
    };
    Ok(Op::Meta(Box::new(meta)))
}

/// SASL's PLAIN: whom to act for, the user and the password, with zeros between them. The first
/// is ignored, since all users have the same rights.
fn plain_login(mechanism: &[u8], message: &[u8]) -> Option<Login> {
    let mut parts = str::from_utf8(message).ok()?.splitn(3, '\0').skip(1).map(String::from);
    Some(Login { user: parts.next()?, password: parts.next()? }).filter(|_| mechanism == b"PLAIN")
}
