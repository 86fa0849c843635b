//! Heads that a dead master had closed, or had begun to close.
//!
//! A master closes a head on all its backups at once, but can die when only some have done so. Only
//! closed copies of a segment are replayed, so that head could be left with a single one. A recovery
//! therefore finishes the close before it fixes the end of the log.

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};

use super::locate::MAX_ASKED;
use super::plan::{Located, Stored, Survey};
use super::{Setback, Takeover};
use crate::cluster::map::Member;
use crate::log::{Digest, Entries, Kind, SegmentId};
use crate::transport::{Part, Then};

impl Takeover<'_> {
    /// Closes the open copies of each segment that is closed elsewhere, and notes that in `survey`.
    ///
    /// If every closed copy is damaged, the segment may be the head.
    pub(super) async fn finish_closing(
        &self,
        dead: &Member,
        survey: &mut Survey,
    ) -> Result<(), Setback> {
        for (segment, copies) in survey.half_closed(dead.epoch) {
            let (closed, open): (Vec<_>, Vec<_>) = copies.iter().partition(|copy| copy.info.closed);
            let Some(whole) = self.first_sound(dead, segment, closed).await? else {
                survey.discard_closed_copies(segment);
                continue;
            };
            let closes = open.iter().map(|&copy| self.close(dead, &whole, copy));
            for (&copy, closed) in open.iter().zip(try_join_all(closes).await?) {
                if let Some(closed) = closed {
                    survey.replace(copy, closed);
                }
            }
        }
        Ok(())
    }

    /// The first of the closed copies of `segment` that is sound, or none if all are damaged.
    async fn first_sound(
        &self,
        dead: &Member,
        segment: SegmentId,
        closed: Vec<Located>,
    ) -> Result<Option<Stored>, Setback> {
        let mut none_found = Ok(None);
        for copy in closed {
            match self.cluster.is_sound(dead.id, copy).await {
                Ok(true) => return Ok(Some(Stored { segment, copies: vec![copy], len: None })),
                Ok(false) => {}
                Err(silence) => none_found = Err(silence),
            }
        }
        none_found
    }

    /// Makes `open` a closed copy like `whole`. Returns none if it is damaged or its disk is failing.
    async fn close(
        &self,
        dead: &Member,
        whole: &Stored,
        open: Located,
    ) -> Result<Option<Located>, Setback> {
        let records = Part::Records { salvage: false };
        match self.cluster.fetch(dead.id, open, None, records).await? {
            Some((_, len)) if u64::from(len) <= whole.stored_len() => {
                self.extend(dead, whole, open, len, Then::Close).await
            }
            _ => Ok(None),
        }
    }

    /// Whether some backup has closed a later head than `head`, whose last digest is `digest`.
    ///
    /// Heads are closed in order, so in that case the open copies of `head` come from a restored disk.
    pub(super) async fn has_later_closed_head(
        &self,
        dead: &Member,
        survey: &Survey,
        head: SegmentId,
        digest: &Digest,
    ) -> Result<bool, Setback> {
        // A digest never lists a later head, so only the segments that it omits are read.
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
