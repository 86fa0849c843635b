//! Reads from a client and writes to it, within the buffer budget.
//!
//! A long request or reply needs a share of the budget. So that slow clients hold little of it, a
//! connection asks for its share only when the kernel has the request, or has room for the reply.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Server;
use super::budget::Share;
use super::buffers::Buffers;
use super::counters::Counter;
use super::stall::{Holdings, StallWatch};
use super::stream::{self, Stream};
use super::worker::Worker;

/// The least share for a line whose end has not come.
const MIN_LINE_SHARE: usize = 128 << 10;
/// For a reply's line, and the key in it.
const REPLY_FRAME_LEN: usize = 20 << 10;

pub struct Channel<'a> {
    server: &'a Server,
    worker: &'a Worker,
    stream: Stream,
    stall: StallWatch<'a>,
}

impl<'a> Channel<'a> {
    pub fn new(server: &'a Server, worker: &'a Worker, stream: Stream) -> Self {
        Self { server, worker, stream, stall: StallWatch::new(server, worker) }
    }

    /// Waits for the start of a request. False if the client has been silent for too long.
    pub async fn await_request(&mut self) -> io::Result<bool> {
        unless_idle(self.server, self.worker, stream::readable(&mut self.stream)).await
    }

    /// Waits until more of the request in hand can be read, and has a place in the input. That request
    /// has at least `request_len` bytes. False if the client has been silent for too long.
    pub async fn await_rest(
        &mut self,
        buffers: &mut Buffers,
        request_len: usize,
    ) -> io::Result<bool> {
        let needs_share = buffers.input.len() >= buffers.width.read_len
            && buffers.input_share.len() < request_len;
        if needs_share {
            Box::pin(self.make_request_room(buffers, request_len)).await?;
        }
        let readable = unless_idle(self.server, self.worker, stream::readable(&mut self.stream));
        self.stall.during(Holdings::of(buffers), readable).await
    }

    async fn make_request_room(
        &mut self,
        buffers: &mut Buffers,
        request_len: usize,
    ) -> io::Result<()> {
        let missing = request_len - buffers.input.len();
        // The length of a line is known only at its end.
        let len = if missing == 1 { MIN_LINE_SHARE.max(2 * request_len) } else { request_len };
        let budget = &self.server.budget;
        if !budget.requests.grow_if_plenty(&mut buffers.input_share, len) {
            let mut in_kernel = Share::default();
            if budget.arrivals.try_grow(&mut in_kernel, missing) {
                let arrived =
                    stream::arrived(&self.stream, missing, self.server.config.idle_timeout);
                self.stall.during(Holdings::of(buffers), arrived).await?;
            }
            budget.requests.grow(&mut buffers.input_share, len).await;
        }
        budget.requests.lengthen(&mut buffers.input, len + buffers.width.read_len);
        Ok(())
    }

    /// Adds what has arrived to the input, and returns its length: 0 at the end of the stream, and
    /// none if there is nothing just now.
    pub async fn read(
        &mut self,
        buffers: &mut Buffers,
        request_len: usize,
    ) -> io::Result<Option<usize>> {
        let input = &mut buffers.input;
        let paid_for = request_len.min(buffers.input_share.len());
        let len = paid_for.saturating_sub(input.len()).max(buffers.width.read_len);
        input.reserve_exact(len);
        let mut limited = (&mut self.stream).take(len as u64);
        let mut read = pin!(limited.read_buf(input));
        let Poll::Ready(read) = poll_fn(|context| Poll::Ready(read.as_mut().poll(context))).await
        else {
            return Ok(None);
        };
        let read = read?;
        self.worker.counters.add(Counter::BytesRead, read);
        Ok(Some(read))
    }

    /// Drops the first `len` bytes of the input. A long request is among them if there are any.
    pub fn consume(&mut self, buffers: &mut Buffers, len: usize) {
        buffers.input.drain(..len);
        if len > 0 && !buffers.input_share.is_empty() {
            self.server.budget.requests.shorten(&mut buffers.input);
            buffers.input_share = Share::default();
        }
    }

    /// Sends all of the output.
    pub async fn send(&mut self, buffers: &mut Buffers) -> io::Result<()> {
        let write = async {
            self.stream.write_all(&buffers.output).await?;
            self.stream.flush().await
        };
        self.stall.during(Holdings::of(buffers), write).await?;
        self.worker.counters.add(Counter::BytesWritten, buffers.output.len());
        buffers.output.clear();
        self.release_reply_room(buffers);
        if buffers.input_share.is_empty() && buffers.output_share.is_empty() {
            self.stall.reset();
        }
        Ok(())
    }

    /// Sends the output if it has filled its buffer, and lets other connections run.
    pub async fn send_if_long(&mut self, buffers: &mut Buffers) -> io::Result<()> {
        if buffers.output.len() >= buffers.width.reply_len {
            self.send(buffers).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Sends the output, and waits until the replies have room for `len` bytes of values.
    pub async fn make_reply_room(&mut self, buffers: &mut Buffers, len: usize) -> io::Result<()> {
        self.send(buffers).await?;
        if buffers.reply_room() < len {
            let writable = stream::writable(&self.stream);
            self.stall.during(Holdings::of(buffers), writable).await?;
            // A merge grows in many small steps, so it gets twice what it has.
            let share_len = len + 2 * buffers.merged_len;
            self.server.budget.replies.grow(&mut buffers.output_share, share_len).await;
        }
        Ok(())
    }

    /// Gets the output ready for a value of `len` bytes. The replies must have room for it.
    pub fn expect_value(&self, buffers: &mut Buffers, len: usize) {
        if len > buffers.width.reply_len {
            let capacity = buffers.output.len() + len + REPLY_FRAME_LEN;
            self.server.budget.replies.lengthen(&mut buffers.output, capacity);
        }
    }

    /// Gives the replies `len` more bytes of room, if that keeps nobody waiting.
    pub fn offer_reply_room(&self, buffers: &mut Buffers, len: usize) {
        if buffers.output_share.is_empty() && stream::is_writable(&self.stream) {
            self.server.budget.replies.grow_if_plenty(&mut buffers.output_share, len);
        }
    }

    /// Gives the output's share back, unless it still pays for values that are not in the output. The
    /// output must be short.
    pub fn release_reply_room(&self, buffers: &mut Buffers) {
        if !buffers.output_share.is_empty() && !buffers.holds_values() {
            if buffers.output.capacity() > buffers.width.reply_len {
                self.server.budget.replies.shorten(&mut buffers.output);
            }
            buffers.scratch.fetched.clear();
            buffers.output_share = Share::default();
        }
    }

    /// Closing with input unread would reset the connection, and could take the last reply with it.
    pub async fn close(mut self) {
        let close = async {
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        let _ = Box::pin(tokio::time::timeout(Duration::from_secs(1), close)).await;
    }
}

/// Waits for `input`. False if that takes longer than the idle timeout.
async fn unless_idle(
    server: &Server,
    worker: &Worker,
    input: impl Future<Output = io::Result<()>>,
) -> io::Result<bool> {
    let Some(limit) = server.config.idle_timeout else {
        return input.await.map(|()| true);
    };
    let input = Box::pin(tokio::time::timeout(limit, input)).await;
    worker.counters.add(Counter::IdleKicks, input.is_err().into());
    input.map_or(Ok(false), |ready| ready.map(|()| true))
}
