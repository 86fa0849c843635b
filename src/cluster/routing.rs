//! The state of a client's batch on its way through the masters. No I/O.

use bytes::Bytes;
use tokio::time::Instant;

use super::map::ClusterMap;
use super::tickets::{Issue, TicketBook};
use crate::store::{Command, Failure, Op, Outcome};
use crate::transport::{CallError, MasterId, Reply, Response};

/// Reused from batch to batch.
#[derive(Default)]
pub struct Routing {
    outcomes: Vec<Option<(Outcome, Bytes)>>,
    /// The first command whose outcome has not been handed out.
    next: usize,
    /// The bytes of the values that wait for their turn, and the most that there may be.
    held_len: usize,
    room: usize,
    /// By command: the length of a value that its master had no room for.
    wanted: Vec<usize>,
    /// The last outcome that was handed out keeps a guarded command from running.
    halted: bool,
    /// By command: the ticket of a write that may have run, and keeps it until it has an outcome.
    doubts: Vec<u64>,
    /// The incarnation that issued those tickets, and what keeps its floor below them.
    router: MasterId,
    issues: Vec<Issue>,
}

/// The commands of one round that go to one master.
pub struct Group {
    pub master: MasterId,
    /// Their numbers in the batch.
    pub numbers: Vec<usize>,
    /// One for each, or empty if none needs any.
    pub tickets: Vec<u64>,
    /// The most bytes of values in the answer.
    pub room: usize,
    issue: Option<Issue>,
}

/// A meta get may claim its item.
fn may_write(command: &Command) -> bool {
    command.op.is_write() || matches!(command.op, Op::Meta(_))
}

impl Routing {
    pub fn reset(&mut self, commands: usize, halted: bool) {
        self.outcomes.clear();
        self.outcomes.resize(commands, None);
        self.wanted.clear();
        self.doubts.clear();
        self.issues.clear();
        (self.next, self.held_len, self.halted) = (0, 0, halted);
    }

    /// The outcome and value of the next command, if they are known.
    pub fn pop(&mut self) -> Option<(Outcome, Bytes)> {
        let (outcome, value) = self.outcomes.get_mut(self.next)?.take()?;
        self.held_len -= value.len();
        (self.next, self.halted) = (self.next + 1, outcome.halts());
        Some((outcome, value))
    }

    /// The length of the value that `pop` would give.
    pub fn next_value_len(&self) -> usize {
        self.outcomes[self.next].as_ref().map_or(0, |(_, value)| value.len())
    }

    /// Limits the bytes of the values that wait for their turn.
    pub fn set_room(&mut self, bytes: usize) {
        self.room = bytes;
    }

    pub fn holds_values(&self) -> bool {
        self.held_len > 0
    }

    /// Whether some master has had to leave out a value of this batch.
    pub fn was_short_of_room(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// The room with which the next command could be answered, if that is more than there is.
    pub fn missing_room(&self) -> Option<usize> {
        let needed = self.held_len + self.wanted_by_next();
        (self.wanted_by_next() > 0 && needed > self.room && !self.has_next()).then_some(needed)
    }

    pub(super) fn wanted_by_next(&self) -> usize {
        self.wanted_by(self.next)
    }

    fn wanted_by(&self, number: usize) -> usize {
        self.wanted.get(number).copied().unwrap_or(0)
    }

    /// Whether the next command has its outcome.
    pub fn has_next(&self) -> bool {
        self.outcomes[self.next].is_some()
    }

    /// Skips the next command if its guard says so.
    pub(super) fn check_guard(&mut self, commands: &[Command]) {
        if commands[self.next].guarded && self.halted {
            self.settle(self.next, Outcome::Skipped);
        }
    }

    fn open(&self) -> impl Iterator<Item = usize> {
        (self.next..self.outcomes.len()).filter(|&number| self.outcomes[number].is_none())
    }

    fn doubt(&self, number: usize) -> Option<u64> {
        self.doubts.get(number).copied().filter(|&ticket| ticket != 0)
    }

    /// The next round. Writes that leave this node, or once have, get tickets from `book`.
    pub(super) fn plan(
        &mut self,
        map: &ClusterMap,
        commands: &[Command],
        (router, book): (MasterId, &TicketBook),
        expiry: Instant,
    ) -> Vec<Group> {
        // No master takes the tickets of a deposed incarnation.
        if std::mem::replace(&mut self.router, router) != router && !self.issues.is_empty() {
            self.give_up();
        }
        let mut groups = self.groups(map, commands);
        self.share_room(&mut groups);
        for group in &mut groups {
            let needs = |&number: &usize| may_write(&commands[number]);
            let is_needed = if group.master == router {
                group.numbers.iter().any(|&number| self.doubt(number).is_some())
            } else {
                group.numbers.iter().any(needs)
            };
            if is_needed {
                let first = group.issue.insert(book.issue(group.numbers.len(), expiry)).first;
                let ticket = |(number, new): (&usize, u64)| {
                    self.doubt(*number).unwrap_or(if needs(number) { new } else { 0 })
                };
                group.tickets = group.numbers.iter().zip(first..).map(ticket).collect();
            }
        }
        groups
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
            let Some(master) = server(number) else { continue };
            last = Some((number, Some(master)));
            match groups.iter_mut().find(|group| group.master == master) {
                Some(group) => group.numbers.push(number),
                None => {
                    let mut numbers = Vec::with_capacity(commands.len() - number);
                    numbers.push(number);
                    groups.push(Group {
                        master,
                        numbers,
                        tickets: Vec::new(),
                        room: 0,
                        issue: None,
                    });
                }
            }
        }
        groups
    }

    /// Gives the groups even shares of the free room, except that the next command gets what it is known
    /// to need. A group that could answer nothing with its share is left for a later round.
    fn share_room(&self, groups: &mut Vec<Group>) {
        let free = self.room.saturating_sub(self.held_len);
        let share = free.saturating_sub(self.wanted_by_next()) / groups.len().max(1);
        groups.retain_mut(|group| {
            let wanted = self.wanted_by(group.numbers[0]);
            group.room = if group.numbers[0] == self.next { share + wanted } else { share };
            wanted <= group.room
        });
    }

    /// For a command that got no answer from its master.
    fn settle(&mut self, number: usize, outcome: Outcome) {
        let outcome =
            self.doubt(number).map_or(outcome, |_| Outcome::Failed(Failure::OutcomeUnknown));
        self.outcomes[number] = Some((outcome, Bytes::new()));
    }

    /// Fails all that has no outcome yet.
    pub(super) fn give_up(&mut self) {
        let open: Vec<_> = self.open().collect();
        open.into_iter().for_each(|number| self.settle(number, Outcome::Failed(Failure::NoMaster)));
        self.issues.clear();
    }

    pub(super) fn record(
        &mut self,
        group: Group,
        commands: &[Command],
        reply: Result<Reply, CallError>,
    ) {
        match reply {
            Ok((Response::Outcomes { outcomes, wanted_room }, values))
                if outcomes.iter().all(|(_, span)| span.end() <= values.len()) =>
            {
                if let Some((&number, len)) = group.numbers.get(outcomes.len()).zip(wanted_room) {
                    self.wanted.resize(self.outcomes.len(), 0);
                    self.wanted[number] = len as usize;
                }
                for (&number, (outcome, span)) in group.numbers.iter().zip(outcomes) {
                    self.held_len += span.len as usize;
                    self.outcomes[number] =
                        Some((outcome, values.slice(span.start as usize..span.end())));
                }
            }
            Ok((Response::Refused(_), _)) | Err(CallError::NotSent) => {}
            // This is of the first command. The others may be for slots that are well.
            Ok((Response::Failed(Failure::OutOfMemory), _)) => {
                self.settle(group.numbers[0], Outcome::Failed(Failure::OutOfMemory))
            }
            Ok((Response::Failed(failure), _)) if failure != Failure::OutcomeUnknown => {
                group
                    .numbers
                    .iter()
                    .for_each(|&number| self.settle(number, Outcome::Failed(failure)));
            }
            // The writes are sent again under the same tickets.
            _ if group.issue.is_some() => {
                self.doubts.resize(self.outcomes.len(), 0);
                group
                    .numbers
                    .iter()
                    .zip(group.tickets)
                    .for_each(|(&number, ticket)| self.doubts[number] = ticket);
                self.issues.extend(group.issue);
            }
            // This node's own master was deposed. Its writes left no record, so they cannot run
            // again. Nor can a read that could then see one.
            _ => {
                let mut written = rustc_hash::FxHashSet::default();
                for &number in group.numbers.iter().rev() {
                    let command = &commands[number];
                    if command.op.is_write() || written.contains(&command.hash) {
                        written.insert(command.hash);
                        self.settle(number, Outcome::Failed(Failure::OutcomeUnknown));
                    }
                }
            }
        }
        if !self.issues.is_empty() && self.open().all(|number| self.doubt(number).is_none()) {
            self.issues.clear();
        }
    }
}
