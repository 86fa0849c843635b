//! One run of a node's program: its clock, and tasks that can be frozen or killed together.

use std::cell::RefCell;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::cluster::{Cluster, ClusterService};
use crate::sys::{Clock, SIMULATED_WORK, Watched};
use crate::transport::MasterId;

pub struct DriftingClock {
    pub start: Instant,
    pub rate: f64,
    pub wall: Duration,
}

impl Clock for DriftingClock {
    fn monotonic(&self) -> Duration {
        Duration::from_secs(1000) + self.start.elapsed().mul_f64(self.rate)
    }

    fn wall(&self) -> Duration {
        self.wall + self.start.elapsed()
    }
}

pub struct Process {
    pub cluster: OnceLock<Arc<Cluster>>,
    pub service: OnceLock<Arc<ClusterService>>,
    /// The peers that it keeps links to.
    pub peers: Watched<Vec<MasterId>>,
    /// None once it is dead.
    tasks: Mutex<Option<JoinSet<()>>>,
    /// While it is frozen: the tasks that wait to go on.
    frozen: Arc<Mutex<Option<Vec<Waker>>>>,
    random: Mutex<fastrand::Rng>,
    span: tracing::Span,
    panicked: CancellationToken,
}

impl Process {
    pub fn new(node: usize, random: fastrand::Rng, panicked: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            panicked,
            cluster: OnceLock::new(),
            service: OnceLock::new(),
            peers: Watched::default(),
            tasks: Mutex::new(Some(JoinSet::new())),
            frozen: Arc::default(),
            random: Mutex::new(random),
            span: tracing::info_span!(parent: None, "node", n = node),
        })
    }

    /// The result never comes if the process dies first.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let ((done, result), frozen, span) =
            (oneshot::channel(), self.frozen.clone(), self.span.clone());
        let panicked = self.panicked.clone();
        let task = async move {
            let mut work = pin!(work);
            let result = poll_fn(|context| {
                if let Some(waiting) = &mut *frozen.lock() {
                    waiting.push(context.waker().clone());
                    return Poll::Pending;
                }
                span.in_scope(|| work.as_mut().poll(context))
            });
            match AssertUnwindSafe(result).catch_unwind().await {
                Ok(result) => _ = done.send(result),
                Err(_) => panicked.cancel(),
            }
        };
        if let Some(tasks) = &mut *self.tasks.lock() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn(SIMULATED_WORK.scope(RefCell::new(self.random.lock().fork()), task));
        }
        result
    }

    pub fn freeze(&self) {
        self.frozen.lock().get_or_insert_default();
    }

    pub fn thaw(&self) {
        let mut waiting = self.frozen.lock().take().unwrap_or_default();
        self.random.lock().shuffle(&mut waiting);
        waiting.into_iter().for_each(Waker::wake);
    }

    pub fn kill(&self) {
        self.tasks.lock().take();
    }
}
