//! This process: its limits, its CPU time and the signals that stop it.

use std::io;
use std::time::Duration;

use futures_util::future::select_all;
use nix::libc::{self, c_int};
use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::time::TimeValLike;
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{SysconfVar, sysconf};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Raises the limit on open files as far as allowed.
pub fn raise_file_limit() -> io::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    // A sandbox may refuse it, and the process then does with the limit that it has.
    let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    Ok(())
}

/// CPU time used so far, in user and in system mode.
pub fn cpu_time() -> (Duration, Duration) {
    let usage = getrusage(UsageWho::RUSAGE_SELF).expect("RUSAGE_SELF is valid");
    let duration = |micros: i64| Duration::from_micros(micros as u64);
    (
        duration(usage.user_time().num_microseconds()),
        duration(usage.system_time().num_microseconds()),
    )
}

/// Seconds since some moment, from a clock that costs next to nothing to read.
pub fn coarse_seconds() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).expect("Linux has a coarse clock").tv_sec()
        as u64
}

pub fn page_len() -> usize {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().expect("Linux has a page size") as usize
}

/// 0 where there is no /proc.
pub fn resident_bytes() -> usize {
    let sizes = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    sizes.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0) * page_len()
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Waits until the terminal closes, unless this process was started to ignore that, as by nohup.
pub async fn hangup() -> io::Result<()> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    if ignored.is_none_or(|signals| signals & 1 != 0) {
        return std::future::pending().await;
    }
    signal(SignalKind::hangup())?.recv().await;
    Ok(())
}

/// The signals that ask for a clean stop. SIGUSR1 is memcached's. SIGXCPU and SIGPWR warn of an
/// end that cannot be caught.
const STOP_SIGNALS: [c_int; 6] =
    [libc::SIGTERM, libc::SIGINT, libc::SIGQUIT, libc::SIGUSR1, libc::SIGXCPU, libc::SIGPWR];

/// The signals that mean nothing here, and would end the process if they were not caught. A write
/// that raises SIGXFSZ fails too, as on a full disk. Rust's runtime already ignores SIGPIPE.
const IGNORED_SIGNALS: [c_int; 7] = [
    libc::SIGUSR2,
    libc::SIGXFSZ,
    libc::SIGALRM,
    libc::SIGVTALRM,
    libc::SIGPROF,
    libc::SIGIO,
    libc::SIGSTKFLT,
];

/// The signals that ask for a clean stop, caught from the moment that this is made.
pub struct StopSignals(Vec<Signal>);

impl StopSignals {
    /// Also makes the signals that mean nothing harmless, for as long as the process lives.
    pub fn catch() -> io::Result<Self> {
        for number in IGNORED_SIGNALS.into_iter().chain(libc::SIGRTMIN()..=libc::SIGRTMAX()) {
            // The handler outlasts the stream. An emulator may keep a signal for itself, and that
            // is no reason not to start.
            let _ = signal(SignalKind::from_raw(number));
        }
        let streams = STOP_SIGNALS.into_iter().map(|number| signal(SignalKind::from_raw(number)));
        Ok(Self(streams.collect::<io::Result<_>>()?))
    }

    pub async fn received(&mut self) {
        select_all(self.0.iter_mut().map(|stream| Box::pin(stream.recv()))).await;
    }
}
