//! The load generator's requests on one b+tree, or on one of Redis's sorted sets.

use std::io::Write;

use super::wire::{Protocol, write_redis};

/// The elements that stay lie this far apart, so that each connection has its own places between.
const GAP: u64 = 1 << 17;

pub struct Tree {
    protocol: Protocol,
    key: String,
    data: String,
}

impl Tree {
    pub fn new(protocol: Protocol, elements: u64, data_len: usize) -> Self {
        Self { protocol, key: format!("tree:{elements}"), data: "v".repeat(data_len) }
    }

    /// Members must differ, so each starts with its score.
    fn member(&self, score: &str) -> String {
        [score, self.data.get(score.len()..).unwrap_or_default()].concat()
    }

    fn insert(&self, bkey: &str, create: &str, out: &mut Vec<u8>) {
        let Self { key, data, .. } = self;
        match self.protocol {
            Protocol::Redis => write_redis(&["ZADD", key, bkey, &self.member(bkey)], out),
            Protocol::Memcached => {
                write!(out, "bop insert {key} {bkey} {}{create}\r\n{data}\r\n", data.len())
                    .expect("a vector takes any write")
            }
        }
    }

    pub fn fill(&self, element: u64, out: &mut Vec<u8>) {
        self.insert(&(element * GAP).to_string(), " create 0 0 -1", out);
    }

    pub fn insert_and_delete(&self, after: u64, connection: u64, out: &mut Vec<u8>) {
        let (key, bkey) = (&self.key, (after * GAP + 1 + connection).to_string());
        self.insert(&bkey, "", out);
        match self.protocol {
            Protocol::Redis => write_redis(&["ZREM", key, &self.member(&bkey)], out),
            Protocol::Memcached => {
                write!(out, "bop delete {key} {bkey}\r\n").expect("a vector takes any write")
            }
        }
    }

    pub fn get(&self, first: u64, out: &mut Vec<u8>) {
        let (key, [from, to]) = (&self.key, [first, first + 9].map(|at| (at * GAP).to_string()));
        match self.protocol {
            Protocol::Redis => write_redis(&["ZRANGEBYSCORE", key, &from, &to], out),
            Protocol::Memcached => {
                write!(out, "bop get {key} {from}..{to}\r\n").expect("a vector takes any write")
            }
        }
    }
}
