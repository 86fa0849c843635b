//! What a request line says, before any bytes that follow it have been looked at.

use super::words::Words;
use crate::protocol::{Control, Ending, Form, Rules};
use crate::store::{Op, Span};

pub const BAD_LINE: &str = "CLIENT_ERROR bad command line format";
pub const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
pub const BAD_VALUE: &str = "CLIENT_ERROR bad value";
/// Holds 250,000 of memcached's longest keys.
pub const MAX_LIST_LEN: usize = 64 << 20;

pub struct Request {
    pub op: Op,
    pub key: Span,
    /// What the key stands for, if it is in base64.
    pub decoded_key: Option<Vec<u8>>,
    pub form: Form,
    pub body: Body,
    /// It may be part of a pipe.
    pub pipes: bool,
}

#[derive(Clone, Copy)]
pub enum Body {
    None,
    Value(usize),
    /// A map's fields.
    Fields(List),
    /// Keys, each of which gets the command.
    Keys(List),
}

#[derive(Clone, Copy)]
pub struct List {
    pub len: usize,
    pub count: usize,
    pub max_word_len: usize,
    /// Old clients separate the words with commas.
    pub commas: bool,
}

/// The error is a line that is no command on a key: a refusal, or any other control.
pub type Parsed<T = Request> = Result<T, Control>;

impl From<&'static str> for Control {
    fn from(error: &'static str) -> Self {
        Self::Refuse(error)
    }
}

impl Request {
    pub fn new(op: Op, key: Span, form: Form) -> Self {
        Self { op, key, decoded_key: None, form, body: Body::None, pipes: false }
    }
}

impl List {
    /// Checks the sizes that a line claims, before any room is made for them.
    pub fn new(len: usize, count: usize, most: usize, max_word_len: usize) -> Parsed<Self> {
        if count > most.min(len / 2 + 1) || len >= (count * (max_word_len + 1)).min(MAX_LIST_LEN) {
            return Err(BAD_VALUE.into());
        }
        Ok(Self { len, count, max_word_len, commas: true })
    }

    /// The byte between its words, if it is as its line said.
    pub fn separator(&self, bytes: &[u8]) -> Option<u8> {
        [b' ', b','].into_iter().take(1 + usize::from(self.commas)).find(|&separator| {
            let mut words = bytes.split(|&byte| byte == separator);
            let is_sound = |word: &[u8]| (1..=self.max_word_len).contains(&word.len());
            words.clone().count() == self.count && words.all(is_sound)
        })
    }
}

/// The words behind a command's name.
pub struct Line<'a, 'r> {
    pub words: Words<'a>,
    pub rules: &'r Rules,
    /// The key whose item is to go although the line is refused, and what it stands for in base64.
    pub discarded: Option<(Span, Option<Vec<u8>>)>,
    /// Set as soon as it is known, since it applies to errors too.
    pub ending: Ending,
}

impl Line<'_, '_> {
    /// Takes `word` off the end of the line, if it is there.
    pub fn take_ending(&mut self, word: &[u8], ending: Ending) {
        if self.ending == Ending::Reply && self.words.take_last(word) {
            self.ending = ending;
        }
    }

    pub fn take_noreply(&mut self) {
        self.take_ending(b"noreply", Ending::NoReply);
    }

    pub fn check_key(&self, key: Span) -> Parsed<Span> {
        if key.len as usize > self.rules.max_key_len() { Err(BAD_LINE.into()) } else { Ok(key) }
    }

    pub fn finish(&mut self) -> Parsed<()> {
        if self.words.has_more() { Err(BAD_LINE.into()) } else { Ok(()) }
    }
}
