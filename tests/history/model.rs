//! What one key may do, for the linearizability checker. Requests and replies are the protocol's text.
//!
//! A value is a number. After a colon may come padding, which follows from the number.

use std::collections::BTreeMap;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use serde::Deserialize;

const CHECK_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Deserialize)]
pub struct Call {
    pub key: String,
    pub action: Action,
    /// None if none came.
    pub reply: Option<String>,
    pub start: i64,
    pub end: i64,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Gets,
    Set(u64),
    Add(u64),
    /// The token, and the value.
    Cas(u64, u64),
    Incr,
    Delete,
    Flush,
    /// These three are for lists.
    Push(u64),
    Pop,
    List,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    /// Empty if the key is missing.
    values: Vec<u64>,
    /// Known from the first read on.
    token: Option<u64>,
}

#[derive(Clone, Debug)]
struct Step {
    action: Action,
    /// None if the outcome is unknown.
    seen: Option<Seen>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Seen {
    word: String,
    values: Vec<u64>,
}

pub fn padding(value: u64, len: usize) -> String {
    char::from(b'a' + (value % 26) as u8).to_string().repeat(len)
}

fn value(text: &str) -> Option<u64> {
    let (number, pad) = text.split_once(':').unwrap_or((text, ""));
    number.parse().ok().filter(|&number| pad == padding(number, pad.len()))
}

/// The last word of a reply, and its values. A token comes before its value.
fn parse(action: Action, reply: &str) -> Option<Seen> {
    let lines: Vec<_> = reply.lines().collect();
    let (&word, body) = lines.split_last()?;
    let last_word = |line: &&str| value(line.rsplit(' ').next()?);
    let (word, values) = match action {
        Action::Incr if word != "NOT_FOUND" => ("", vec![word.parse().ok()?]),
        Action::Gets => (word, body.iter().map(last_word).collect::<Option<_>>()?),
        _ => (word, body.iter().skip(1).map(last_word).collect::<Option<_>>()?),
    };
    Some(Seen { word: word.into(), values })
}

#[derive(Clone)]
struct Key;

impl Model for Key {
    type State = State;
    type Op = Step;
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(state: &State, step: &Step) -> (bool, State) {
        let (old, same) = (&state.values[..], || state.clone());
        let holding = |values: &[u64]| State { values: values.to_vec(), token: None };
        let (word, values, next) = match (step.action, old) {
            (Action::Gets, []) => ("END", vec![], same()),
            (Action::Gets, _) => {
                let token = state
                    .token
                    .or(step.seen.as_ref().and_then(|seen| seen.values.first().copied()));
                ("END", vec![token.unwrap_or(0), old[0]], State { token, ..same() })
            }
            (Action::Set(new), _) | (Action::Add(new), []) => ("STORED", vec![], holding(&[new])),
            (Action::Add(_), _) => ("NOT_STORED", vec![], same()),
            (Action::Flush, _) => ("OK", vec![], holding(&[])),
            (Action::Push(new), []) => ("CREATED_STORED", vec![], holding(&[new])),
            (Action::Push(new), _) => ("STORED", vec![], holding(&[old, &[new]].concat())),
            (_, []) => ("NOT_FOUND", vec![], same()),
            (Action::Cas(token, new), _) if state.token == Some(token) => {
                ("STORED", vec![], holding(&[new]))
            }
            (Action::Cas(..), _) => ("EXISTS", vec![], same()),
            (Action::Incr, _) => ("", vec![old[0] + 1], holding(&[old[0] + 1])),
            (Action::Delete, _) => ("DELETED", vec![], holding(&[])),
            (Action::Pop, [only]) => ("DELETED_DROPPED", vec![*only], holding(&[])),
            (Action::Pop, _) => ("DELETED", vec![old[0]], holding(&old[1..])),
            (Action::List, _) => ("END", old.to_vec(), same()),
        };
        (step.seen.as_ref().is_none_or(|seen| seen.word == word && seen.values == values), next)
    }
}

/// None for a call that says nothing. Any error but an unknown outcome promises that nothing happened.
fn operation(call: &Call) -> Result<Option<Operation<Key>>, String> {
    let reply = call.reply.as_ref().filter(|reply| !reply.contains("outcome unknown"));
    let is_read = matches!(call.action, Action::Gets | Action::List);
    if reply.map_or(is_read, |reply| reply.contains("SERVER_ERROR")) {
        return Ok(None);
    }
    let seen = reply
        .map(|reply| parse(call.action, reply).ok_or(format!("a bad reply: {call:?}")))
        .transpose()?;
    let return_time = if seen.is_some() { call.end } else { i64::MAX };
    Ok(Some(Operation {
        client_id: None,
        call_time: call.start,
        return_time,
        op: Step { action: call.action, seen },
        metadata: None,
    }))
}

/// Fails with the history of a key that is not linearizable, or that got one token twice.
pub fn check(history: &[Call]) -> Result<(), String> {
    let mut keys = BTreeMap::<_, Vec<_>>::new();
    for call in history {
        keys.entry(&call.key).or_default().extend(operation(call)?);
    }
    for (key, mut operations) in keys {
        let mut tokens = BTreeMap::new();
        let reads = operations
            .iter()
            .filter(|it| matches!(it.op.action, Action::Gets))
            .filter_map(|it| it.op.seen.as_ref()?.values.first_chunk());
        let repeats = reads
            .filter(|&&[token, value]| token == 0 || *tokens.entry(token).or_insert(value) != value)
            .count();
        let result = check_operations_timeout(&operations, CHECK_LIMIT);
        if result != CheckResult::Ok || repeats > 0 {
            operations.sort_by_key(|it| it.call_time);
            let show = |it: &Operation<Key>| {
                format!(
                    "{}..{} {:?} {:?}\n",
                    it.call_time, it.return_time, it.op.action, it.op.seen
                )
            };
            return Err(format!(
                "{key}: {result:?}, {repeats} repeated tokens\n{}",
                operations.iter().map(show).collect::<String>()
            ));
        }
    }
    Ok(())
}
