//! The threads that run a log's cleaner.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use super::Subject;

/// Dropping this stops the threads, after the passes that they are in.
pub struct CleanerThreads<S: Subject> {
    subject: Arc<S>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl<S: Subject> CleanerThreads<S> {
    pub fn start(subject: Arc<S>, count: usize) -> io::Result<Self> {
        let mut this = Self { subject, stop: Arc::default(), threads: Vec::new() };
        for rank in 0..count {
            let (subject, stop) = (this.subject.clone(), this.stop.clone());
            let thread = std::thread::Builder::new().name(format!("cleaner-{rank}"));
            this.threads.push(thread.spawn(move || run(&*subject, rank, &stop))?);
        }
        Ok(this)
    }
}

fn run(subject: &impl Subject, rank: usize, stop: &AtomicBool) {
    let (cleaner, log) = (subject.cleaner(), subject.log());
    loop {
        let seen = log.signals().cleaner_wakes();
        if stop.load(Relaxed) {
            return;
        }
        if !cleaner.step(subject, rank) {
            // Only the first thread has work that comes with time.
            let limit = if rank == 0 { cleaner.rest_limit(log) } else { Duration::from_secs(60) };
            log.signals().rest(seen, limit);
        }
    }
}

impl<S: Subject> Drop for CleanerThreads<S> {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.subject.log().signals().wake_cleaner();
        for thread in self.threads.drain(..) {
            thread.join().expect("a cleaner does not panic");
        }
    }
}
