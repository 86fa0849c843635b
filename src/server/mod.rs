//! The client port: accepts connections and shares them out among the workers.

mod access;
mod alone;
mod budget;
mod buffers;
mod channel;
mod clients;
mod connection;
mod control;
mod counters;
mod export;
mod listener;
mod persistence;
mod replies;
mod report;
mod scans;
mod settings;
mod spares;
mod stall;
mod stats;
mod stream;
mod worker;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub use access::Access;
pub use alone::Alone;
pub use listener::Listener;
pub use report::Report;

use crate::cluster::Cluster;
use crate::config::Config;
use crate::index::Seed;
use crate::store::Store;
use crate::sys::{BusyPoll, FileShares, Verbosity, blocking, cgroup};
use crate::tier::Tier;
use budget::BufferBudget;
use buffers::BufferStock;
use clients::Clients;
use connection::Connection;
use counters::{Counter, Totals};
use listener::Accepted;
use worker::Worker;

/// Sockets beyond the clients' share of the files, on which those over the limit are told so.
const REFUSAL_SOCKETS: usize = 8;
/// A long buffer that nobody has used for so long is freed.
const SPARE_LIFE: Duration = Duration::from_secs(1);

pub enum Backend {
    Alone(Alone),
    Cluster(Arc<Cluster>),
}

impl Backend {
    pub fn tier(&self) -> &Arc<Tier> {
        match self {
            Self::Alone(alone) => &alone.tier,
            Self::Cluster(cluster) => &cluster.tier,
        }
    }

    pub fn store(&self) -> Arc<Store> {
        match self {
            Self::Alone(alone) => alone.store.clone(),
            Self::Cluster(cluster) => cluster.store(),
        }
    }
}

pub struct Server {
    config: Arc<Config>,
    access: RwLock<Access>,
    backend: Backend,
    seed: Seed,
    verbosity: Verbosity,
    workers: Vec<Worker>,
    started: Instant,
    clients: Clients,
    /// The most clients that the limit on open files leaves room for.
    client_files: usize,
    /// One permit for each socket that has been accepted and is still open.
    sockets: Arc<Semaphore>,
    budget: BufferBudget,
    /// Held while a page of a backup is made.
    exporting: tokio::sync::Mutex<()>,
    counted_before_reset: Mutex<Totals>,
    stopping: AtomicBool,
}

impl Server {
    /// Each of `runtimes` must have a single thread.
    pub fn new(
        config: Arc<Config>,
        access: Access,
        backend: Backend,
        verbosity: Verbosity,
        runtimes: Vec<(Handle, BusyPoll)>,
    ) -> Arc<Self> {
        let client_files = FileShares::current().clients(runtimes.len());
        let sockets = (client_files + REFUSAL_SOCKETS).min(Semaphore::MAX_PERMITS);
        let budget = BufferBudget::new(config.buffer_memory, cgroup::memory_limit());
        let wide_bytes = budget.wide_bytes / runtimes.len();
        let worker =
            |(runtime, busy_poll)| Worker::new(runtime, busy_poll, BufferStock::new(wide_bytes));
        Arc::new(Self {
            config,
            access: RwLock::new(access),
            exporting: Default::default(),
            seed: backend.store().index.seed(),
            backend,
            verbosity,
            workers: runtimes.into_iter().map(worker).collect(),
            started: Instant::now(),
            clients: Clients::default(),
            client_files,
            sockets: Arc::new(Semaphore::new(sockets)),
            budget,
            counted_before_reset: Mutex::default(),
            stopping: AtomicBool::new(false),
        })
    }

    /// Accepts connections for as long as it is polled.
    pub async fn accept(self: Arc<Self>, listener: Listener) {
        for turn in (0..self.workers.len()).cycle() {
            match listener.accept().await {
                Ok(stream) => {
                    let place = self.sockets.clone().acquire_owned().await;
                    let place = place.expect("the semaphore is never closed");
                    self.workers[turn].runtime.spawn(self.clone().serve(turn, stream, place));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// Frees the long buffers that have gone out of use, for as long as it is polled.
    pub async fn free_unused_buffers(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SPARE_LIFE).await;
            self.budget.requests.spares.drop_unused();
            self.budget.replies.spares.drop_unused();
        }
    }

    fn connection_limit(&self) -> usize {
        self.client_files.min(self.config.tunables.conn_limit.load(Relaxed) as usize)
    }

    async fn serve(
        self: Arc<Self>,
        worker: usize,
        accepted: Accepted,
        _place: OwnedSemaphorePermit,
    ) {
        let worker = &self.workers[worker];
        let ended =
            if let Some(client) = self.clients.admit(accepted.ends(), self.connection_limit()) {
                worker.counters.add(Counter::TotalConnections, 1);
                let tls = self.access.read().acceptor(accepted.1);
                let is_tls = tls.is_some();
                match stream::open(accepted.0, tls).await {
                    Ok(stream) => Connection::new(&self, worker, stream, client).run().await,
                    Err(error) => {
                        worker.counters.add(Counter::SslHandshakeErrors, is_tls.into());
                        Err(error)
                    }
                }
            } else {
                worker.counters.add(Counter::RejectedConnections, 1);
                (&accepted.0).write_all(b"ERROR Too many open connections\r\n")
            };
        if let Err(error) = ended {
            tracing::debug!("a client's connection ended: {error}");
        }
    }

    /// Reads passwords and certificates again. Open connections go on; after an error, so do the old ones.
    pub async fn reload(&self) -> anyhow::Result<()> {
        let config = self.config.clone();
        let loaded = blocking(move || Access::load(&config)).await;
        let result = loaded.map(|access| *self.access.write() = access);
        match &result {
            Ok(()) => tracing::info!("passwords and certificates were read again"),
            Err(error) => tracing::error!("the old passwords and certificates stay: {error:#}"),
        }
        result
    }

    /// Starts no more requests, and gives those under way up to `limit` to be answered.
    pub async fn drain(&self, limit: Duration) {
        self.stopping.store(true, SeqCst);
        let started = Instant::now();
        while self.workers.iter().any(|worker| worker.busy.load(SeqCst) > 0)
            && started.elapsed() < limit
        {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}
