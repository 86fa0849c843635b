//! The words of a request line, and the numbers in them.

use crate::store::Span;

/// Splits `input[at..end]` at spaces.
#[derive(Clone)]
pub struct Words<'a> {
    /// The input, cut at the end of the line.
    line: &'a [u8],
    at: usize,
}

impl<'a> Words<'a> {
    #[inline]
    pub fn new(input: &'a [u8], at: usize, end: usize) -> Self {
        Self { line: &input[..end], at }
    }

    /// How many bytes are left of the line.
    pub fn remaining(&self) -> usize {
        self.line.len() - self.at
    }

    /// Skips spaces, and says whether a word follows.
    #[inline]
    pub fn has_more(&mut self) -> bool {
        while self.line.get(self.at) == Some(&b' ') {
            self.at += 1;
        }
        self.at < self.line.len()
    }

    #[inline]
    pub fn span(&mut self) -> Option<Span> {
        if !self.has_more() {
            return None;
        }
        let start = self.at;
        // Eight bytes at a time: the lowest flagged byte is the first space.
        while let Some(chunk) = self.line[self.at..].first_chunk() {
            let bytes = u64::from_le_bytes(*chunk) ^ u64::from_le_bytes([b' '; 8]);
            let spaces = bytes.wrapping_sub(u64::from_le_bytes([1; 8]))
                & !bytes
                & u64::from_le_bytes([0x80; 8]);
            self.at += spaces.trailing_zeros() as usize / 8;
            if spaces != 0 {
                return Some(Span::new(start, self.at - start));
            }
        }
        while self.line.get(self.at).is_some_and(|&byte| byte != b' ') {
            self.at += 1;
        }
        Some(Span::new(start, self.at - start))
    }

    #[inline]
    pub fn word(&mut self) -> Option<&'a [u8]> {
        self.span().map(|span| span.of(self.line))
    }

    #[inline]
    pub fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        unsigned(self.word()?)?.try_into().ok()
    }

    pub fn rest(&self) -> Span {
        Span::new(self.at, self.remaining())
    }

    /// The word that is `n` after the next.
    pub fn peek(&self, n: usize) -> Option<&'a [u8]> {
        let mut words = self.clone();
        std::iter::from_fn(|| words.word()).nth(n)
    }

    pub fn count(&self) -> usize {
        let mut words = self.clone();
        std::iter::from_fn(|| words.span()).count()
    }

    /// Drops the last of the words that are left if it is `word`, and says whether it did.
    #[inline]
    pub fn take_last(&mut self, word: &[u8]) -> bool {
        let end = self.line.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
        let before = self.line[..end].strip_suffix(word);
        let before = before.filter(|before| before.len() >= self.at && before.ends_with(b" "));
        before.map(|before| self.line = before).is_some()
    }
}

#[inline]
pub fn unsigned(word: &[u8]) -> Option<u64> {
    let digit = |byte: &u8| byte.is_ascii_digit().then(|| u64::from(byte - b'0'));
    let (first, rest) = word.split_first()?;
    rest.iter()
        .try_fold(digit(first)?, |number, byte| number.checked_mul(10)?.checked_add(digit(byte)?))
}

#[inline]
pub fn signed(word: &[u8]) -> Option<i64> {
    match word {
        [b'-', digits @ ..] => 0_i64.checked_sub_unsigned(unsigned(digits)?),
        _ => unsigned(word)?.try_into().ok(),
    }
}
