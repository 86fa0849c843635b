//! Both ends of a connection: a caller's lanes, and the loop that answers them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use quinn::{Connecting, Connection, RecvStream, SendStream};
use rkyv::{Archive, Deserialize, Serialize};
use rustc_hash::FxHashMap;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::frame::{FrameReader, FrameWriter};
use super::{CallError, Lane, MasterId, Reply, Request, Response, Service};

/// Calls that may be queued on a lane, and again that may be under way on it.
const MAX_CALLS: usize = 4096;
const CONNECT_LIMIT: Duration = Duration::from_secs(2);

#[derive(Archive, Serialize, Deserialize)]
struct Question {
    call: u64,
    to: MasterId,
    request: Request,
}

#[derive(Archive, Serialize, Deserialize)]
struct Answer {
    call: u64,
    response: Response,
}

type Waiter = oneshot::Sender<Result<Reply, CallError>>;

/// A call that has not left this node. Dropping it tells the caller so.
struct Unsent(Option<(Request, Bytes, Waiter)>);

impl Drop for Unsent {
    fn drop(&mut self) {
        if let Some((.., waiter)) = self.0.take() {
            let _ = waiter.send(Err(CallError::NotSent));
        }
    }
}

/// A connection to one incarnation of a peer. Dropping it ends its calls.
pub struct Link {
    lanes: Vec<mpsc::Sender<Unsent>>,
    task: AbortOnDropHandle<()>,
}

impl Link {
    pub fn open(
        runtime: &tokio::runtime::Handle,
        to: MasterId,
        connect: impl FnOnce() -> Result<Connecting> + Send + 'static,
    ) -> Self {
        let (lanes, queues) = Lane::ALL.iter().map(|_| mpsc::channel(MAX_CALLS)).unzip();
        let task = runtime.spawn(async move {
            if let Err(error) = run(to, connect, queues).await {
                tracing::debug!(peer = %to, "connection ended: {error:#}");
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
        request: Request,
        payload: Bytes,
    ) -> oneshot::Receiver<Result<Reply, CallError>> {
        let (waiter, answer) = oneshot::channel();
        let _ = self.lanes[lane as usize].try_send(Unsent(Some((request, payload, waiter))));
        answer
    }
}

async fn run(
    to: MasterId,
    connect: impl FnOnce() -> Result<Connecting>,
    queues: Vec<mpsc::Receiver<Unsent>>,
) -> Result<()> {
    let connection = tokio::time::timeout(CONNECT_LIMIT, connect()?).await??;
    let mut tasks = JoinSet::new();
    for (lane, queue) in Lane::ALL.into_iter().zip(queues) {
        let (send, receive) = connection.open_bi().await?;
        send.set_priority(lane as i32)?;
        let waiting = Arc::new(Mutex::default());
        tasks.spawn(ask(to, queue, FrameWriter::new(send), waiting.clone()));
        tasks.spawn(hear(FrameReader::new(receive), waiting));
    }
    tasks.join_next().await.expect("there are lanes")?
}

type Waiting = Arc<Mutex<FxHashMap<u64, Waiter>>>;

async fn ask(
    to: MasterId,
    mut queue: mpsc::Receiver<Unsent>,
    mut writer: FrameWriter,
    waiting: Waiting,
) -> Result<()> {
    let (mut call, mut taken) = (0, Vec::new());
    while queue.recv_many(&mut taken, 64).await > 0 {
        for mut unsent in taken.drain(..) {
            let mut waiting = waiting.lock();
            if waiting.len() >= MAX_CALLS {
                waiting.retain(|_, waiter| !waiter.is_closed());
            }
            // A caller that gave up has reported an error, so it is best that nothing happens.
            let wanted = |(.., waiter): &mut (_, _, Waiter)| {
                waiting.len() < MAX_CALLS && !waiter.is_closed()
            };
            if let Some((request, payload, waiter)) = unsent.0.take_if(wanted) {
                call += 1;
                waiting.insert(call, waiter);
                writer.push(&Question { call, to, request }, payload);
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

/// Answers the calls that come over a connection, until it ends.
pub async fn serve(connection: Connection, service: Arc<dyn Service>) {
    let mut lanes = JoinSet::new();
    while let Ok((send, receive)) = connection.accept_bi().await {
        let service = service.clone();
        lanes.spawn(async move {
            if let Err(error) = serve_lane(send, receive, service).await {
                tracing::debug!("lane ended: {error:#}");
            }
        });
    }
}

async fn serve_lane(
    send: SendStream,
    receive: RecvStream,
    service: Arc<dyn Service>,
) -> Result<()> {
    // The caller opens its lanes in order of rank.
    send.set_priority(send.id().index() as i32)?;
    let (mut reader, mut writer) = (FrameReader::new(receive), FrameWriter::new(send));
    let permits = Arc::new(Semaphore::new(MAX_CALLS));
    // Bounded by the permits, each of which is held until its answer is with QUIC.
    let (finished, mut answers) = mpsc::unbounded_channel();
    let read = async {
        loop {
            let permit = permits.clone().acquire_owned().await?;
            let (Question { call, to, request }, payload) = reader.next().await?;
            let (reply, finished) = (service.handle(to, request, payload), finished.clone());
            let mut work = reply.map(move |(response, payload)| {
                _ = finished.send((Answer { call, response }, payload, permit))
            });
            // Most calls are over at once, and need no task.
            if (&mut work).now_or_never().is_none() {
                tokio::spawn(work);
            }
        }
    };
    let write = async {
        let mut taken = Vec::new();
        while answers.recv_many(&mut taken, 64).await > 0 {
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
