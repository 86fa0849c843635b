//! The answering side of a connection.

use std::sync::Arc;

use anyhow::Result;
use futures_util::FutureExt;
use quinn::{Connection, RecvStream, SendStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use super::frame::{Answer, FrameReader, FrameWriter, MAX_CALLS, Question, gather};
use super::{Lane, MasterId, Service};

/// Answers calls until the connection ends. `on_caller` learns who is at the other end.
pub async fn serve(
    connection: Connection,
    service: Arc<dyn Service>,
    on_caller: impl Fn(MasterId) + Clone + Send + Sync + 'static,
) -> Result<()> {
    let mut lanes = JoinSet::new();
    loop {
        let (send, receive) = connection.accept_bi().await?;
        while lanes.try_join_next().is_some() {}
        let lane = serve_lane(send, receive, service.clone(), on_caller.clone());
        lanes.spawn(
            lane.map(|ended| {
                ended.unwrap_or_else(|error| tracing::debug!("a lane ended: {error:#}"))
            }),
        );
    }
}

async fn serve_lane(
    send: SendStream,
    receive: RecvStream,
    service: Arc<dyn Service>,
    on_caller: impl Fn(MasterId),
) -> Result<()> {
    // The caller opens its lanes in order of rank.
    send.set_priority((send.id().index() % Lane::ALL.len() as u64) as i32)?;
    let (mut reader, mut writer) = (FrameReader::new(receive), FrameWriter::new(send));
    let permits = Arc::new(Semaphore::new(MAX_CALLS));
    // Never full, since a permit is held until its answer is with QUIC.
    let (finished, mut answers) = mpsc::channel(MAX_CALLS);
    let read = async {
        let mut caller = None;
        loop {
            let permit = permits.clone().acquire_owned().await?;
            let (Question { call, from, to, request }, payload) = reader.next().await?;
            if caller.replace(from) != Some(from) {
                on_caller(from);
            }
            let (reply, finished) = (service.handle(to, request, payload), finished.clone());
            let mut work = reply.map(move |(response, payload)| {
                _ = finished.try_send((Answer { call, response }, payload, permit))
            });
            // Most calls are over at once, and need no task.
            if (&mut work).now_or_never().is_none() {
                tokio::spawn(work);
            }
        }
    };
    let write = async {
        let mut taken = Vec::new();
        while gather(&mut answers, &mut taken).await {
            taken
                .iter_mut()
                .for_each(|(answer, payload, _)| writer.push(answer, std::mem::take(payload)));
            writer.flush().await?;
            taken.clear();
        }
        Ok(())
    };
    tokio::select! {
        biased;
        ended = read => ended,
        ended = write => ended,
    }
}
