//! The limit on the bytes of values that one run of commands may answer with.

use crate::log::Busy;

/// A command whose value does not fit stops its run before it has changed anything. The caller can
/// then find memory for `wanted` bytes, and run it again.
pub struct AnswerRoom {
    left: usize,
    wanted: Option<usize>,
}

impl Default for AnswerRoom {
    /// No limit.
    fn default() -> Self {
        Self::new(usize::MAX)
    }
}

impl AnswerRoom {
    pub fn new(bytes: usize) -> Self {
        Self { left: bytes, wanted: None }
    }

    /// The length of the value at which the run stopped, if it did.
    #[inline]
    pub fn wanted(&self) -> Option<usize> {
        self.wanted
    }

    pub(super) fn left(&self) -> usize {
        self.left
    }

    #[inline(always)]
    pub(super) fn require(&mut self, len: usize) -> Result<(), Busy> {
        if len > self.left {
            self.wanted = Some(len);
            return Err(Busy);
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn spend(&mut self, len: usize) {
        self.left = self.left.saturating_sub(len);
    }
}
