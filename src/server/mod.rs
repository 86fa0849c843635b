//! The client port: accepts connections and shares them out among the workers.

mod alone;
mod connection;
mod control;
mod counters;
mod persistence;
mod stats;
mod worker;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

pub use alone::Alone;

use crate::cluster::Cluster;
use crate::config::Config;
use crate::index::Seed;
use crate::store::Store;
use crate::sys::{BusyPoll, Verbosity};
use connection::Connection;
use counters::{Counter, Totals};
use worker::Worker;

const BACKLOG: u32 = 1024;
/// Connections that may hold a request longer than any value: a huge multi-get.
const MAX_LONG_LINES: usize = 8;

pub enum Backend {
    Alone(Alone),
    Cluster(Arc<Cluster>),
}

impl Backend {
    fn store(&self) -> Arc<Store> {
        match self {
            Self::Alone(alone) => alone.store.clone(),
            Self::Cluster(cluster) => cluster.store(),
        }
    }
}

pub struct Server {
    config: Arc<Config>,
    backend: Backend,
    seed: Seed,
    verbosity: Verbosity,
    workers: Vec<Worker>,
    started: Instant,
    connections: AtomicUsize,
    long_lines: Semaphore,
    counted_before_reset: Mutex<Totals>,
    stopping: AtomicBool,
}

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl Server {
    /// Each of `runtimes` must have a single thread.
    pub fn new(
        config: Arc<Config>,
        backend: Backend,
        verbosity: Verbosity,
        runtimes: Vec<(Handle, BusyPoll)>,
    ) -> Arc<Self> {
        Arc::new(Self {
            config,
            seed: backend.store().index.seed(),
            backend,
            verbosity,
            workers: runtimes.into_iter().map(Worker::new).collect(),
            started: Instant::now(),
            connections: AtomicUsize::new(0),
            long_lines: Semaphore::new(MAX_LONG_LINES),
            counted_before_reset: Mutex::default(),
            stopping: AtomicBool::new(false),
        })
    }

    /// Accepts connections for as long as it is polled.
    pub async fn accept(self: Arc<Self>, listener: TcpListener) {
        for turn in (0..self.workers.len()).cycle() {
            match listener.accept().await.and_then(|(stream, _)| stream.into_std()) {
                Ok(stream) => {
                    _ = self.workers[turn].runtime.spawn(self.clone().serve(turn, stream))
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    async fn serve(self: Arc<Self>, worker: usize, mut stream: std::net::TcpStream) {
        let worker = &self.workers[worker];
        let ended = if self.connections.fetch_add(1, Relaxed) < self.config.conn_limit {
            worker.counters.add(Counter::TotalConnections, 1);
            match stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) {
                Ok(stream) => Connection::new(&self, worker, stream).run().await,
                Err(error) => Err(error),
            }
        } else {
            worker.counters.add(Counter::RejectedConnections, 1);
            stream.write_all(b"ERROR Too many open connections\r\n")
        };
        self.connections.fetch_sub(1, Relaxed);
        if let Err(error) = ended {
            tracing::debug!("a client's connection ended: {error}");
        }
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
