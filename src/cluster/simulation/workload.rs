//! Random requests to random nodes, and their history.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use super::model::{Action, Call, padding};
use super::sleep;
use super::world::World;

const COUNTERS: u64 = 40;
const LISTS: u64 = 12;

pub struct Workload<'a> {
    pub world: &'a World,
    /// Keys with long values, which keep the cleaners busy.
    pub ballast: u64,
    pub history: RefCell<Vec<Call>>,
    pub stopped: Cell<bool>,
    /// Orders the starts and ends of calls, and makes values unique.
    serial: Cell<i64>,
    /// The latest that was read of each key.
    tokens: RefCell<BTreeMap<String, u64>>,
}

fn request(key: &str, action: Action, random: &mut fastrand::Rng) -> String {
    let mut store = |verb: &str, value: u64, token: String| {
        let value = if key.starts_with('b') {
            format!("{value}:{}", padding(value, random.usize(200..5000)))
        } else {
            value.to_string()
        };
        format!("{verb} {key} 0 0 {}{token}\r\n{value}", value.len())
    };
    match action {
        Action::Gets => format!("gets {key}"),
        Action::Set(value) => store("set", value, String::new()),
        Action::Add(value) => store("add", value, String::new()),
        Action::Cas(token, value) => store("cas", value, format!(" {token}")),
        Action::Incr => format!("incr {key} 1"),
        Action::Delete => format!("delete {key}"),
        Action::Flush => "flush_all".into(),
        Action::Push(value) => {
            format!("lop insert {key} -1 {} create 0 0 50000\r\n{value}", value.to_string().len())
        }
        Action::Pop => format!("lop get {key} 0 drop"),
        Action::List => format!("lop get {key} 0..-1"),
    }
}

impl<'a> Workload<'a> {
    pub fn new(world: &'a World, ballast: u64) -> Self {
        let (history, stopped, serial, tokens) = Default::default();
        Self { world, ballast, history, stopped, serial, tokens }
    }

    fn tick(&self) -> i64 {
        self.serial.set(self.serial.get() + 1);
        self.serial.get()
    }

    /// Also shows the simulated time, in microseconds, to whoever reads a history.
    fn now(&self) -> i64 {
        self.serial.set(self.serial.get().max(self.world.start.elapsed().as_micros() as i64));
        self.tick()
    }

    fn keys(&self) -> impl Iterator<Item = String> {
        let named = |prefix: &'static str, count| (0..count).map(move |n| format!("{prefix}{n}"));
        named("c", COUNTERS).chain(named("l", LISTS)).chain(named("b", self.ballast))
    }

    fn small_call(&self, random: &mut fastrand::Rng) -> (String, Action) {
        let value = 1000 * self.tick() as u64;
        if random.u8(..4) == 0 {
            let action =
                [Action::Push(value), Action::Push(value), Action::Pop, Action::Pop, Action::List]
                    [random.usize(..5)];
            return (format!("l{}", random.u64(..LISTS)), action);
        }
        let key = format!("c{}", random.u64(..COUNTERS));
        let action = match random.u8(..12) {
            0..4 => Action::Gets,
            4..8 => Action::Incr,
            8 => Action::Set(value),
            9 => Action::Add(value),
            10 => Action::Cas(self.tokens.borrow().get(&key).copied().unwrap_or(u64::MAX), value),
            _ => Action::Delete,
        };
        (key, action)
    }

    /// Says whether all were answered without an error.
    async fn perform(
        &self,
        node: usize,
        calls: Vec<(String, Action)>,
        random: &mut fastrand::Rng,
    ) -> bool {
        let requests: Vec<_> =
            calls.iter().map(|(key, action)| request(key, *action, random)).collect();
        let (start, replies) = (self.now(), self.world.send(node, &requests).await);
        let (end, mut clean) = (self.now(), true);
        for (number, (key, action)) in calls.into_iter().enumerate() {
            let reply = replies.as_ref().map(|replies| replies[number].clone());
            clean &= reply.as_ref().is_some_and(|reply| !reply.contains("ERROR"));
            let token = reply
                .as_ref()
                .and_then(|reply| reply.lines().next()?.split(' ').nth(4)?.parse().ok());
            self.tokens.borrow_mut().extend(
                token.filter(|_| matches!(action, Action::Gets)).map(|token| (key.clone(), token)),
            );
            // A flush reaches each key at a moment of its own.
            let keys = if let Action::Flush = action { self.keys().collect() } else { vec![key] };
            self.history.borrow_mut().extend(keys.into_iter().map(|key| Call {
                key,
                action,
                reply: reply.clone(),
                start,
                end,
            }));
        }
        clean
    }

    async fn any_node(&self, random: &mut fastrand::Rng) -> usize {
        loop {
            let node = random.usize(..self.world.nodes());
            if self.world.cluster(node).is_some() {
                return node;
            }
            sleep(1).await;
        }
    }

    /// One client, until it is stopped.
    pub async fn run(&self, heavy: bool) {
        let random = &mut self.world.fork();
        while !self.stopped.get() {
            let node = self.any_node(random).await;
            let calls = if heavy {
                let call = |random: &mut fastrand::Rng| {
                    let action = [Action::Delete, Action::Gets]
                        .get(random.usize(..12))
                        .copied()
                        .unwrap_or(Action::Set(self.tick() as u64));
                    // The low keys are hot, so that segments age unevenly.
                    let limit = random.u64(1..=self.ballast);
                    (format!("b{}", random.u64(..limit)), action)
                };
                (0..16).map(|_| call(random)).collect()
            } else {
                (0..random.usize(1..4)).map(|_| self.small_call(random)).collect()
            };
            let clean = self.perform(node, calls, random).await;
            sleep(if clean { random.u64(..10) } else { 100 }).await;
        }
    }

    pub async fn fill(&self) {
        let random = &mut self.world.fork();
        for first in (0..self.ballast).step_by(100) {
            let set = |n| (format!("b{n}"), Action::Set(self.tick() as u64));
            assert!(self.perform(0, (first..first + 100).map(set).collect(), random).await);
        }
    }

    pub async fn flush(&self) {
        let random = &mut self.world.fork();
        self.perform(self.any_node(random).await, vec![(String::new(), Action::Flush)], random)
            .await;
    }

    /// Every key must be readable.
    pub async fn read_all(&self) {
        let random = &mut self.world.fork();
        let reads = self.keys().map(|key| {
            (key.clone(), if key.starts_with('l') { Action::List } else { Action::Gets })
        });
        let clean = self.perform(self.any_node(random).await, reads.collect(), random).await;
        assert!(
            clean,
            "a settled cluster gave an error: {:?}",
            self.history
                .borrow()
                .iter()
                .rfind(|call| call.reply.as_ref().is_none_or(|reply| reply.contains("ERROR")))
        );
    }
}
