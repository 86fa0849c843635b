//! Clients that speak the text protocol to a simulated node.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;

use super::model::padding;
use super::world::{World, node_at};
use crate::cluster::{Cluster, Routing};
use crate::config::{Dialect, Protocols};
use crate::protocol::{Answer, Batch, Codec, Control, Rules, Stop};
use crate::store::Command;

/// The reply to each command, and to a flush.
async fn converse(cluster: Arc<Cluster>, mut input: Vec<u8>) -> Vec<String> {
    let rules = Rules {
        evicts: false,
        dialect: Dialect::Memcached,
        protocols: Protocols::Auto,
        max_value_len: 1 << 20,
        max_element_len: 1 << 14,
        max_elements: [50_000; 4],
    };
    let (mut codec, mut batch, mut routing, mut at) =
        (Codec::default(), Batch::default(), Routing::default(), 0);
    // Some connections have so little room that masters must leave values for a later round.
    let usual_room = if input.len().is_multiple_of(4) { 500 } else { 1 << 20 };
    let mut replies = Vec::new();
    loop {
        let stop = codec.parse(&rules, &mut input, &mut at, &mut batch);
        Command::hash_all(&mut batch.commands, &input, cluster.directory.map().seed);
        routing.reset(batch.commands.len(), codec.is_halted());
        for (command, &form) in batch.commands.iter().zip(&batch.forms) {
            let (outcome, value) = loop {
                match routing.pop() {
                    Some(next) => break next,
                    None => {
                        routing.set_room(routing.missing_room().unwrap_or(usual_room));
                        cluster.route(&mut routing, &batch.commands, &input).await;
                    }
                }
            };
            replies.push(Vec::new());
            codec.reply((command, form), &input, (outcome, &value), replies.last_mut().unwrap());
        }
        match stop {
            Stop::BatchFull => {}
            Stop::Incomplete(_) => {
                return replies
                    .into_iter()
                    .map(|reply| String::from_utf8(reply).unwrap().trim_end().into())
                    .collect();
            }
            Stop::Control(Control::Flush { when, prefix }) => {
                let answer =
                    cluster.flush(when, prefix).await.map_or_else(Answer::Failed, |_| Answer::Ok);
                replies.push(Vec::new());
                codec.answer(answer, rules.dialect, replies.last_mut().unwrap());
            }
            Stop::Control(other) => panic!("{other:?} is not simulated"),
        }
    }
}

pub fn set(key: &str, value: &str) -> String {
    format!("set {key} 0 0 {}\r\n{value}", value.len())
}

/// What some keys should hold.
pub type Expected = BTreeMap<String, Option<String>>;

impl World {
    /// Sends the requests at once, whether or not the result is awaited. None if the node dies.
    pub fn send(
        &self,
        node: usize,
        requests: &[String],
    ) -> impl Future<Output = Option<Vec<String>>> + use<> {
        let input = (requests.join("\r\n") + "\r\n").into_bytes();
        let replies = self
            .cluster(node)
            .map(|cluster| self.process(node).unwrap().spawn(converse(cluster, input)));
        async move { replies?.await.ok() }
    }

    pub fn ask<R: Into<String>>(
        &self,
        node: usize,
        request: R,
    ) -> impl Future<Output = String> + Unpin + use<R> {
        self.send(node, &[request.into()])
            .map(|replies| replies.map_or("<closed>".into(), |replies| replies.join("\r\n")))
            .boxed()
    }

    pub async fn set(&self, node: usize, key: &str, value: &str) {
        assert_eq!(self.ask(node, set(key, value)).await, "STORED");
    }

    /// The value, or the error.
    pub async fn get(&self, node: usize, key: &str) -> Result<Option<String>, String> {
        let reply = self.ask(node, format!("get {key}")).await;
        if reply.ends_with("END") { Ok(reply.lines().nth(1).map(String::from)) } else { Err(reply) }
    }

    /// Keys that start with `prefix`, and that the node is now the master of.
    pub fn keys_of(&self, node: usize, prefix: &str) -> impl Iterator<Item = String> + use<> {
        let map = self.cluster(node).unwrap().directory.map();
        let id = self.id(node);
        let prefix = prefix.to_owned();
        (0..)
            .map(move |n| format!("{prefix}{n}"))
            .filter(move |key| map.server(map.seed.hash(key.as_bytes()).slot()) == Some(id))
    }

    pub fn master_of(&self, key: &str) -> usize {
        let map = self.map();
        let master = map.slots[map.seed.hash(key.as_bytes()).slot().index()].master;
        node_at(map.member(master.unwrap()).unwrap().peer_address)
    }

    pub fn key_of(&self, node: usize) -> String {
        self.keys_of(node, "key").next().unwrap()
    }

    /// Gives each of `keys` a new value of a kilobyte.
    pub async fn write(
        &self,
        node: usize,
        keys: impl IntoIterator<Item = String>,
        expected: &mut Expected,
    ) {
        let number = self.random.lock().u64(..1 << 40);
        let (value, keys): (_, Vec<_>) =
            (format!("{number}:{}", padding(number, 1000)), keys.into_iter().collect());
        for keys in keys.chunks(16) {
            let requests: Vec<_> = keys.iter().map(|key| set(key, &value)).collect();
            assert_eq!(self.send(node, &requests).await.unwrap(), vec!["STORED"; keys.len()]);
        }
        expected.extend(keys.into_iter().map(|key| (key, Some(value.clone()))));
    }

    /// Writes so many keys of the node's own.
    pub async fn fill(&self, node: usize, count: usize) -> Expected {
        let mut expected = Expected::new();
        self.write(node, self.keys_of(node, "cold").take(count), &mut expected).await;
        expected
    }

    /// Overwrites a few of the node's keys, with about so many megabytes.
    pub async fn churn(&self, node: usize, megabytes: usize, expected: &mut Expected) {
        let keys: Vec<_> = self.keys_of(node, "hot").take(50).collect();
        for _ in 0..20 * megabytes {
            self.write(node, keys.clone(), expected).await;
        }
    }

    pub async fn delete(
        &self,
        node: usize,
        keys: impl IntoIterator<Item = String>,
        expected: &mut Expected,
    ) {
        for key in keys {
            assert_eq!(self.ask(node, format!("delete {key}")).await, "DELETED");
            expected.insert(key, None);
        }
    }

    /// Returns how many keys could not be read. All the others must be right.
    pub async fn unreadable(&self, node: usize, expected: &Expected) -> usize {
        let reads =
            futures_util::future::join_all(expected.keys().map(|key| self.get(node, key))).await;
        for ((key, value), read) in expected.iter().zip(&reads) {
            assert!(
                read.as_ref().is_err_and(|error| error.starts_with("SERVER_ERROR"))
                    || read.as_ref() == Ok(value),
                "{key} should be {value:.20?} but is {read:.20?}"
            );
        }
        reads.iter().filter(|read| read.is_err()).count()
    }

    /// Reads every key, once the cluster has settled.
    pub async fn verify(&self, expected: &Expected) {
        self.settle().await;
        assert_eq!(self.unreadable(self.running()[0], expected).await, 0);
    }
}
