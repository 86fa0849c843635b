//! Answers other nodes' calls, as their backup and as a master.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::Cluster;
use crate::protocol::MAX_KEY_LEN;
use crate::store::Command;
use crate::sys::BusyPoll;
use crate::transport::{MasterId, Reply, Request, Response, Service};

pub struct ClusterService {
    pub cluster: Arc<Cluster>,
    pub busy_poll: BusyPoll,
}

impl Service for ClusterService {
    fn handle(&self, to: MasterId, request: Request, payload: Bytes) -> BoxFuture<'static, Reply> {
        if matches!(request, Request::Write { .. } | Request::Forward { .. }) {
            self.busy_poll.on_traffic();
        }
        handle(self.cluster.clone(), to, request, payload).boxed()
    }
}

async fn handle(cluster: Arc<Cluster>, to: MasterId, request: Request, payload: Bytes) -> Reply {
    let (here, backup) = (cluster.master(), &cluster.backup);
    let deadline = |patience_ms: u32| Instant::now() + Duration::from_millis(patience_ms.into());
    let response = match request {
        _ if to != here.id => Response::Refused(format!("member {to} is gone from this address")),
        Request::Ping { master } if backup.grant(master) => Response::Pong(cluster.health()),
        Request::Ping { .. } => Response::Fenced,
        Request::Write { master, write } => backup.write(master, write, payload).await,
        Request::Sync { master, replica } => backup.sync(master, replica).await,
        Request::Prune { master, keep } => backup.prune(master, keep).await,
        Request::Fence { master } => backup.fence(master).await,
        Request::Fetch { master, replica, part } => {
            return backup.fetch(master, replica, part).await;
        }
        Request::Forward { mut commands, patience_ms }
            if commands.iter().all(|command| is_valid(command, &payload)) =>
        {
            Command::hash_all(&mut commands, &payload, here.store.index.seed());
            return here
                .serve(&cluster.directory.map(), &commands, &payload, deadline(patience_ms))
                .await;
        }
        Request::Forward { .. } => Response::Refused("a command is malformed".into()),
        Request::Flush { flush, slots, patience_ms } => {
            here.flush(&cluster.directory.map(), &flush, &slots, deadline(patience_ms)).await
        }
        Request::Walk { query, slots, patience_ms } => {
            here.walk(&cluster.directory.map(), query, slots, deadline(patience_ms)).await
        }
    };
    (response, Bytes::new())
}

fn is_valid(command: &Command, payload: &[u8]) -> bool {
    command.key.len as usize <= MAX_KEY_LEN
        && command.key.end().max(command.value.end()) <= payload.len()
}
