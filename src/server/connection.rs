//! A client's connection: read all that is there, run it as a batch, answer with one write.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use super::buffers::Buffers;
use super::channel::Channel;
use super::clients::Client;
use super::replies::Replies;
use super::stream::Stream;
use super::worker::Worker;
use super::{Alone, Backend, Server};
use crate::cluster::Cluster;
use crate::protocol::{Codec, Control, Stop};
use crate::store::{AnswerRoom, Command};

/// The room for a page of keys or of a backup, and for a round of values that are likely to be long.
const LONG_REPLY_LEN: usize = 1 << 20;

enum Next {
    /// Read on; the request in hand has at least this many bytes.
    Read(usize),
    Close,
}

pub struct Connection<'a> {
    server: &'a Server,
    worker: &'a Worker,
    channel: Channel<'a>,
    client: Client<'a>,
    codec: Codec,
    /// The last batch fetched long values from the cluster, so the next is likely to as well.
    expects_long_values: bool,
}

impl<'a> Connection<'a> {
    pub fn new(server: &'a Server, worker: &'a Worker, stream: Stream, client: Client<'a>) -> Self {
        let codec =
            if server.config.auth_file.is_some() { Codec::locked() } else { Codec::default() };
        let channel = Channel::new(server, worker, stream);
        Self { server, worker, channel, client, codec, expects_long_values: false }
    }

    pub async fn run(mut self) -> io::Result<()> {
        while self.channel.await_request().await? {
            let mut buffers = self.worker.buffers.take();
            if !self.serve(&mut buffers).await? {
                break;
            }
            self.worker.buffers.give_back(buffers);
        }
        self.channel.close().await;
        Ok(())
    }

    /// Answers requests until none is left in hand, or returns false if the connection is over.
    async fn serve(&mut self, buffers: &mut Buffers) -> io::Result<bool> {
        let mut request_len = 0;
        loop {
            let read = self.channel.read(buffers, request_len).await?;
            if let Some(read) = read {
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
                request_len = len.max(buffers.input.len() + 1);
            }
            // After either, the socket may count as readable still, and this task would never wait.
            if read.is_none_or(|read| read >= buffers.width.read_len) {
                tokio::task::yield_now().await;
            }
            if buffers.input.is_empty() {
                return Ok(true);
            }
            if !self.channel.await_rest(buffers, request_len).await? {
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
                    Box::pin(self.control(control, buffers)).await?;
                    if closes {
                        break Next::Close;
                    }
                }
            }
        };
        self.channel.consume(buffers, at);
        self.channel.send(buffers).await?;
        Ok(next)
    }

    async fn control(&mut self, control: Control, buffers: &mut Buffers) -> io::Result<()> {
        let mut next = Some(control);
        while let Some(control) = next {
            if control.has_long_answer() {
                self.channel.make_reply_room(buffers, LONG_REPLY_LEN).await?;
            }
            let answer;
            (answer, next) = self.server.control(control, self.worker, &self.client).await;
            self.codec.answer(answer, self.server.config.dialect, &mut buffers.output);
            self.channel.send_if_long(buffers).await?;
            self.channel.release_reply_room(buffers);
        }
        Ok(())
    }

    async fn execute(&mut self, buffers: &mut Buffers) -> io::Result<()> {
        let server = self.server;
        let started = server.config.http.map(|_| Instant::now());
        Command::hash_all(&mut buffers.batch.commands, &buffers.input, server.seed);
        match &server.backend {
            Backend::Alone(alone) => self.execute_alone(alone, buffers).await?,
            Backend::Cluster(cluster) => self.execute_in(cluster, buffers).await?,
        }
        self.channel.release_reply_room(buffers);
        if let Some(started) = started {
            self.worker.latencies.record(started.elapsed(), buffers.batch.commands.len());
        }
        Ok(())
    }

    async fn execute_alone(&mut self, alone: &Alone, buffers: &mut Buffers) -> io::Result<()> {
        let unloadable = alone.prepare(&buffers.batch.commands, &buffers.input).await;
        let mut done = 0;
        while done < buffers.batch.commands.len() {
            buffers.scratch.room = AnswerRoom::new(buffers.reply_room());
            let mut replies = Replies {
                batch: &buffers.batch,
                input: &buffers.input,
                codec: &mut self.codec,
                counters: &self.worker.counters,
                output: &mut buffers.output,
                send_len: buffers.width.reply_len,
                done,
            };
            alone.run(&self.server.config, &mut replies, &unloadable, &mut buffers.scratch).await;
            done = replies.done;
            buffers.merged_len = self.codec.merged_len();
            self.channel.send_if_long(buffers).await?;
            if let Some(len) = buffers.scratch.room.wanted() {
                Box::pin(self.channel.make_reply_room(buffers, len)).await?;
                self.channel.expect_value(buffers, len);
            }
        }
        Ok(())
    }

    async fn execute_in(&mut self, cluster: &Cluster, buffers: &mut Buffers) -> io::Result<()> {
        buffers.routing.reset(buffers.batch.commands.len(), self.codec.is_halted());
        let mut done = 0;
        let mut values_len = 0;
        while done < buffers.batch.commands.len() {
            Box::pin(self.route(cluster, buffers)).await?;
            let next_len = buffers.routing.next_value_len();
            self.channel.expect_value(buffers, next_len);
            let mut replies = Replies {
                batch: &buffers.batch,
                input: &buffers.input,
                codec: &mut self.codec,
                counters: &self.worker.counters,
                output: &mut buffers.output,
                send_len: buffers.width.reply_len,
                done,
            };
            while let Some((outcome, value)) = buffers.routing.pop() {
                values_len += value.len();
                if !replies.add(outcome, &value) {
                    break;
                }
            }
            done = replies.done;
            buffers.merged_len = self.codec.merged_len();
            self.channel.send_if_long(buffers).await?;
        }
        self.expects_long_values = values_len > buffers.width.reply_len / 2;
        Ok(())
    }

    /// Returns once the next command has its outcome.
    async fn route(&mut self, cluster: &Cluster, buffers: &mut Buffers) -> io::Result<()> {
        while !buffers.routing.has_next() {
            // Asking with room to spare saves a round for each long value.
            if self.expects_long_values || buffers.routing.was_short_of_room() {
                self.channel.offer_reply_room(buffers, LONG_REPLY_LEN);
            }
            buffers.routing.set_room(buffers.reply_room());
            if let Some(len) = buffers.routing.missing_room() {
                self.channel.make_reply_room(buffers, len).await?;
                buffers.routing.set_room(buffers.reply_room());
            }
            cluster.route(&mut buffers.routing, &buffers.batch.commands, &buffers.input).await;
        }
        Ok(())
    }
}
