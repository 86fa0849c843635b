//! Writes log lines to standard error, and never waits for whoever reads it.
//!
//! A line is written at once, so that it outlasts a crash. If a pipe or a terminal has no room, the line
//! is dropped and counted.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use nix::libc::PIPE_BUF;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);
/// Whether the last line was cut short, and lacks its end. It changes only under the lock of stderr.
static IS_MID_LINE: AtomicBool = AtomicBool::new(false);

pub fn dropped_log_lines() -> u64 {
    DROPPED_LINES.load(Relaxed)
}

/// Each `write` must be one whole line.
pub struct LossyStderr;

impl Write for LossyStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut stderr = io::stderr().lock();
        let line_end = IS_MID_LINE.load(Relaxed).then_some(&b"\n"[..]);
        // A pipe that has room at all takes this much without blocking.
        for piece in line_end.into_iter().chain(line.chunks(PIPE_BUF)) {
            if !has_room(&stderr) || stderr.write_all(piece).is_err() {
                DROPPED_LINES.fetch_add(1, Relaxed);
                break;
            }
            IS_MID_LINE.store(!piece.ends_with(b"\n"), Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn has_room(file: &impl AsFd) -> bool {
    let mut wanted = [PollFd::new(file.as_fd(), PollFlags::POLLOUT)];
    poll(&mut wanted, PollTimeout::ZERO) == Ok(1)
}
