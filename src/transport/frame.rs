//! Frames on a stream: two lengths, an rkyv body that is validated on receipt, and a raw payload.

use anyhow::{Result, ensure};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use quinn::{RecvStream, SendStream};
use rkyv::api::high::{HighDeserializer, HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor;
use rkyv::ser::allocator::ArenaHandle;
use rkyv::util::AlignedVec;
use tokio::io::AsyncReadExt;
use tokio::sync::mpsc;

use super::{MasterId, Request, Response};

/// Calls that may be queued on a lane, and again that may be under way on it.
pub const MAX_CALLS: usize = 4096;
const MAX_FRAME_LEN: usize = 72 << 20;
/// Longer payloads are handed to QUIC as they are, not copied behind their body.
const MAX_COPIED_LEN: usize = 4 << 10;
const MAX_GATHERED: usize = 64;
const READ_LEN: usize = 64 << 10;

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Question {
    pub call: u64,
    pub from: MasterId,
    pub to: MasterId,
    pub request: Request,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Answer {
    pub call: u64,
    pub response: Response,
}

/// Takes the next frames of a lane, once this thread has done all else that it can, so that the
/// calls and answers of all lanes leave in one packet. False if no more will come.
pub async fn gather<T>(queue: &mut mpsc::Receiver<T>, taken: &mut Vec<T>) -> bool {
    if queue.recv_many(taken, MAX_GATHERED).await == 0 {
        return false;
    }
    tokio::task::yield_now().await;
    taken.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(MAX_GATHERED));
    true
}

pub struct FrameWriter {
    stream: SendStream,
    chunks: Vec<Bytes>,
    tail: BytesMut,
    body: AlignedVec,
}

impl FrameWriter {
    pub fn new(stream: SendStream) -> Self {
        Self { stream, chunks: Vec::new(), tail: BytesMut::new(), body: AlignedVec::new() }
    }

    pub fn push<T>(&mut self, body: &T, payload: Bytes)
    where
        T: for<'a, 'b> rkyv::Serialize<
                HighSerializer<&'b mut AlignedVec, ArenaHandle<'a>, rancor::Error>,
            >,
    {
        self.body.clear();
        rkyv::api::high::to_bytes_in(body, &mut self.body).expect("messages always serialize");
        self.tail.put_u32_le(self.body.len() as u32);
        self.tail.put_u32_le(payload.len() as u32);
        self.tail.put_slice(&self.body);
        if payload.len() <= MAX_COPIED_LEN {
            self.tail.put_slice(&payload);
        } else {
            self.chunks.extend([self.tail.split().freeze(), payload]);
        }
    }

    pub async fn flush(&mut self) -> Result<()> {
        self.chunks.push(self.tail.split().freeze());
        self.stream.write_all_chunks(&mut self.chunks).await?;
        self.chunks.clear();
        Ok(())
    }
}

pub struct FrameReader {
    stream: RecvStream,
    buffer: BytesMut,
    body: AlignedVec,
}

impl FrameReader {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, buffer: BytesMut::new(), body: AlignedVec::new() }
    }

    async fn fill(&mut self, len: usize) -> Result<()> {
        while self.buffer.len() < len {
            if self.buffer.capacity() < len.max(self.buffer.len() + READ_LEN / 8) {
                self.buffer.reserve((len - self.buffer.len()).max(READ_LEN));
            }
            ensure!(self.stream.read_buf(&mut self.buffer).await? > 0, "the stream ended");
        }
        Ok(())
    }

    pub async fn next<T>(&mut self) -> Result<(T, Bytes)>
    where
        T: rkyv::Archive,
        T::Archived: for<'a> CheckBytes<HighValidator<'a, rancor::Error>>
            + rkyv::Deserialize<T, HighDeserializer<rancor::Error>>,
    {
        self.fill(8).await?;
        let (body_len, payload_len) =
            (self.buffer.get_u32_le() as usize, self.buffer.get_u32_le() as usize);
        ensure!(body_len + payload_len <= MAX_FRAME_LEN, "a frame is over the limit");
        self.fill(body_len + payload_len).await?;
        self.body.clear();
        self.body.extend_from_slice(&self.buffer[..body_len]);
        self.buffer.advance(body_len);
        Ok((rkyv::from_bytes(&self.body)?, self.buffer.split_to(payload_len).freeze()))
    }
}
