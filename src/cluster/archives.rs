//! The members' archives together, as the home of spilled segments.
//!
//! A spilled segment belongs to no master: its stubs move with their slots, and it stays put. It has
//! a copy on as many nodes as an item in memory has, and every node ranks the members alike for it.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use futures_util::future::join_all;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Cluster;
use super::map::{ClusterMap, Member, Standing};
use super::service::CALL_LIMIT;
use crate::store::SpillId;
use crate::tier::{Part, SpillHome};
use crate::transport::{MasterId, Reply, Request, Response};

/// The live members, in the order in which they should hold the segment: by a hash of their names,
/// one from each zone first, and those that are draining last.
pub fn rank(map: &ClusterMap, id: SpillId) -> Vec<&Member> {
    let mut members: Vec<_> = map.alive().collect();
    members
        .sort_by_key(|member| (member.draining, xxh3_64_with_seed(member.name.as_bytes(), id.0)));
    let mut zones = BTreeMap::<&str, usize>::new();
    let mut ranked = Vec::new();
    for member in members {
        let before = member
            .zone
            .as_deref()
            .map_or(0, |zone| *zones.entry(zone).and_modify(|count| *count += 1).or_default());
        ranked.push((before, member));
    }
    ranked.sort_by_key(|(before, member)| (member.draining, *before));
    ranked.into_iter().map(|(_, member)| member).collect()
}

pub fn reply(result: io::Result<Bytes>) -> Reply {
    match result {
        Ok(bytes) => (Response::Done, bytes),
        Err(error) => (Response::Refused(error.to_string()), Bytes::new()),
    }
}

impl Cluster {
    async fn call_archive(
        &self,
        member: MasterId,
        request: Request,
        file: Bytes,
    ) -> io::Result<Bytes> {
        match self.call(member, request, file, CALL_LIMIT).await {
            Ok((Response::Done, bytes)) => Ok(bytes),
            Ok((Response::Refused(reason), _)) => Err(io::Error::other(reason)),
            _ => Err(io::Error::other("a node does not answer")),
        }
    }

    pub(super) async fn put_on(
        &self,
        member: MasterId,
        id: SpillId,
        file: Bytes,
    ) -> io::Result<()> {
        if member == self.master().id {
            return self.tier.archive.put(id, file).await;
        }
        self.call_archive(member, Request::Spill(id), file).await.map(drop)
    }
}

impl SpillHome for Cluster {
    async fn put(&self, id: SpillId, file: Bytes) -> io::Result<()> {
        let (map, least) = (self.directory.map(), self.options.min_replicas + 1);
        let (mut members, mut copies) = (rank(&map, id).into_iter().peekable(), 0);
        let mut cause = io::Error::other("too few nodes are alive");
        loop {
            let mut puts = Vec::new();
            let wanted =
                |member: &Member| if member.draining { least } else { self.options.replicas + 1 };
            while let Some(member) = members.next_if(|member| copies + puts.len() < wanted(member))
            {
                puts.push(self.put_on(member.id, id, file.clone()));
            }
            if puts.is_empty() {
                return if copies >= least { Ok(()) } else { Err(cause) };
            }
            for put in join_all(puts).await {
                put.map_or_else(|error| cause = error, |()| copies += 1);
            }
        }
    }

    async fn read(&self, part: Part) -> io::Result<Bytes> {
        let mut read = self.tier.archive.read(part.clone()).await;
        if read.is_ok() {
            return read;
        }
        let (map, own) = (self.directory.map(), self.master().id);
        let mut others = rank(&map, part.id);
        others.retain(|member| member.id != own);
        others.sort_by_key(|member| self.misses.lock().contains(&member.id));
        for member in others {
            if read.is_ok() {
                break;
            }
            let entry = part.entry.as_ref().map(|range| (range.start, range.end));
            let asked = self.call_archive(
                member.id,
                Request::ReadSpilled { id: part.id, entry },
                Bytes::new(),
            );
            read = asked.await.and_then(|bytes| part.check(&bytes).map(|()| bytes));
        }
        read
    }

    fn is_settled(&self) -> bool {
        let map = self.directory.map();
        map.is_settled()
            && map.alive().all(|member| {
                member.standing == Standing::Up && map.next_move(member.id, false).is_none()
            })
    }
}
