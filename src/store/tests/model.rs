//! Random commands against a plain map, with both cleaners at work and readers alongside.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::home::Home;
use super::{Rig, SEED, eventually, flush_of, seeded};
use crate::cleaner::CleanerThreads;
use crate::index::{Slot, SlotSet};
use crate::store::{Expiry, Mode, Op, Outcome, Step};

const KEYS: u32 = 2500;
const COUNTERS: u32 = 50;
/// Keys that are overwritten but never deleted, flushed or expired. Readers must always find them.
const STEADY: u32 = 200;

#[derive(Clone)]
struct Item {
    value: Vec<u8>,
    flags: u32,
    expires: u32,
    /// Once it has been seen.
    token: Option<u64>,
}

#[derive(Default)]
struct Model {
    items: HashMap<String, Item>,
    flush_at: Option<u32>,
    tokens: HashSet<(String, u64)>,
    now: u32,
}

fn is_flushable(slot: Slot) -> bool {
    slot.0 < 2048
}

fn steady_keys() -> Vec<String> {
    let keys = (0..).map(|n| format!("steady{n}"));
    keys.filter(|key| !is_flushable(SEED.hash(key.as_bytes()).slot()))
        .take(STEADY as usize)
        .collect()
}

/// A value that shows whose it is, and whether it is whole.
fn steady_value(key: &str, generation: u32) -> Vec<u8> {
    format!("{key}:{generation:010};").repeat(1 + generation as usize % 20).into_bytes()
}

impl Model {
    fn advance(&mut self, now: u32) {
        self.now = now;
        if self.flush_at.take_if(|at| *at <= now).is_some() {
            self.items.retain(|key, _| !is_flushable(SEED.hash(key.as_bytes()).slot()));
        }
    }

    fn live(&mut self, key: &str) -> Option<Item> {
        self.items.get(key).filter(|item| item.expires == 0 || item.expires > self.now).cloned()
    }

    /// What the command should answer; for a hit, without the token.
    fn apply(&mut self, op: Op, key: &str, value: &[u8]) -> (Outcome, Vec<u8>) {
        let deadline =
            |expiry| if let Expiry::In(seconds) = expiry { self.now + seconds } else { 0 };
        let fresh = |value: Vec<u8>, flags, expires| Item { value, flags, expires, token: None };
        let hit =
            |item: &Item| (Outcome::Value { flags: item.flags, token: 0 }, item.value.clone());
        let plain = |outcome| (outcome, Vec::new());
        let old = self
            .items
            .get(key)
            .filter(|item| item.expires == 0 || item.expires > self.now)
            .cloned();
        let (answer, new) = match (op.clone(), old) {
            (Op::Store { mode, flags, expiry }, old) => match (mode, old) {
                (Mode::Add, Some(_)) | (Mode::Replace | Mode::Append | Mode::Prepend, None) => {
                    return plain(Outcome::NotStored);
                }
                (Mode::Cas(_), None) => return plain(Outcome::NotFound),
                (Mode::Cas(token), Some(old)) if old.token != Some(token) => {
                    return plain(Outcome::Exists);
                }
                (Mode::Append, Some(old)) => (
                    plain(Outcome::Stored),
                    fresh([&old.value, value].concat(), old.flags, old.expires),
                ),
                (Mode::Prepend, Some(old)) => (
                    plain(Outcome::Stored),
                    fresh([value, &old.value].concat(), old.flags, old.expires),
                ),
                _ => (plain(Outcome::Stored), fresh(value.to_vec(), flags, deadline(expiry))),
            },
            (_, None) => return plain(Outcome::NotFound),
            (Op::Get, Some(old)) => return hit(&old),
            (Op::Meta(_) | Op::Collection(_), _) => unreachable!(),
            (Op::Delete, Some(_)) => {
                self.items.remove(key);
                return plain(Outcome::Deleted);
            }
            (Op::Touch(expiry), Some(old)) => {
                (plain(Outcome::Touched), Item { expires: deadline(expiry), ..old })
            }
            (Op::GetAndTouch(expiry), Some(old)) => {
                (hit(&old), Item { expires: deadline(expiry), ..old })
            }
            (Op::Count(Step::Up(by)) | Op::Count(Step::Down(by)), Some(old)) => {
                let Ok(number) = String::from_utf8_lossy(&old.value).parse::<u64>() else {
                    return plain(Outcome::NotNumeric);
                };
                let number = if op == Op::Count(Step::Up(by)) {
                    number.wrapping_add(by)
                } else {
                    number.saturating_sub(by)
                };
                (
                    plain(Outcome::Number(number)),
                    fresh(number.to_string().into_bytes(), old.flags, old.expires),
                )
            }
        };
        self.items.insert(key.into(), new);
        answer
    }

    /// Runs a command on both, and compares.
    fn check(&mut self, rig: &Rig, op: Op, key: &str, value: &[u8]) {
        let (expected, mut answer) =
            (self.apply(op.clone(), key, value), rig.run(op.clone(), key, value));
        if let (Outcome::Value { token, .. }, Some(item)) =
            (&mut answer.outcome, self.items.get_mut(key))
        {
            let token = std::mem::take(token);
            assert!(
                item.token.is_some() || self.tokens.insert((key.into(), token)),
                "{key} got a token twice"
            );
            assert_eq!(*item.token.get_or_insert(token), token, "{key} changed its token");
        }
        assert_eq!((answer.outcome, answer.value), expected, "{op:?} on {key}");
    }

    fn check_all(&mut self, rig: &Rig) {
        let keys = (0..KEYS).map(|n| format!("key{n}")).chain(steady_keys());
        keys.for_each(|key| self.check(rig, Op::Get, &key, b""));
    }

    fn step(&mut self, rig: &Rig, random: &mut fastrand::Rng) {
        let number = random.u32(..KEYS);
        let key = format!("key{number}");
        let value = match random.u8(..100) {
            _ if number < COUNTERS => random.u16(..).to_string().into_bytes(),
            0 => vec![random.alphabetic() as u8; random.usize(..4000)],
            _ => vec![random.alphabetic() as u8; random.usize(..400)],
        };
        let expiry = if random.u8(..8) == 0 { Expiry::In(random.u32(..20)) } else { Expiry::Never };
        let flags = random.u32(..3);
        let store = |mode| Op::Store { mode, flags, expiry };
        let op = match random.u8(..32) {
            0..15 => store(Mode::Set),
            15..18 => Op::Delete,
            18..22 => Op::Get,
            22 => store(Mode::Add),
            23 => store(Mode::Replace),
            24 => store(Mode::Append),
            25 => store(Mode::Prepend),
            26 | 27 => {
                store(Mode::Cas(self.live(&key).and_then(|item| item.token).unwrap_or(u64::MAX)))
            }
            28 => Op::Touch(expiry),
            29 => Op::GetAndTouch(expiry),
            30 => Op::Count(Step::Up(random.u64(..))),
            _ => Op::Count(Step::Down(random.u64(..1000))),
        };
        self.check(rig, op, &key, &value);
    }
}

fn read_steady_keys(rig: &Rig, stop: &AtomicBool) {
    let mut seen: Vec<_> = steady_keys().into_iter().map(|key| (key, 0)).collect();
    while !stop.load(Relaxed) {
        for (key, last) in &mut seen {
            let value = rig.get(&key).unwrap_or_else(|| panic!("{key} is missing"));
            let generation: u32 =
                String::from_utf8_lossy(&value[key.len() + 1..][..10]).parse().unwrap();
            assert!(
                generation >= *last && value == steady_value(key, generation),
                "{key} is stale or torn"
            );
            *last = generation;
        }
        std::thread::sleep(Duration::from_micros(100));
    }
}

/// Ends the helper threads also when the test fails.
pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Pumps a home, with pauses, so that swaps are caught at every stage.
pub fn keep_pumping(rig: &Rig, home: &Mutex<Home>, stop: &AtomicBool) {
    while rig.store.log.has_home() && !stop.load(Relaxed) {
        home.lock().pump(&rig.store.log);
        std::thread::sleep(Duration::from_micros(100));
    }
}

fn run_model(durable: bool) {
    let (mut random, rig) = (seeded(), Rig::new(1024, durable));
    let (home, stop, steady) = (Mutex::new(Home::default()), AtomicBool::new(false), steady_keys());
    let mut model = Model { now: rig.store.log.now(), ..Model::default() };
    let _cleaners = CleanerThreads::start(rig.store.clone(), 3).unwrap();
    let set = super::set_op(Expiry::Never);
    steady.iter().for_each(|key| model.check(&rig, set.clone(), key, &steady_value(key, 0)));
    let flushable: SlotSet = Slot::all().filter(|&slot| is_flushable(slot)).collect();

    std::thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        scope.spawn(|| keep_pumping(&rig, &home, &stop));
        scope.spawn(|| read_steady_keys(&rig, &stop));
        scope.spawn(|| read_steady_keys(&rig, &stop));
        for step in 1..=200_000 {
            model.step(&rig, &mut random);
            if step % 8 == 0 {
                let key = random.choice(&steady).unwrap();
                model.check(&rig, set.clone(), key, &steady_value(key, step));
            }
            if random.u32(..1000) == 0 {
                rig.clock.advance(Duration::from_secs(1));
            }
            if random.u32(..20_000) == 0 {
                model.advance(rig.store.log.now());
                let delay = random.u32(..3) * 3;
                eventually(|| {
                    rig.store.flush(&flush_of(step.into(), Expiry::In(delay)), &flushable)
                });
                model.flush_at = Some(model.now + delay);
            }
            model.advance(rig.store.log.now());
            if durable && step % 5000 == 0 {
                let mut home = home.lock();
                home.pump(&rig.store.log);
                let (successor, successors_home) = home.recover(&rig, &mut random);
                drop(home);
                model.check_all(&successor);
                // What replay superseded must not come back at the next crash either.
                model.check_all(&successors_home.recover(&rig, &mut random).0);
            }
        }
        model.check_all(&rig);
    });
    let stats = &rig.store.cleaner.stats;
    let passes = [&stats.compactions, &stats.combined_cleanings].map(|count| count.load(Relaxed));
    assert!(passes.iter().all(|&count| count > 20), "both cleaners ran: {passes:?}");
}

#[test]
fn a_store_without_a_home_behaves_like_a_map() {
    run_model(false);
}

#[test]
fn a_durable_store_behaves_like_a_map_and_replays_to_it_in_any_order() {
    run_model(true);
}
