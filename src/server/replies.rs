//! The replies to one batch, as they are written.

use super::counters::{Counter, Counters};
use crate::protocol::{Batch, Bookmark, Codec};
use crate::store::{Failure, Outcome};

pub struct Replies<'a> {
    pub batch: &'a Batch,
    pub input: &'a [u8],
    pub codec: &'a mut Codec,
    pub counters: &'a Counters,
    pub output: &'a mut Vec<u8>,
    /// At this length the output is to be sent before more is added.
    pub send_len: usize,
    /// How many commands have theirs.
    pub done: usize,
}

impl Replies<'_> {
    /// Takes the next command's outcome, and says whether there is room for more.
    #[inline(always)]
    pub fn add(&mut self, outcome: Outcome, value: &[u8]) -> bool {
        self.counters.count(&self.batch.commands[self.done].op, &outcome);
        self.write(self.done, outcome, value);
        self.done += 1;
        self.output.len() < self.send_len
    }

    #[inline(always)]
    fn write(&mut self, number: usize, outcome: Outcome, value: &[u8]) {
        let request = (&self.batch.commands[number], self.batch.forms[number]);
        self.codec.reply(request, self.input, (outcome, value), self.output);
    }

    pub fn bookmark(&self) -> (usize, usize, Bookmark) {
        (self.done, self.output.len(), self.codec.bookmark())
    }

    /// Puts an error in place of each reply since the bookmark.
    #[cold]
    pub fn take_back(
        &mut self,
        (first, len, bookmark): (usize, usize, Bookmark),
        failure: Failure,
    ) {
        self.codec.rewind(bookmark);
        self.output.truncate(len);
        (first..self.done).for_each(|number| self.write(number, Outcome::Failed(failure), &[]));
        self.counters.add(Counter::ServerErrors, self.done - first);
    }
}
