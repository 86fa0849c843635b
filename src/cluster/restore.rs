//! Gives the newest map that the nodes have back to a metadata store that lost it.
//!
//! The map that is restored is one to which no node objects: it follows from every map under which
//! anything was served. That is certain only if every member that it counts as alive has answered.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::StreamExt;

use super::local::Recollection;
use super::map::ClusterMap;
use super::metadata::{MetadataStore, is_founded, read_map};
use super::survey::{Answers, addresses_in, ask_nodes};
use crate::transport::{StoreFault, Transport};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// A forced restore leaves out so many member ids, since a node that is away may have seen them used.
const SKIPPED_IDS: u64 = 1000;

pub struct MapRestore<'a> {
    pub store: &'a dyn MetadataStore,
    pub transport: &'a dyn Transport,
    /// The node whose settings were given: its address, and what its data directory holds.
    pub address: SocketAddr,
    pub on_disk: Recollection,
    /// Go on without the members that do not answer, and over a map that others would keep.
    pub force: bool,
    /// This command's number in the map's list of writers.
    pub writer: u32,
}

pub struct Restored {
    /// False if the store had the newest map already.
    pub was_written: bool,
    pub counter: u64,
    pub answered: Vec<String>,
    /// The members that did not answer.
    pub missing: Vec<String>,
    /// The nodes that have served under another map, and cannot join by this one.
    pub overruled: Vec<String>,
}

impl MapRestore<'_> {
    pub async fn run(&self) -> Result<Restored> {
        let read = || read_map(self.store, &is_founded);
        let answers = self.ask_everyone(read().await?.map(|stored| stored.map).as_ref()).await;
        // The store is read last, so that it is not behind the answers merely by timing.
        let record = read().await?;
        let stored = record.as_ref().map(|record| &record.map);
        ensure!(
            !answers.is_empty() || self.on_disk.map.is_some(),
            "no node answers at {}, and its data directory has no map; start the nodes first",
            self.address
        );
        let newest = self.choose(stored, &answers)?;
        let overruled = answers.values().filter(|node| {
            node.objection(Some(newest)).is_some_and(|fault| fault != StoreFault::Older)
        });
        let mut restored = Restored {
            was_written: false,
            counter: newest.version().counter,
            answered: answers.values().map(|node| node.name.clone()).collect(),
            missing: missing_members(newest, stored, &answers),
            overruled: overruled.map(|node| node.name.clone()).collect(),
        };
        let knows_every_master = highest_master(&answers) < newest.next_master;
        // The nodes on this side serve nothing until the map records that the others are overruled.
        let has_unsettled_objection =
            answers.values().any(|node| node.objection(Some(newest)) == Some(StoreFault::Diverged));
        if stored == Some(newest) && knows_every_master && !has_unsettled_objection {
            ensure!(
                newest.is_founded(),
                "{} knows only a new cluster that has no data yet; if there was an earlier one, start its nodes, and give the settings of one of them",
                self.on_disk.name
            );
            return Ok(restored);
        }
        ensure!(
            self.force || restored.missing.is_empty(),
            "no answer from {}, which may have a newer map; start every node, or go on without them by --force",
            restored.missing.join(", ")
        );
        ensure!(
            self.force || stored.is_none_or(|it| it.seed == newest.seed || !it.is_founded()),
            "the metadata store holds the map of another cluster; check that it is the right store, or replace that map by --force"
        );

        let mut map = newest.clone();
        let others = || self.known_maps(stored, &answers).filter(|other| other.seed == newest.seed);
        let highest_counter = others().map(|other| other.version().counter).fold(0, u64::max);
        if restored.missing.is_empty() && restored.overruled.is_empty() {
            map.advance_beyond(highest_counter, self.writer);
        } else {
            map.force_beyond(highest_counter, self.writer);
        }
        let next_masters = others().map(|other| other.next_master);
        map.next_master = next_masters.fold(highest_master(&answers) + 1, u64::max);
        if !restored.missing.is_empty() {
            map.next_master += SKIPPED_IDS;
        }
        let expected = record.as_ref().map(|record| record.revision);
        let written = self.store.compare_and_swap(expected, map.encode()).await?;
        written.context("the metadata store was changed meanwhile; run this again")?;
        restored.was_written = true;
        restored.counter = map.version().counter;
        Ok(restored)
    }

    /// Asks the given node, and then every node that the store or any answer names.
    async fn ask_everyone(&self, stored: Option<&ClusterMap>) -> Answers {
        let mut answers = Answers::new();
        let mut asked = BTreeSet::new();
        loop {
            let mut new = BTreeSet::from([self.address]);
            new.extend(self.known_maps(stored, &answers).flat_map(|map| addresses_in(Some(map))));
            new.extend(answers.values().flat_map(|node| &node.callers));
            new.retain(|&address| asked.insert(address));
            if new.is_empty() {
                return answers;
            }
            let mut calls = ask_nodes(self.transport, new, None, ANSWER_TIMEOUT);
            while let Some((address, answer)) = calls.next().await {
                answers.extend(answer.map(|answer| (address, answer)));
            }
        }
    }

    fn known_maps<'m>(
        &'m self,
        stored: Option<&'m ClusterMap>,
        answers: &'m Answers,
    ) -> impl Iterator<Item = &'m ClusterMap> {
        let nodes = answers.values().chain([&self.on_disk]);
        nodes.filter_map(|node| node.map.as_ref()).chain(stored)
    }

    /// The newest map to which no node objects. With `force`, the given node's side is enough.
    fn choose<'m>(
        &'m self,
        stored: Option<&'m ClusterMap>,
        answers: &'m Answers,
    ) -> Result<&'m ClusterMap> {
        let newest = |suits: &dyn Fn(&ClusterMap) -> bool| {
            let suitable = self.known_maps(stored, answers).filter(|map| suits(map));
            suitable.max_by_key(|map| (map.is_founded(), map.version().counter))
        };
        let objectors = |map: &ClusterMap| -> Vec<_> {
            let nodes = answers.values().chain([&self.on_disk]);
            nodes.filter(|node| node.objection(Some(map)).is_some()).collect()
        };
        if let Some(agreed) = newest(&|map| objectors(map).is_empty()) {
            return Ok(agreed);
        }
        let given = answers.get(&self.address).unwrap_or(&self.on_disk);
        let Some(own) = &given.map else {
            bail!(
                "{} has no map and knows no node with one; give another node's settings",
                given.name
            )
        };
        let own_side = newest(&|map| map.follows(own.version())).expect("a map follows itself");
        let names: BTreeSet<_> = objectors(own_side).iter().map(|node| &*node.name).collect();
        ensure!(
            self.force,
            "the map of {} lacks changes that are known to {}; give the settings of a node whose disk was not restored. With --force its map is restored all the same, and what was written only under those changes is lost",
            given.name,
            Vec::from_iter(names).join(", ")
        );
        Ok(own_side)
    }
}

/// The highest id of a master of which any node has a replica, or 0.
fn highest_master(answers: &Answers) -> u64 {
    answers.values().filter_map(|node| node.highest_master).max().unwrap_or_default().0
}

/// Those who have not answered, of the live members of `newest` and of a stored map that has
/// diverged from it.
fn missing_members(
    newest: &ClusterMap,
    stored: Option<&ClusterMap>,
    answers: &Answers,
) -> Vec<String> {
    let fault = newest.fault_of(stored);
    let diverged =
        stored.filter(|_| matches!(fault, Some(StoreFault::Diverged | StoreFault::Overruled)));
    let members = newest.alive().chain(diverged.into_iter().flat_map(ClusterMap::alive));
    let missing: BTreeSet<_> = members
        .filter(|member| answers.values().all(|node| node.name != member.name))
        .map(|member| format!("{} ({})", member.name, member.peer_address))
        .collect();
    missing.into_iter().collect()
}
