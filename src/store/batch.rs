//! Running a batch of commands: prefetching across it, and waiting when the log is busy.

use std::time::Duration;

use super::session::Session;
use super::{Command, Failure, Outcome, Scratch, Store, Tickets};
use crate::log::{Busy, LogPosition};

/// Commands whose cache misses overlap, and that share one hold of the head.
const WINDOW: usize = 32;

#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// How many commands have an outcome.
    pub done: usize,
    /// How far the log must be durable before those outcomes may be revealed.
    pub depends_on: LogPosition,
    /// The last outcome keeps a guarded command from running.
    pub halted: bool,
}

impl Store {
    /// Runs hashed commands in order from `progress.done`, until they end, the log is busy, `scratch`
    /// wants spilled values or more room, or `emit` returns false. That gets each one's number, outcome
    /// and value.
    pub fn execute(
        &self,
        commands: &[Command],
        data: &[u8],
        tickets: Tickets<'_>,
        scratch: &mut Scratch,
        progress: &mut Progress,
        emit: &mut impl FnMut(usize, Outcome, &[u8]) -> bool,
    ) -> Result<(), Busy> {
        scratch.with_thread_buffers(|scratch| {
            self.execute_windows(commands, data, tickets, scratch, progress, emit)
        })
    }

    #[inline]
    fn execute_windows(
        &self,
        commands: &[Command],
        data: &[u8],
        tickets: Tickets<'_>,
        scratch: &mut Scratch,
        progress: &mut Progress,
        emit: &mut impl FnMut(usize, Outcome, &[u8]) -> bool,
    ) -> Result<(), Busy> {
        let now = self.log.now();
        self.apply_due_flushes(now)?;
        let pinned = &crossbeam_epoch::pin();
        for window in commands[progress.done..].chunks(WINDOW) {
            if window.len() > 1 {
                window.iter().for_each(|command| self.index.prefetch_bucket(command.hash));
                window
                    .iter()
                    .for_each(|command| self.index.prefetch_overflow(command.hash, pinned));
                for command in window {
                    // A write needs only the old header and key.
                    self.index.prefetch_entry(
                        command.hash,
                        if command.op.is_write() { 2 } else { 3 },
                        pinned,
                    );
                }
            }
            let mut session = Session::new(self, now, pinned, progress.depends_on);
            let mut go_on = Ok(true);
            for command in window {
                let mut value_len = 0;
                go_on = if command.guarded && progress.halted {
                    Ok(emit(progress.done, Outcome::Skipped, &[]))
                } else {
                    let number = progress.done;
                    session.run(
                        command,
                        data,
                        || tickets.get(number),
                        scratch,
                        |outcome, value| {
                            progress.halted = outcome.halts();
                            value_len = value.len();
                            emit(progress.done, outcome, value)
                        },
                    )
                };
                scratch.room.spend(value_len);
                if go_on.is_ok() {
                    (progress.done, progress.depends_on) = (progress.done + 1, session.depends_on);
                }
                if !matches!(go_on, Ok(true)) {
                    break;
                }
            }
            if session.appender.take().is_some() {
                if self.index.is_crowded() {
                    self.index.grow(window.len(), &mut scratch.entry);
                }
                self.shed_if_short();
            }
            scratch.answer.clear();
            scratch.answer.shrink_to(64 << 10);
            if scratch.fetched.is_wanting() {
                self.want_values(&commands[progress.done + 1..], data, pinned, scratch);
                return Ok(());
            }
            if scratch.room.wanted().is_some() {
                return Ok(());
            }
            if !go_on? {
                break;
            }
        }
        if progress.done == commands.len() {
            scratch.fetched.clear();
        }
        Ok(())
    }

    /// Like `execute`, but waits while the log is busy. Past `patience`, all that are left fail.
    pub async fn run(
        &self,
        commands: &[Command],
        data: &[u8],
        scratch: &mut Scratch,
        (halted, patience): (bool, Duration),
        mut emit: impl FnMut(usize, Outcome, &[u8]) -> bool,
    ) -> Progress {
        let mut progress = Progress { halted, ..Progress::default() };
        if self
            .retry(patience, || {
                self.execute(commands, data, Tickets::default(), scratch, &mut progress, &mut emit)
            })
            .await
            .is_err()
        {
            (progress.done..commands.len())
                .for_each(|i| _ = emit(i, Outcome::Failed(Failure::Stalled), &[]));
            progress.done = commands.len();
        }
        progress
    }

    /// Repeats `attempt` after each step of the log's progress, for at most `patience`.
    pub async fn retry<T>(
        &self,
        patience: Duration,
        mut attempt: impl FnMut() -> Result<T, Busy>,
    ) -> Result<T, Busy> {
        if let Ok(done) = attempt() {
            return Ok(done);
        }
        tokio::time::timeout(patience, self.log.signals().until(|| attempt().ok()))
            .await
            .map_err(|_| Busy)
    }
}
