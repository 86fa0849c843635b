//! Fences a dead master on every backup, and finds its log among their replicas.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::plan::{Located, Source, Survey};
use super::{Recovery, Setback};
use crate::log::{Digest, Entries, Kind};
use crate::store::FlushState;
use crate::transport::{Lane, Part, Request, Response};

/// How long a backup may take to list or read replicas.
const CALL_LIMIT: Duration = Duration::from_secs(30);

pub struct DeadLog {
    pub sources: Vec<Source>,
    pub digest: Digest,
    pub flushes: FlushState,
}

/// The end of the log, as one replica has it.
struct Tail {
    copy: Located,
    len: u32,
    digest: Digest,
    flushes: FlushState,
}

impl Recovery<'_> {
    /// Returns the replicas, and when the last lease that any backup granted runs out.
    ///
    /// Every live member must answer, so that the longest copy of the head is not overlooked. One
    /// that cannot is soon marked dead.
    pub(super) async fn fence(&self) -> Result<(Survey, Instant), Setback> {
        let map = self.cluster.directory.map();
        let calls = map.alive().map(async |member| {
            let request = Request::Fence { master: self.dead.id };
            match self
                .cluster
                .transport
                .call(member.peer(), Lane::Control, request, Bytes::new(), CALL_LIMIT)
                .await
            {
                Ok((Response::Inventory(inventory), _)) => Ok((member.peer(), inventory)),
                _ => Err(Setback::Waiting(format!("{} does not answer", member.name))),
            }
        });
        let (mut survey, mut quiet_ms) = (Survey::default(), self.dead.lease_ms);
        for (backup, inventory) in try_join_all(calls).await? {
            survey.add(backup, &inventory.replicas);
            quiet_ms = quiet_ms.min(inventory.quiet_ms);
        }
        Ok((survey, Instant::now() + Duration::from_millis(self.dead.lease_ms - quiet_ms)))
    }

    /// Part of a replica and the length that it was taken from; none if the replica is damaged.
    pub(super) async fn fetch(
        &self,
        copy: Located,
        part: Part,
    ) -> Result<Option<(Bytes, u32)>, Setback> {
        let request = Request::Fetch { master: self.dead.id, replica: copy.info.replica, part };
        match self
            .cluster
            .transport
            .call(copy.backup, Lane::Bulk, request, Bytes::new(), CALL_LIMIT)
            .await
        {
            Ok((Response::Fetched { len }, entries)) => Ok(Some((entries, len))),
            Ok((Response::Damaged(reason), _)) => {
                tracing::debug!(backup = %copy.backup.id, "a replica is no good: {reason}");
                Ok(None)
            }
            _ => Err(Setback::Waiting(format!(
                "the backup at {} does not answer",
                copy.backup.address
            ))),
        }
    }

    /// The longest of `copies`. Each that is sound has every write that was acknowledged.
    async fn longest(&self, copies: &[Located], salvage: bool) -> Result<Option<Tail>, Setback> {
        let tails = copies.iter().map(async |&copy| {
            let fetched = self.fetch(copy, Part::Records { salvage }).await?;
            Ok::<_, Setback>(fetched.and_then(|(records, len)| {
                let record = |kind| Entries::new(&records).find(|entry| entry.header.kind == kind);
                let flushes = record(Kind::Flush)
                    .map_or_else(|| Some(FlushState::default()), FlushState::decode)?;
                Some(Tail { copy, len, digest: Digest::decode(record(Kind::Digest)?)?, flushes })
            }))
        });
        Ok(try_join_all(tails).await?.into_iter().flatten().max_by_key(|tail| tail.len))
    }

    pub(super) async fn locate(&self, survey: &Survey) -> Result<DeadLog, Setback> {
        let copies = survey.head(self.dead.epoch).ok_or(Setback::NoHead)?;
        let tail = self
            .longest(&copies, false)
            .await?
            .ok_or(Setback::NoGoodCopy(copies[0].info.segment))?;
        let sources =
            survey.sources(tail.copy, tail.len, &tail.digest).map_err(Setback::NoGoodCopy)?;
        Ok(DeadLog { sources, digest: tail.digest, flushes: tail.flushes })
    }

    /// Goes back to the latest digest whose segments are all sound, losing what came after it.
    pub(super) async fn salvage(&self, mut survey: Survey) -> Result<DeadLog, Setback> {
        for copy in survey.copies.values_mut().flatten().filter(|copy| copy.info.closed) {
            copy.info.closed = self.fetch(*copy, Part::Records { salvage: false }).await?.is_some();
        }
        for (segment, copies) in survey.copies.iter().rev() {
            if let Some(tail) = self.longest(copies, true).await?
                && let Ok(sources) = survey.sources(tail.copy, tail.len, &tail.digest)
            {
                tracing::warn!(
                    "salvaging {}: its log is taken to end at byte {} of segment {segment}",
                    self.dead.name,
                    tail.len
                );
                return Ok(DeadLog { sources, digest: tail.digest, flushes: tail.flushes });
            }
        }
        Err(Setback::Waiting(
            "no digest has all of its segments, so nothing can be salvaged".into(),
        ))
    }
}
