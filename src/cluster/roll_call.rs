//! Makes sure of `ok` before a client is told so.
//!
//! Heartbeats find a death only after the failure timeout. A script that has just killed a node would
//! be told `ok` until then, and would go on to kill the next. So a question about the cluster's state
//! has every member pinged anew, and those that do not answer are a cause at once.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::Cluster;
use crate::transport::{MasterId, Response};

/// The longest that a roll call takes, however long the failure timeout is.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// The members that have missed a roll call, and have not been heard since.
#[derive(Default)]
pub struct Absentees(Mutex<BTreeSet<MasterId>>);

impl Absentees {
    pub fn contains(&self, id: MasterId) -> bool {
        self.0.lock().contains(&id)
    }

    pub fn on_heard(&self, id: MasterId) {
        self.0.lock().remove(&id);
    }
}

impl Cluster {
    /// If the state is `ok`, asks every member how it is now. A `status` that follows is then `ok` only
    /// if all of them were well after this call began.
    pub async fn call_roll(&self) {
        if self.status().state != "ok" {
            return;
        }
        let master = self.master();
        let map = self.directory.map();
        let others = map.alive().filter(|member| member.id != master.id);
        let calls = others.map(async |member| {
            let answer = tokio::time::timeout(MAX_WAIT, self.ping(&master, member.peer())).await;
            match answer {
                Ok((_, _, Some((Response::Pong(health), map))))
                    if self.directory.hear(health.map, &map).is_ok() =>
                {
                    self.healths.lock().insert(member.id, *health);
                }
                _ => _ = self.absentees.0.lock().insert(member.id),
            }
        });
        join_all(calls).await;
        let map = self.directory.map();
        self.absentees.0.lock().retain(|&id| map.is_alive(id));
    }
}
