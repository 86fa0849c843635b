//! Heads that a dead master had closed, or had begun to close.
//!
//! A master closes a head on all its backups at once, but can die when only some have done so. Only
//! closed copies of a segment are replayed, so that head could be left with a single one. A recovery
//! therefore finishes the close before it fixes the end of the log.

use futures_util::{StreamExt, TryStreamExt};

use super::locate::MAX_ASKED;
use super::plan::{Located, Survey};
use super::{Setback, Takeover};
use crate::cluster::map::Member;
use crate::log::{Digest, Entries, Kind, SegmentId};
use crate::transport::{Part, Then};

impl Takeover<'_> {
    /// Closes the open copies of each segment that is closed elsewhere, and notes that in `survey`.
    ///
    /// A closed copy that is damaged counts as lost. If no other is closed, the segment may be the head.
    pub(super) async fn finish_closing(
        &self,
        dead: &Member,
        survey: &mut Survey,
    ) -> Result<(), Setback> {
        for copies in survey.half_closed(dead.epoch) {
            let longest = self.longest(dead, &copies, None, false).await?;
            let Some(whole) = longest.filter(|tail| tail.copies.iter().any(|it| it.info.closed))
            else {
                for &copy in copies.iter().filter(|copy| copy.info.closed) {
                    if !self.cluster.is_sound(dead.id, copy).await? {
                        survey.remove(copy);
                    }
                }
                continue;
            };
            let complete = whole.copies.iter().map(|&copy| (copy, whole.end.len));
            let sound: Vec<_> = complete.chain(whole.shorter.iter().copied()).collect();
            for (copy, len) in sound.into_iter().filter(|(copy, _)| !copy.info.closed) {
                if let Some(closed) = self.extend(dead, &whole, copy, len, Then::Close).await? {
                    survey.remove(copy);
                    survey.add(closed.backup, &[closed.info]);
                }
            }
        }
        Ok(())
    }

    /// Whether some backup has closed a later head than `head`, whose last digest is `digest`.
    ///
    /// Heads are closed in order. The open copies of `head` are then from a disk of the past.
    pub(super) async fn has_later_closed_head(
        &self,
        dead: &Member,
        survey: &Survey,
        head: SegmentId,
        digest: &Digest,
    ) -> Result<bool, Setback> {
        // The digest lists no later head, so what it does list needs no look.
        let later = survey.copies.range(head..).filter(|(id, _)| !digest.segments.contains(id));
        let closed: Vec<_> =
            later.flat_map(|(_, copies)| copies).filter(|copy| copy.info.closed).copied().collect();
        let asks = futures_util::stream::iter(closed).map(|copy| self.is_of_a_head(dead, copy));
        asks.buffer_unordered(MAX_ASKED).try_any(std::future::ready).await
    }

    /// Only a head begins with a digest.
    async fn is_of_a_head(&self, dead: &Member, copy: Located) -> Result<bool, Setback> {
        let fetched = self.cluster.fetch(dead.id, copy, None, Part::FirstEntry).await?;
        Ok(fetched.is_some_and(|(first, _)| {
            Entries::new(&first).any(|entry| entry.header.kind == Kind::Digest)
        }))
    }
}
