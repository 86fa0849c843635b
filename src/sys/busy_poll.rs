//! Keeps an event loop awake between messages that come close together.
//!
//! Waking a sleeping core costs more than a batch of requests, above all in a virtual machine, and a
//! replicated write needs six such wake-ups in a row. The loop yields its core to any other thread
//! while it polls, and sleeps as usual under light traffic.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::runtime::Handle;
use tokio::sync::Notify;

/// Messages in a row, each soon after the last, that count as heavy traffic.
const STREAK: u32 = 8;
/// A yield that lasts this long went to a thread that keeps the core. A sleeper would be woken
/// sooner than that, so polling pauses.
const CROWDED: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct BusyPoll(Option<Arc<Notify>>);

impl BusyPoll {
    /// Under heavy traffic, `runtime` polls for `window` after each message.
    pub fn start(runtime: &Handle, window: Duration) -> Self {
        let traffic = (!window.is_zero()).then(Arc::<Notify>::default);
        traffic.iter().for_each(|traffic| _ = runtime.spawn(poll(traffic.clone(), window)));
        Self(traffic)
    }

    #[inline]
    pub fn on_traffic(&self) {
        self.0.iter().for_each(|traffic| traffic.notify_one());
    }
}

async fn poll(traffic: Arc<Notify>, window: Duration) {
    let (mut last, mut streak, mut pause) = (Instant::now(), 0, Duration::ZERO);
    loop {
        traffic.notified().await;
        // Wider than the window, since sleeping itself stretches the gaps.
        streak = if last.elapsed() < 2 * window { STREAK.min(streak + 1) } else { 0 };
        last = Instant::now();
        while streak == STREAK && last.elapsed() < window {
            // This runs the other tasks, and looks at the sockets without blocking.
            tokio::task::yield_now().await;
            let now = Instant::now();
            if traffic.notified().now_or_never().is_some() {
                last = now;
                continue;
            }
            std::thread::yield_now();
            if now.elapsed() < CROWDED {
                pause = pause.saturating_sub(pause / 32);
            } else {
                pause = (2 * pause).clamp(Duration::from_millis(1), MAX_PAUSE);
                tokio::time::sleep(pause).await;
            }
        }
    }
}
