//! A client's connection: read all that is there, run it as a batch, answer with one write.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::counters::Counter;
use super::worker::{Buffers, Worker};
use super::{Backend, Server};
use crate::protocol::text::{Parser, Replier, Stop, write_line};
use crate::store::{Command, Failure, Outcome};

const READ_LEN: usize = 32 << 10;
/// Replies are sent early at this length. A client that does not read costs this and one value.
const MAX_OUTPUT_LEN: usize = 128 << 10;

enum Next {
    /// Read on; the request in hand has at least this many bytes.
    Read(usize),
    Close,
}

pub struct Connection<'a> {
    server: &'a Server,
    worker: &'a Worker,
    stream: TcpStream,
    parser: Parser,
    replier: Replier,
}

impl<'a> Connection<'a> {
    pub fn new(server: &'a Server, worker: &'a Worker, stream: TcpStream) -> Self {
        Self {
            server,
            worker,
            stream,
            parser: Parser::new(server.config.max_value_len),
            replier: Replier::default(),
        }
    }

    pub async fn run(mut self) -> io::Result<()> {
        loop {
            self.stream.readable().await?;
            let mut buffers = self.worker.take_buffers();
            if !self.serve(&mut buffers).await? {
                return self.close().await;
            }
            self.worker.return_buffers(buffers);
        }
    }

    /// Answers requests until none is left in hand, or returns false if the connection is over.
    async fn serve(&mut self, buffers: &mut Buffers) -> io::Result<bool> {
        let (mut wanted, mut long_line) = (0_usize, None);
        loop {
            let input = &mut buffers.input;
            if input.len() > self.server.config.max_value_len + READ_LEN && long_line.is_none() {
                let Ok(turn) = tokio::time::timeout(
                    self.server.config.patience,
                    self.server.long_lines.acquire(),
                )
                .await
                else {
                    write_line(
                        "SERVER_ERROR too many very long requests at one time",
                        &mut buffers.output,
                    );
                    return self.send(&mut buffers.output).await.map(|()| false);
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
        }
    }

    /// Answers the whole requests in the input, and leaves the rest there.
    async fn answer(&mut self, buffers: &mut Buffers) -> io::Result<Next> {
        let mut at = 0;
        let next = loop {
            buffers.batch.clear();
            let stop = self.parser.parse(&buffers.input, &mut at, &mut buffers.batch);
            if !buffers.batch.commands.is_empty() {
                self.execute(buffers).await?;
            }
            if self.replier.take_cut_short() {
                self.parser.abandon_keys();
            }
            match stop {
                Stop::BatchFull => tokio::task::coop::consume_budget().await,
                Stop::Incomplete(len) => break Next::Read(len),
                Stop::Control(control) => {
                    // Boxed, so that its state does not weigh on every connection.
                    if !Box::pin(self.server.control(control, self.worker, &mut buffers.output))
                        .await
                    {
                        break Next::Close;
                    }
                    self.send_if_long(&mut buffers.output).await?;
                }
            }
        };
        buffers.input.drain(..at);
        self.send(&mut buffers.output).await?;
        Ok(next)
    }

    async fn execute(&mut self, buffers: &mut Buffers) -> io::Result<()> {
        let Buffers { input, output, batch, scratch, routing } = buffers;
        let (server, counters) = (self.server, &self.worker.counters);
        Command::hash_all(&mut batch.commands, input, server.seed);
        let reply =
            |replier: &mut Replier, output: &mut Vec<u8>, number: usize, outcome, value: &[u8]| {
                let command = &batch.commands[number];
                counters.count(&command.op, outcome);
                replier.write(batch.forms[number], command.key.of(input), outcome, value, output);
                output.len() < MAX_OUTPUT_LEN
            };
        match &server.backend {
            Backend::Alone(alone) => {
                let (commands, mut done) = (&batch.commands, 0);
                let unloadable = match &alone.persistence {
                    Some(persistence) => persistence.prepare(commands, input).await,
                    None => Vec::new(),
                };
                while done < commands.len() {
                    let next_failure = unloadable.iter().find(|(number, _)| *number >= done);
                    if let Some(&(_, failure)) = next_failure.filter(|(number, _)| *number == done)
                    {
                        reply(&mut self.replier, output, done, Outcome::Failed(failure), &[]);
                        done += 1;
                        continue;
                    }
                    let run =
                        &commands[done..next_failure.map_or(commands.len(), |(number, _)| *number)];
                    let (ticket, before) = (alone.ticket(), (self.replier, output.len()));
                    let emit = |number, outcome, value: &[u8]| {
                        reply(&mut self.replier, output, done + number, outcome, value)
                    };
                    let progress =
                        alone.store.run(run, input, scratch, server.config.patience, emit).await;
                    let writes = || run.iter().any(|command| command.op.is_write());
                    if !alone.confirm(&server.config, ticket, progress.depends_on, writes).await {
                        self.replier = before.0;
                        output.truncate(before.1);
                        for form in &batch.forms[done..done + progress.done] {
                            self.replier.write(
                                *form,
                                &[],
                                Outcome::Failed(Failure::NotSynced),
                                &[],
                                output,
                            );
                        }
                        counters.add(Counter::ServerErrors, progress.done);
                    }
                    done += progress.done;
                    self.send_if_long(output).await?;
                }
            }
            Backend::Cluster(cluster) => {
                routing.reset(batch.commands.len());
                while !routing.is_done() {
                    match routing.pop() {
                        Some((number, outcome, value))
                            if reply(&mut self.replier, output, number, outcome, &value) => {}
                        Some(_) => self.send_if_long(output).await?,
                        None => Box::pin(cluster.route(routing, &batch.commands, input)).await,
                    }
                }
            }
        }
        Ok(())
    }

    async fn send_if_long(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        if output.len() >= MAX_OUTPUT_LEN {
            self.send(output).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn send(&mut self, output: &mut Vec<u8>) -> io::Result<()> {
        self.stream.write_all(output).await?;
        self.worker.counters.add(Counter::BytesWritten, output.len());
        output.clear();
        Ok(())
    }

    /// Closing with input unread would reset the connection, and could take the last reply with it.
    async fn close(mut self) -> io::Result<()> {
        self.stream.shutdown().await?;
        let mut sink = tokio::io::sink();
        let _ = tokio::time::timeout(
            std::time::Duration::from_secs(1),
            Box::pin(tokio::io::copy(&mut self.stream, &mut sink)),
        )
        .await;
        Ok(())
    }
}
