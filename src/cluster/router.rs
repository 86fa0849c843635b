//! Takes a client's batch to the masters of its keys, and gives the outcomes back in order.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::Cluster;
use super::master::{Master, left};
use super::routing::{Group, Routing};
use crate::index::SlotSet;
use crate::store::walk::{Page, Query, Subject};
use crate::store::{Command, Expiry, Failure, Flush, Span, Tickets};
use crate::transport::{CallError, MasterId, Reply, Request, Response};

/// The pause before a master that did nothing is asked again, unless the map changes first.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// Time for a master's own verdict to arrive after the deadline.
const ANSWER_MARGIN: Duration = Duration::from_millis(100);

impl Cluster {
    /// Returns once the next command of `routing` has an outcome, or lacks room for its value. The
    /// commands must be hashed.
    pub async fn route(&self, routing: &mut Routing, commands: &[Command], data: &[u8]) {
        routing.check_guard(commands);
        let deadline = Instant::now() + self.config.patience;
        while !routing.has_next() && routing.missing_room().is_none() {
            let wanted_before = routing.wanted_by_next();
            let (known, master) = (self.directory.revision(), self.master());
            let groups = routing.plan(
                &known.map,
                commands,
                (master.id, &master.tickets),
                deadline + self.config.patience,
            );
            let calls =
                groups.iter().map(|group| self.ask(&master, group, commands, data, deadline));
            for (reply, group) in join_all(calls).await.into_iter().zip(groups) {
                routing.record(group, commands, reply);
            }
            let has_progressed = routing.has_next() || routing.wanted_by_next() > wanted_before;
            if !has_progressed && !self.pause(known.number, deadline).await {
                routing.give_up();
            }
        }
    }

    async fn ask(
        &self,
        master: &Master,
        group: &Group,
        commands: &[Command],
        data: &[u8],
        deadline: Instant,
    ) -> Result<Reply, CallError> {
        let mut commands: Vec<_> =
            group.numbers.iter().map(|&number| commands[number].clone()).collect();
        if group.master == master.id {
            let tickets = Tickets { router: master.id.0, numbers: &group.tickets };
            return Ok(self.serve(master, &commands, (data, tickets), group.room, deadline).await);
        }
        let mut payload = Vec::with_capacity(
            commands.iter().map(|command| (command.key.len + command.value.len) as usize).sum(),
        );
        for Command { key, value, .. } in &mut commands {
            *key = Span::push(&mut payload, key.of(data));
            *value = Span::push(&mut payload, value.of(data));
        }
        let (router, tickets) = (master.id, group.tickets.clone());
        let floor = if tickets.is_empty() { 0 } else { master.tickets.floor() };
        let room = group.room.try_into().unwrap_or(u32::MAX);
        let request =
            |patience_ms| Request::Forward { commands, router, tickets, floor, room, patience_ms };
        self.forward(group.master, deadline, payload.into(), request).await
    }

    async fn forward(
        &self,
        to: MasterId,
        deadline: Instant,
        payload: Bytes,
        request: impl FnOnce(u32) -> Request,
    ) -> Result<Reply, CallError> {
        let patience = left(deadline);
        self.call(to, request(patience.as_millis() as u32), payload, patience + ANSWER_MARGIN).await
    }

    /// Waits a moment, or until there is a later map than `used`. False once the deadline has passed.
    async fn pause(&self, used: u64, deadline: Instant) -> bool {
        let _ = tokio::time::timeout(RETRY_PAUSE, self.directory.changed(used)).await;
        Instant::now() < deadline
    }

    /// Asks each master about its slots until all have been answered for, following those that
    /// change hands meanwhile. `accept` picks the answers that count.
    async fn ask_all<T>(
        &self,
        request: impl Fn(SlotSet, u32) -> Request,
        accept: impl Fn(Response) -> Option<T>,
    ) -> Option<Vec<T>> {
        let deadline = Instant::now() + self.config.patience;
        let (mut missing, mut answers) = (SlotSet::all(), Vec::new());
        loop {
            let known = self.directory.revision();
            let map = &known.map;
            let share = |master| {
                missing.iter().filter(|&slot| map.server(slot) == Some(master)).collect::<SlotSet>()
            };
            let shares = map
                .alive()
                .map(|member| (member.id, share(member.id)))
                .filter(|(_, slots)| !slots.is_empty());
            let (request, accept) = (&request, &accept);
            let calls = shares.map(|(master, slots)| async move {
                let request = |patience_ms| request(slots.clone(), patience_ms);
                let (response, _) =
                    self.forward(master, deadline, Bytes::new(), request).await.ok()?;
                Some((accept(response)?, slots))
            });
            for (answer, slots) in join_all(calls).await.into_iter().flatten() {
                missing.subtract(&slots);
                answers.push(answer);
            }
            if missing.is_empty() {
                return Some(answers);
            }
            if !self.pause(known.number, deadline).await {
                return None;
            }
        }
    }

    /// Flushes every slot, each once, and says whether there was anything to flush.
    pub async fn flush(&self, when: Expiry, prefix: Option<Vec<u8>>) -> Result<bool, Failure> {
        let flush = Flush { id: self.random.lock().u64(..), when, prefix };
        let request =
            |slots, patience_ms| Request::Flush { flush: flush.clone(), slots, patience_ms };
        let accept =
            |response| if let Response::Flushed { found } = response { Some(found) } else { None };
        Ok(self.ask_all(request, accept).await.ok_or(Failure::OutcomeUnknown)?.contains(&true))
    }

    pub async fn walk(&self, query: Query) -> Result<Page, Failure> {
        let masters = self.directory.map().alive().count().max(1) as u32;
        let shared = query.subject == Subject::Keys;
        let query =
            Query { count: query.count.div_ceil(if shared { masters } else { 1 }), ..query };
        let request = |slots, patience_ms| Request::Walk { query, slots, patience_ms };
        let accept = |response| if let Response::Page(page) = response { Some(page) } else { None };
        self.ask_all(request, accept).await.map(Page::join).ok_or(Failure::NoMaster)
    }
}
