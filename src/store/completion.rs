//! Completion records, by which a forwarded write takes effect once however often it is sent.
//!
//! A router numbers its writes. Each one's outcome is logged in one chain with its effect, and lives
//! until the router's *floor* passes the number: the router will then never ask for it again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rkyv::rancor;
use rkyv::util::AlignedVec;

use super::session::{Answer, Session};
use super::{Command, Failure, Op, Outcome, Scratch, Store};
use crate::index::SlotSet;
use crate::log::{Address, Busy, Draft, Entries, Entry, FIXED_LEN, Kind, Version};

const KEY_LEN: usize = 16;
const OUTCOME_LEN: usize = size_of::<rkyv::Archived<Outcome>>();
/// The longest value that is kept with an outcome.
const MAX_KEPT_LEN: usize = 64 << 10;

/// Names one write, the same each time that it is sent.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub router: u64,
    pub number: u64,
}

impl Ticket {
    pub fn of(record: Entry<'_>) -> Self {
        let router = u64::from_le_bytes(*record.key().last_chunk().expect("it was checked"));
        Self { router, number: record.header.version.0 }
    }
}

/// The tickets of a batch.
#[derive(Clone, Copy, Default)]
pub struct Tickets<'a> {
    pub router: u64,
    /// By command; 0 or missing for none.
    pub numbers: &'a [u64],
}

impl Tickets<'_> {
    #[inline]
    pub fn get(&self, command: usize) -> Option<Ticket> {
        let number = *self.numbers.get(command).filter(|&&number| number != 0)?;
        Some(Ticket { router: self.router, number })
    }
}

struct Record {
    number: u64,
    at: Address,
    len: usize,
}

#[derive(Default)]
struct Router {
    floor: u64,
    /// By rising number.
    records: VecDeque<Record>,
}

impl Router {
    fn search(&self, number: u64) -> Result<usize, usize> {
        if self.records.back().is_none_or(|last| last.number < number) {
            return Err(self.records.len());
        }
        self.records.binary_search_by_key(&number, |record| record.number)
    }
}

enum Found {
    New,
    Done(Address),
    /// Its router has moved on, so this is a straggler.
    Forgotten,
}

#[derive(Default)]
pub(super) struct Completions {
    routers: Mutex<BTreeMap<u64, Router>>,
    bytes: AtomicUsize,
}

impl Completions {
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    fn find(&self, ticket: Ticket) -> Found {
        match self.routers.lock().get(&ticket.router) {
            Some(router) if ticket.number < router.floor => Found::Forgotten,
            Some(router) => router
                .search(ticket.number)
                .map_or(Found::New, |i| Found::Done(router.records[i].at)),
            None => Found::New,
        }
    }

    pub fn relocate(&self, ticket: Ticket, at: Address, copy: impl FnOnce() -> Address) {
        if let Some(router) = self.routers.lock().get_mut(&ticket.router)
            && let Ok(i) = router.search(ticket.number)
            && router.records[i].at == at
        {
            router.records[i].at = copy();
        }
    }
}

impl Store {
    /// The caller holds the head, and has found the ticket new.
    fn keep_completion(&self, ticket: Ticket, at: Address, len: usize) {
        let mut routers = self.completions.routers.lock();
        let router = routers.entry(ticket.router).or_default();
        let place = router.search(ticket.number).expect_err("the ticket is new");
        router.records.insert(place, Record { number: ticket.number, at, len });
        self.log.account(len, None);
        self.completions.bytes.fetch_add(len, Relaxed);
    }

    /// Lets go of a router's records below `floor`, and refuses those numbers from now on.
    pub fn raise_floor(&self, router: u64, floor: u64) {
        let mut routers = self.completions.routers.lock();
        let router = routers.entry(router).or_default();
        router.floor = router.floor.max(floor);
        while let Some(record) = router.records.pop_front_if(|record| record.number < router.floor)
        {
            self.completions.bytes.fetch_sub(record.len, Relaxed);
            self.log.account(0, Some((record.at, record.len)));
        }
        router
            .records
            .shrink_to(2 * router.records.len() + if floor == u64::MAX { 0 } else { 4096 });
    }

    /// Each router that has been heard of, with its floor.
    pub fn floors(&self) -> Vec<(u64, u64)> {
        self.completions.routers.lock().iter().map(|(&id, router)| (id, router.floor)).collect()
    }

    pub fn completion_bytes(&self) -> usize {
        self.completions.bytes()
    }

    /// Copies the records of `slots`.
    pub fn copy_completions(&self, slots: &SlotSet, out: &mut Vec<u8>) {
        let (arena, mut scratch) = (self.log.arena(), Vec::new());
        // The lock keeps the cleaner from moving them.
        for router in self.completions.routers.lock().values() {
            for &Record { at, len, .. } in &router.records {
                let key = arena.header(at, &mut scratch).key_range();
                let hash =
                    self.index.seed().hash_of(Kind::Completion, arena.view(at, key, &mut scratch));
                if slots.contains(hash.slot()) {
                    arena.copy_to(at, 0..len, out);
                }
            }
        }
    }

    /// Logs the records of a predecessor, among other entries, that are still needed.
    pub fn adopt_completions(&self, entries: &[u8]) -> Result<(), Busy> {
        let mut appender = self.log.appender();
        for record in Entries::new(entries).filter(|entry| entry.header.kind == Kind::Completion) {
            let ticket = Ticket::of(record);
            if let Found::New = self.completions.find(ticket) {
                appender.reserve(record.bytes.len())?;
                let draft = Draft::new(
                    Kind::Completion,
                    record.header.version,
                    record.key(),
                    record.value(),
                );
                self.keep_completion(ticket, appender.append(&draft), draft.header.len());
            }
        }
        Ok(())
    }
}

impl Session<'_> {
    /// The outcome of a write that is not to run again. Its value is left in `scratch.answer`.
    pub(super) fn recall(&mut self, ticket: Ticket, scratch: &mut Scratch) -> Option<Outcome> {
        let at = match self.store.completions.find(ticket) {
            Found::New => return None,
            Found::Forgotten => return Some(Outcome::Failed(Failure::OutcomeUnknown)),
            Found::Done(at) => at,
        };
        let arena = self.store.log.arena();
        let header = arena.header(at, &mut scratch.entry);
        self.depend_on(arena.end_position(at, header.len()));
        let (outcome, value) = decode(arena.view(at, header.value_range(), &mut scratch.entry));
        scratch.answer.extend_from_slice(value);
        Some(outcome)
    }

    /// Runs a write unless it has run before. The head is held.
    pub(super) fn run_once(
        &mut self,
        command: &Command,
        data: &[u8],
        ticket: Ticket,
        scratch: &mut Scratch,
    ) -> Result<Answer, Busy> {
        if let Some(outcome) = self.recall(ticket, scratch) {
            return Ok((outcome, None));
        }
        let store = self.store;
        let max_kept_len = match command.op {
            Op::GetAndTouch(_) | Op::Meta(_) | Op::Collection(_) => {
                MAX_KEPT_LEN.min(store.log.geometry().segment_len / 16)
            }
            _ => 0,
        };
        self.appender().trailer_len = FIXED_LEN + KEY_LEN + OUTCOME_LEN + max_kept_len;
        let answer = self.run_locked(command, data, scratch);
        self.appender().trailer_len = 0;
        let (outcome, item) = answer?;

        // Even a write that changed nothing is recorded, or a straggler could run it later.
        let value = item.map_or(&scratch.answer[..], |found| {
            store.value(&found, &scratch.fetched, &mut scratch.entry)
        });
        scratch.value.clear();
        if value.len() <= max_kept_len {
            encode(outcome, value, &mut scratch.value);
        } else {
            encode(Outcome::Failed(Failure::AnswerLost), &[], &mut scratch.value);
        }
        let key = [command.hash.0.to_le_bytes(), ticket.router.to_le_bytes()];
        let draft = Draft::new(
            Kind::Completion,
            Version(ticket.number),
            key.as_flattened(),
            &scratch.value,
        );
        let appender = self.appender();
        // If anything has been logged, this room was reserved with it.
        appender.reserve(draft.header.len())?;
        store.keep_completion(ticket, appender.append(&draft), draft.header.len());
        self.depends_on = self.appender().position();
        Ok((outcome, item))
    }
}

/// As on the wire. A record is only ever read for a live router, which has this wire version.
fn encode(outcome: Outcome, value: &[u8], out: &mut Vec<u8>) {
    if outcome != Outcome::Stored {
        out.extend_from_slice(
            &rkyv::to_bytes::<rancor::Error>(&outcome).expect("it is plain data"),
        );
        out.extend_from_slice(value);
    }
}

fn decode(bytes: &[u8]) -> (Outcome, &[u8]) {
    let Some((outcome, value)) = bytes.split_at_checked(OUTCOME_LEN) else {
        return (Outcome::Stored, &[]);
    };
    let mut aligned = AlignedVec::<16>::new();
    aligned.extend_from_slice(outcome);
    let outcome = rkyv::from_bytes::<_, rancor::Error>(&aligned);
    (outcome.unwrap_or(Outcome::Failed(Failure::AnswerLost)), value)
}
