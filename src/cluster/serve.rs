//! Clients' requests at the master of their slots.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rustc_hash::FxHashSet;
use tokio::time::Instant;

use super::Cluster;
use super::master::{Master, left};
use crate::index::SlotSet;
use crate::log::Busy;
use crate::store::walk::Query;
use crate::store::{
    AnswerRoom, Command, Failure, Flush, Outcome, Progress, Scratch, Span, Store, Tickets,
};
use crate::transport::{Reply, Response};

/// Once an answer holds this many bytes of values, the remaining commands are left for the next call.
const MAX_ANSWER_LEN: usize = 512 << 10;

/// How many commands may run if their answer could be lost. Reads leave no record, so one that is
/// sent again must not find that a later write to its key has run.
fn repeatable_len(commands: &[Command]) -> usize {
    let end = commands.iter().rposition(|command| command.op.is_write()).map_or(0, |last| last + 1);
    let mut read = FxHashSet::default();
    let overtakes = |command: &Command| {
        if command.op.is_write() {
            return read.contains(&command.hash);
        }
        read.insert(command.hash);
        false
    };
    commands[..end].iter().position(overtakes).unwrap_or(commands.len())
}

fn moved() -> Response {
    Response::Refused("a slot is not served here".into())
}

impl Cluster {
    /// Runs `work`, waiting while the log is busy, unless the map is no longer at `revision`.
    async fn under_gate<T>(
        &self,
        master: &Master,
        revision: u64,
        deadline: Instant,
        mut work: impl FnMut() -> Result<T, Busy>,
    ) -> Result<Option<T>, Busy> {
        let attempt = || {
            let _gate = master.gate.read();
            (self.directory.number() == revision).then(&mut work).transpose()
        };
        master.store.retry(left(deadline), attempt).await
    }

    /// Runs hashed commands, up to the first that cannot run here now, and answers when it is safe.
    /// The answer has at most `room` bytes of values.
    pub(super) async fn serve(
        &self,
        master: &Master,
        commands: &[Command],
        (data, tickets): (&[u8], Tickets<'_>),
        room: usize,
        deadline: Instant,
    ) -> Reply {
        let _under_way = master.requests.token();
        if let Some(refusal) = master.refusal() {
            return (refusal, Bytes::new());
        }
        master.batches.fetch_add(1, Relaxed);
        let known = self.directory.revision();
        let is_mine = |command: &&Command| known.map.server(command.hash.slot()) == Some(master.id);
        let mut commands = &commands[..commands.iter().take_while(is_mine).count()];
        if !tickets.numbers.is_empty() {
            commands = &commands[..repeatable_len(commands)];
        }
        let (ready, mut failure) = self.fetch_for(master, commands, deadline).await;

        let (mut outcomes, mut values) = (Vec::with_capacity(commands.len()), Vec::new());
        let mut emit = |_, outcome: Outcome, value: &[u8]| {
            outcomes.push((outcome, Span::push(&mut values, value)));
            values.len() < MAX_ANSWER_LEN
        };
        let (mut progress, mut scratch) = (Progress::default(), Scratch::default());
        scratch.room = AnswerRoom::new(room);
        loop {
            let (commands, store) = (&commands[..ready], &master.store);
            let execute =
                || store.execute(commands, data, tickets, &mut scratch, &mut progress, &mut emit);
            if self.under_gate(master, known.number, deadline, execute).await.is_err() {
                failure = Some(Failure::Stalled);
            }
            if !scratch.fetched.is_wanting() {
                break;
            }
            let fetch = Box::pin(self.tier.fetch(store, self, &mut scratch.fetched));
            // Some time is left for the answer to the commands that have run.
            if tokio::time::timeout(left(deadline) * 3 / 4, fetch).await.is_err() {
                failure = Some(Failure::Stalled);
                break;
            }
        }
        let wanted_room = scratch.room.wanted().map(|len| len as u32);
        if outcomes.is_empty() && wanted_room.is_none() {
            (failure.map_or_else(moved, Response::Failed), Bytes::new())
        } else if master.confirm(progress.depends_on, deadline).await {
            (Response::Outcomes { outcomes, wanted_room }, values.into())
        } else if outcomes.is_empty() {
            (moved(), Bytes::new())
        } else {
            (Response::Failed(Failure::OutcomeUnknown), Bytes::new())
        }
    }

    pub(super) async fn flush_here(
        &self,
        master: &Master,
        flush: &Flush,
        slots: &SlotSet,
        deadline: Instant,
    ) -> Response {
        let (_under_way, known) = (master.requests.token(), self.directory.revision());
        let is_foreign = slots.iter().any(|slot| known.map.server(slot) != Some(master.id));
        if let Some(refusal) = master.refusal().or(is_foreign.then(moved)) {
            return refusal;
        }
        let found = master.store.has_anything_for(flush, slots).await;
        match self
            .under_gate(master, known.number, deadline, || {
                master.store.flush_if(found, flush, slots)
            })
            .await
        {
            Ok(Some(position)) if master.replication.confirm(position, left(deadline)).await => {
                Response::Flushed { found }
            }
            Ok(Some(_)) => Response::Failed(Failure::OutcomeUnknown),
            Ok(None) => moved(),
            Err(Busy) => Response::Failed(Failure::Stalled),
        }
    }

    /// Waits for `read`, and until what it saw may be revealed. Only for slots that are all in
    /// memory, from start to end.
    async fn read_settled<T>(
        &self,
        master: &Master,
        slots: &SlotSet,
        deadline: Instant,
        read: impl Future<Output = T>,
    ) -> Result<T, Response> {
        let is_here = || {
            let map = self.directory.map();
            slots.iter().all(|slot| map.is_settled_on(slot, master.id))
        };
        if let Some(refusal) = master.refusal().or((!is_here()).then(moved)) {
            return Err(refusal);
        }
        let found = read.await;
        let end = master.store.log.appender().position();
        if !is_here() {
            Err(moved())
        } else if master.confirm(end, deadline).await {
            Ok(found)
        } else {
            Err(Response::Failed(Failure::Stalled))
        }
    }

    pub(super) async fn walk_here(
        &self,
        master: &Master,
        query: Query,
        slots: SlotSet,
        deadline: Instant,
    ) -> Response {
        let page = master.store.page(query, slots.clone());
        self.read_settled(master, &slots, deadline, page)
            .await
            .map_or_else(|refusal| refusal, Response::Page)
    }

    /// Lets `read` at those of the `wanted` slots that this node has all of, and says which they are.
    pub async fn read_own<T, F: Future<Output = T>>(
        &self,
        wanted: &SlotSet,
        read: impl FnOnce(Arc<Store>, SlotSet) -> F,
    ) -> Result<(SlotSet, T), Failure> {
        let (master, map) = (self.master(), self.directory.map());
        let slots = wanted.filter(|slot| map.is_settled_on(slot, master.id));
        let read = read(master.store.clone(), slots.clone());
        match self.read_settled(&master, &slots, Instant::now() + self.config.patience, read).await
        {
            Ok(found) => Ok((slots, found)),
            Err(Response::Failed(failure)) => Err(failure),
            Err(_) => Err(Failure::NoMaster),
        }
    }
}
