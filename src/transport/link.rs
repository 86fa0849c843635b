//! The calling side of a connection: a stream for each lane, and the calls that wait on them.

use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use parking_lot::Mutex;
use quinn::Connection;
use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::frame::{Answer, FrameReader, FrameWriter, MAX_CALLS, Question, gather};
use super::{CallError, Lane, Reply};

type Waiter = oneshot::Sender<Result<Reply, CallError>>;
type Waiting = Arc<Mutex<FxHashMap<u64, Waiter>>>;

/// A call that has not left this node. Dropping it tells the caller so.
struct Unsent(Option<(Question, Bytes, Waiter)>);

impl Drop for Unsent {
    fn drop(&mut self) {
        if let Some((.., waiter)) = self.0.take() {
            let _ = waiter.send(Err(CallError::NotSent));
        }
    }
}

/// The way to one incarnation of a peer. Dropping it ends its calls.
pub struct Link {
    lanes: Vec<mpsc::Sender<Unsent>>,
    task: AbortOnDropHandle<()>,
}

impl Link {
    /// `connect` gives the connection, and any tasks that are to end with the link.
    pub fn open(
        runtime: &tokio::runtime::Handle,
        connect: impl Future<Output = Result<(Connection, JoinSet<Result<()>>)>> + Send + 'static,
    ) -> Self {
        let (lanes, queues): (_, Vec<_>) =
            Lane::ALL.iter().map(|_| mpsc::channel(MAX_CALLS)).unzip();
        let run = async {
            let (connection, mut tasks) = connect.await?;
            for (lane, queue) in Lane::ALL.into_iter().zip(queues) {
                let (send, receive) = connection.open_bi().await?;
                send.set_priority(lane as i32)?;
                let waiting = Waiting::default();
                tasks.spawn(ask(queue, FrameWriter::new(send), waiting.clone()));
                tasks.spawn(hear(FrameReader::new(receive), waiting));
            }
            tasks.join_next().await.expect("there are lanes")?
        };
        let task = runtime.spawn(async {
            if let Err(error) = run.await {
                tracing::debug!("a link to a peer ended: {error:#}");
            }
        });
        Self { lanes, task: AbortOnDropHandle::new(task) }
    }

    pub fn is_broken(&self) -> bool {
        self.task.is_finished()
    }

    pub fn call(
        &self,
        lane: Lane,
        question: Question,
        payload: Bytes,
    ) -> oneshot::Receiver<Result<Reply, CallError>> {
        let (waiter, answer) = oneshot::channel();
        let _ = self.lanes[lane as usize].try_send(Unsent(Some((question, payload, waiter))));
        answer
    }
}

async fn ask(
    mut queue: mpsc::Receiver<Unsent>,
    mut writer: FrameWriter,
    waiting: Waiting,
) -> Result<()> {
    let mut taken = Vec::new();
    while gather(&mut queue, &mut taken).await {
        for mut unsent in taken.drain(..) {
            let mut waiting = waiting.lock();
            if waiting.len() >= MAX_CALLS {
                waiting.retain(|_, waiter| !waiter.is_closed());
            }
            // A caller that gave up has reported an error, so it is best that nothing happens.
            let wanted = |(.., waiter): &mut (_, _, Waiter)| {
                waiting.len() < MAX_CALLS && !waiter.is_closed()
            };
            if let Some((question, payload, waiter)) = unsent.0.take_if(wanted) {
                waiting.insert(question.call, waiter);
                writer.push(&question, payload);
            }
        }
        writer.flush().await?;
    }
    Ok(())
}

async fn hear(mut reader: FrameReader, waiting: Waiting) -> Result<()> {
    loop {
        let (Answer { call, response }, payload) = reader.next().await?;
        if let Some(waiter) = waiting.lock().remove(&call) {
            let _ = waiter.send(Ok((response, payload)));
        }
    }
}
