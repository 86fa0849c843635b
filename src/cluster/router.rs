//! Takes a client's batch to the masters of its keys, and gives the outcomes back in order.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use rustc_hash::FxHashSet;
use tokio::time::Instant;

use super::Cluster;
use super::map::ClusterMap;
use super::master::{Master, left};
use crate::index::SlotSet;
use crate::store::walk::{Page, Query, Subject};
use crate::store::{Command, Expiry, Failure, Flush, Outcome, Span};
use crate::transport::{CallError, Lane, MasterId, Reply, Request, Response};

/// With this many bytes of values waiting for their turn, only the one master that is next is asked.
const MAX_HELD_LEN: usize = 2 << 20;
/// The pause before a master that did nothing is asked again, unless the map changes first.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// Time for a master's own verdict to arrive after the deadline.
const ANSWER_MARGIN: Duration = Duration::from_millis(100);

/// The state of one batch. Reused from batch to batch.
#[derive(Default)]
pub struct Routing {
    outcomes: Vec<Option<(Outcome, Bytes)>>,
    /// The first command whose outcome has not been handed out.
    next: usize,
    held_len: usize,
    /// The last outcome that was handed out keeps a guarded command from running.
    halted: bool,
}

/// The commands of one round that go to one master, by their numbers in the batch.
struct Group {
    master: MasterId,
    numbers: Vec<usize>,
}

impl Routing {
    pub fn reset(&mut self, commands: usize, halted: bool) {
        self.outcomes.clear();
        self.outcomes.resize(commands, None);
        (self.next, self.held_len, self.halted) = (0, 0, halted);
    }

    /// The outcome and value of the next command, if they are known.
    pub fn pop(&mut self) -> Option<(Outcome, Bytes)> {
        let (outcome, value) = self.outcomes.get_mut(self.next)?.take()?;
        self.held_len -= value.len();
        (self.next, self.halted) = (self.next + 1, outcome.halts());
        Some((outcome, value))
    }

    fn open(&self) -> impl Iterator<Item = usize> {
        (self.next..self.outcomes.len()).filter(|&number| self.outcomes[number].is_none())
    }

    /// Commands on one key share a group, and so keep their order.
    fn groups(&self, map: &ClusterMap, commands: &[Command]) -> Vec<Group> {
        let server = |number: usize| map.server(commands[number].hash.slot());
        let mut groups = Vec::<Group>::new();
        let mut last = None;
        for number in self.open() {
            // A guard is checked here once the outcome before it is known, or else by their one master.
            let follows = last == Some((number.wrapping_sub(1), server(number)));
            if commands[number].guarded && number > self.next && !follows {
                break;
            }
            let wanted = |&master: &MasterId| {
                self.held_len < MAX_HELD_LEN || Some(master) == server(self.next)
            };
            let Some(master) = server(number).filter(wanted) else { continue };
            last = Some((number, Some(master)));
            match groups.iter_mut().find(|group| group.master == master) {
                Some(group) => group.numbers.push(number),
                None => {
                    let mut numbers = Vec::with_capacity(commands.len() - number);
                    numbers.push(number);
                    groups.push(Group { master, numbers });
                }
            }
        }
        groups
    }

    fn fail(&mut self, number: usize, failure: Failure) {
        self.outcomes[number] = Some((Outcome::Failed(failure), Bytes::new()));
    }

    fn record(&mut self, group: &Group, commands: &[Command], reply: Result<Reply, CallError>) {
        match reply {
            Ok((Response::Outcomes(outcomes), values))
                if outcomes.iter().all(|(_, span)| span.end() <= values.len()) =>
            {
                for (&number, (outcome, span)) in group.numbers.iter().zip(outcomes) {
                    self.held_len += span.len as usize;
                    self.outcomes[number] =
                        Some((outcome, values.slice(span.start as usize..span.end())));
                }
            }
            Ok((Response::Refused(_), _)) | Err(CallError::NotSent) => {}
            Ok((Response::Failed(failure), _)) if failure != Failure::OutcomeUnknown => {
                group.numbers.iter().for_each(|&number| self.fail(number, failure));
            }
            // A write that may have run is never sent again. Nor is a read that could then see it.
            _ => {
                let mut written = FxHashSet::default();
                for &number in group.numbers.iter().rev() {
                    let command = &commands[number];
                    if command.op.is_write() || written.contains(&command.hash) {
                        written.insert(command.hash);
                        self.fail(number, Failure::OutcomeUnknown);
                    }
                }
            }
        }
    }
}

impl Cluster {
    /// Returns once the next command of `routing` has an outcome. The commands must be hashed.
    pub async fn route(&self, routing: &mut Routing, commands: &[Command], data: &[u8]) {
        if commands[routing.next].guarded && routing.halted {
            return routing.outcomes[routing.next] = Some((Outcome::Skipped, Bytes::new()));
        }
        let deadline = Instant::now() + self.config.patience;
        loop {
            let (map, master) = (self.directory.map(), self.master());
            let groups = routing.groups(&map, commands);
            let calls =
                groups.iter().map(|group| self.ask(&map, &master, group, commands, data, deadline));
            for (group, reply) in groups.iter().zip(join_all(calls).await) {
                routing.record(group, commands, reply);
            }
            if routing.outcomes[routing.next].is_some() {
                return;
            }
            if !self.pause(&map, deadline).await {
                let open: Vec<_> = routing.open().collect();
                return open.into_iter().for_each(|number| routing.fail(number, Failure::NoMaster));
            }
        }
    }

    async fn ask(
        &self,
        map: &ClusterMap,
        master: &Master,
        group: &Group,
        commands: &[Command],
        data: &[u8],
        deadline: Instant,
    ) -> Result<Reply, CallError> {
        let mut commands: Vec<_> =
            group.numbers.iter().map(|&number| commands[number].clone()).collect();
        if group.master == master.id {
            return Ok(master.serve(map, &commands, data, deadline).await);
        }
        let mut payload = Vec::with_capacity(
            commands.iter().map(|command| (command.key.len + command.value.len) as usize).sum(),
        );
        for Command { key, value, .. } in &mut commands {
            *key = Span::push(&mut payload, key.of(data));
            *value = Span::push(&mut payload, value.of(data));
        }
        self.forward(map, group.master, deadline, payload.into(), |patience_ms| Request::Forward {
            commands,
            patience_ms,
        })
        .await
    }

    async fn forward(
        &self,
        map: &ClusterMap,
        to: MasterId,
        deadline: Instant,
        payload: Bytes,
        request: impl FnOnce(u32) -> Request,
    ) -> Result<Reply, CallError> {
        let (peer, patience) = (map.member(to).ok_or(CallError::NotSent)?.peer(), left(deadline));
        self.transport
            .call(
                peer,
                Lane::Forward,
                request(patience.as_millis() as u32),
                payload,
                patience + ANSWER_MARGIN,
            )
            .await
    }

    /// Waits a moment, or until there is a later map than `used`. False once the deadline has passed.
    async fn pause(&self, used: &ClusterMap, deadline: Instant) -> bool {
        let mut changes = self.directory.subscribe();
        let newer = changes.wait_for(|revision| !std::ptr::eq(&*revision.map, used));
        let _ = tokio::time::timeout(RETRY_PAUSE, newer).await;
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
            let map = self.directory.map();
            let share = |master| {
                missing.iter().filter(|&slot| map.server(slot) == Some(master)).collect::<SlotSet>()
            };
            let shares = map
                .alive()
                .map(|member| (member.id, share(member.id)))
                .filter(|(_, slots)| !slots.is_empty());
            let (map, request, accept) = (&map, &request, &accept);
            let calls = shares.map(|(master, slots)| async move {
                let request = |patience_ms| request(slots.clone(), patience_ms);
                let (response, _) =
                    self.forward(map, master, deadline, Bytes::new(), request).await.ok()?;
                Some((accept(response)?, slots))
            });
            for (answer, slots) in join_all(calls).await.into_iter().flatten() {
                missing = missing.iter().filter(|&slot| !slots.contains(slot)).collect();
                answers.push(answer);
            }
            if missing.is_empty() {
                return Some(answers);
            }
            if !self.pause(map, deadline).await {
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
