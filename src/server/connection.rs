//! A client's connection: read all that is there, run it as a batch, answer with one write.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::clients::Client;
use super::counters::Counter;
use super::replies::{MAX_OUTPUT_LEN, Replies};
use super::stream::{self, Stream};
use super::worker::{Buffers, Worker};
use super::{Backend, Server};
use crate::protocol::{Codec, Control, Stop};
use crate::store::Command;

const READ_LEN: usize = 32 << 10;
/// Above any item. Only a few connections at a time may hold a longer reply.
const MAX_SHORT_REPLY_LEN: usize = 8 << 20;

enum Next {
    /// Read on; the request in hand has at least this many bytes.
    Read(usize),
    Close,
}

pub struct Connection<'a> {
    server: &'a Server,
    worker: &'a Worker,
    stream: Stream,
    client: Client<'a>,
    codec: Codec,
}

impl<'a> Connection<'a> {
    pub fn new(server: &'a Server, worker: &'a Worker, stream: Stream, client: Client<'a>) -> Self {
        let codec =
            if server.config.auth_file.is_some() { Codec::locked() } else { Codec::default() };
        Self { server, worker, stream, client, codec }
    }

    pub async fn run(mut self) -> io::Result<()> {
        while self.readable().await? {
            let mut buffers = self.worker.take_buffers();
            if !self.serve(&mut buffers).await? {
                break;
            }
            self.worker.return_buffers(buffers);
        }
        self.close().await
    }

    /// False if the client has been silent for too long.
    async fn readable(&mut self) -> io::Result<bool> {
        let readable = stream::readable(&mut self.stream);
        let Some(limit) = self.server.config.idle_timeout else {
            return readable.await.map(|()| true);
        };
        let readable = Box::pin(tokio::time::timeout(limit, readable)).await;
        self.worker.counters.add(Counter::IdleKicks, readable.is_err().into());
        readable.map_or(Ok(false), |ready| ready.map(|()| true))
    }

    /// Answers requests until none is left in hand, or returns false if the connection is over.
    async fn serve(&mut self, buffers: &mut Buffers) -> io::Result<bool> {
        let (mut wanted, mut long_line) = (0_usize, None);
        loop {
            let input = &mut buffers.input;
            if input.len() > self.server.config.max_value_len + READ_LEN && long_line.is_none() {
                let Some(turn) = self.server.long_turn().await else {
                    buffers
                        .output
                        .extend(b"SERVER_ERROR too many very long requests at one time\r\n");
                    return send(&mut self.stream, self.worker, &mut buffers.output)
                        .await
                        .map(|()| false);
                };
                long_line = Some(turn);
            }
            // The buffer follows what has arrived, not what the client says will come.
            let room = wanted.saturating_sub(input.len()).min(input.len()).max(READ_LEN);
            if input.capacity() - input.len() < room / 2 {
                input.reserve(room);
            }
            let read = (&mut self.stream).take(room as u64).read_buf(input).await?;
            self.worker.counters.add(Counter::BytesRead, read);
            self.client.note_request();

            self.worker.busy.fetch_add(1, SeqCst);
            let next = if read == 0 || self.server.stopping.load(SeqCst) {
                Ok(Next::Close)
            } else {
                self.answer(buffers).await
            };
            self.worker.busy.fetch_sub(1, Relaxed);
            self.worker.busy_poll.on_traffic();
            let Next::Read(len) = next? else { return Ok(false) };
            if read == room {
                tokio::task::yield_now().await;
            }
            if buffers.input.is_empty() {
                return Ok(true);
            }
            if buffers.input.len() < READ_LEN && long_line.take().is_some() {
                buffers.input.shrink_to(2 * READ_LEN);
            }
            wanted = len;
            if !self.readable().await? {
                return Ok(false);
            }
        }
    }

    /// Answers the whole requests in the input, and leaves the rest there.
    async fn answer(&mut self, buffers: &mut Buffers) -> io::Result<Next> {
        let mut at = 0;
        let next = loop {
            let stop = self.codec.parse(
                &self.server.rules(),
                &mut buffers.input,
                &mut at,
                &mut buffers.batch,
            );
            if !buffers.batch.commands.is_empty() {
                self.execute(buffers).await?;
            }
            match stop {
                Stop::BatchFull => tokio::task::coop::consume_budget().await,
                Stop::Incomplete(len) => break Next::Read(len),
                Stop::Control(control) => {
                    let closes = matches!(control, Control::Quit | Control::Close(_));
                    // Boxed, so that its state does not weigh on every connection.
                    Box::pin(self.control(control, &mut buffers.output)).await?;
                    if closes {
                        break Next::Close;
                    }
                }
            }
        };
        buffers.input.drain(..at);
        send(&mut self.stream, self.worker, &mut buffers.output).await?;
        Ok(next)
    }

    async fn control(&mut self, control: Control, output: &mut Vec<u8>) -> io::Result<()> {
        let mut next = Some(control);
        while let Some(control) = next {
            let answer;
            (answer, next) = self.server.control(control, self.worker, &self.client).await;
            self.codec.answer(answer, self.server.config.dialect, output);
            send_if_long(self.server, &mut self.stream, self.worker, output).await?;
        }
        Ok(())
    }

    async fn execute(&mut self, buffers: &mut Buffers) -> io::Result<()> {
        let Buffers { input, output, batch, scratch, routing } = buffers;
        let Self { server, worker, stream, codec, .. } = self;
        let started = server.config.http.map(|_| Instant::now());
        Command::hash_all(&mut batch.commands, input, server.seed);
        let (batch, input) = (&*batch, &input[..]);
        let mut replies =
            Replies { batch, input, codec, counters: &worker.counters, output, done: 0 };
        match &server.backend {
            Backend::Alone(alone) => {
                let unloadable = alone.prepare(&batch.commands, input).await;
                while replies.done < batch.commands.len() {
                    alone.run(&server.config, &mut replies, &unloadable, scratch).await;
                    send_if_long(server, stream, worker, replies.output).await?;
                }
            }
            Backend::Cluster(cluster) => {
                routing.reset(batch.commands.len(), replies.codec.is_halted());
                while replies.done < batch.commands.len() {
                    match routing.pop() {
                        Some((outcome, value)) if replies.add(outcome, &value) => {}
                        Some(_) => send_if_long(server, stream, worker, replies.output).await?,
                        None => Box::pin(cluster.route(routing, &batch.commands, input)).await,
                    }
                }
            }
        }
        started.inspect(|started| worker.latencies.record(started.elapsed(), batch.commands.len()));
        Ok(())
    }

    /// Closing with input unread would reset the connection, and could take the last reply with it.
    async fn close(mut self) -> io::Result<()> {
        let close = async {
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        let _ = Box::pin(tokio::time::timeout(Duration::from_secs(1), close)).await;
        Ok(())
    }
}

async fn send_if_long(
    server: &Server,
    stream: &mut Stream,
    worker: &Worker,
    output: &mut Vec<u8>,
) -> io::Result<()> {
    if output.len() >= MAX_OUTPUT_LEN {
        let turn = (output.len() > MAX_SHORT_REPLY_LEN).then(|| Box::pin(server.long_turn()));
        let turn = match turn {
            Some(turn) => Some(turn.await.ok_or(io::Error::other("too many very long replies"))?),
            None => None,
        };
        send(stream, worker, output).await?;
        if turn.is_some() {
            output.shrink_to_fit();
        }
        tokio::task::yield_now().await;
    }
    Ok(())
}

async fn send(stream: &mut Stream, worker: &Worker, output: &mut Vec<u8>) -> io::Result<()> {
    stream.write_all(output).await?;
    stream.flush().await?;
    worker.counters.add(Counter::BytesWritten, output.len());
    output.clear();
    Ok(())
}
