//! An open loop: requests go out on a schedule, whether or not replies have come.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::wire::parse_reply;
use super::{BATCH_LIMIT, Requests, Tally};

/// Past this many unanswered requests the server is not keeping up.
const MAX_WAITING: u64 = 1 << 20;

struct Line {
    stream: TcpStream,
    output: Vec<u8>,
    input: Vec<u8>,
    /// When each unanswered request was due. Latency counts from there, so no stall can hide.
    due: VecDeque<Duration>,
}

fn unless_blocked(result: std::io::Result<usize>) -> Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        result => Ok(Some(result?)),
    }
}

impl Line {
    fn pump(&mut self, started: Instant, buffer: &mut [u8], tally: &mut Tally) -> Result<()> {
        if !self.output.is_empty() {
            let written = unless_blocked(self.stream.write(&self.output))?;
            self.output.drain(..written.unwrap_or(0));
        }
        let Some(&oldest) = self.due.front() else { return Ok(()) };
        let Some(len) = unless_blocked(self.stream.read(buffer))? else {
            ensure!(started.elapsed() < oldest + BATCH_LIMIT, "the server does not answer");
            return Ok(());
        };
        ensure!(len > 0, "the server closed the connection");
        self.input.extend_from_slice(&buffer[..len]);
        let (now, mut at) = (started.elapsed(), 0);
        while let Some((answer, len)) = parse_reply(&self.input[at..])?
            && let Some(due) = self.due.pop_front()
        {
            at += len;
            tally.requests += 1;
            tally.count(&answer);
            tally.latency.record((now - due).as_nanos() as u64)?;
        }
        self.input.drain(..at);
        Ok(())
    }
}

/// Keeps this thread busy throughout, since timers are too coarse.
pub fn run(
    mut requests: Requests,
    streams: Vec<TcpStream>,
    rate: u64,
    duration: Duration,
) -> Result<Tally> {
    let line =
        |stream| Line { stream, output: Vec::new(), input: Vec::new(), due: VecDeque::new() };
    let mut lines: Vec<_> = streams.into_iter().map(line).collect();
    let (started, mut sent, mut tally, mut buffer) =
        (Instant::now(), 0, Tally::new(), vec![0; 64 << 10]);
    let due = |number: u64| Duration::from_secs_f64(number as f64 / rate as f64);
    while due(sent) < duration || tally.requests < sent {
        let (now, count) = (started.elapsed().min(duration), lines.len());
        while due(sent) < now {
            ensure!(
                sent - tally.requests < MAX_WAITING,
                "the server cannot keep up with --rate {rate}"
            );
            let line = &mut lines[sent as usize % count];
            requests.write_next(&mut line.output);
            line.due.push_back(due(sent));
            sent += 1;
        }
        lines.iter_mut().try_for_each(|line| line.pump(started, &mut buffer, &mut tally))?;
    }
    Ok(tally)
}
