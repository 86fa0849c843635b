//! The simulated network. As with QUIC, a cut delays messages, until their connection times out.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::process::Process;
use super::world::{Shared, node_at};
use super::{ms, sleep};
use crate::sys::Watched;
use crate::transport::{
    CallError, Lane, MasterId, Peer, Probe, Reply, Request, Service, Transport,
};

const IDLE_LIMIT: Duration = ms(5000);

/// What a script does to a call.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Pass,
    /// Until the filter changes its mind.
    Hold,
    HoldReply,
    /// The caller learns at once that the connection is gone.
    LoseReply,
    /// The same, and the request is held.
    Straggle,
}

pub type Filter = Box<dyn FnMut(usize, usize, &Request) -> Fate + Send>;

#[derive(Default)]
pub struct Network {
    /// From and to.
    pub cuts: Watched<BTreeSet<(usize, usize)>>,
    pub filter: Mutex<Option<Filter>>,
    pub weather: Mutex<Weather>,
    pub calls: Mutex<u64>,
}

#[derive(Clone, Copy, Default)]
pub struct Weather {
    pub max_delay_ms: u64,
    /// Of a thousand calls, how many lose their connection.
    pub losses: u32,
    /// Of every node's link, in bytes per millisecond; 0 for no limit.
    pub bandwidth: u64,
}

pub struct Endpoint {
    pub world: Weak<Shared>,
    pub node: usize,
    pub process: Weak<Process>,
}

impl Shared {
    /// False if the message is lost.
    async fn travel(&self, from: usize, to: usize, len: usize) -> bool {
        if from == to {
            return true;
        }
        let weather = *self.network.weather.lock();
        if let Some(micros) =
            (1000 * len as u64).checked_div(weather.bandwidth).filter(|&micros| micros > 20)
        {
            tokio::time::sleep_until(self.occupy_links([from, to], Duration::from_micros(micros)))
                .await;
        }
        let delay = self.random.lock().u64(..=weather.max_delay_ms.max(1));
        sleep(delay).await;
        let open = self.network.cuts.until(|cuts| !cuts.contains(&(from, to)));
        tokio::time::timeout(IDLE_LIMIT, open).await.is_ok()
    }

    fn fate(&self, from: usize, to: usize, request: &Request) -> Fate {
        self.network.filter.lock().as_mut().map_or(Fate::Pass, |filter| filter(from, to, request))
    }

    async fn hold(&self, from: usize, to: usize, request: &Request, fates: &[Fate]) {
        while fates.contains(&self.fate(from, to, request)) {
            sleep(5).await;
        }
    }

    /// Goes on whatever becomes of the caller.
    async fn deliver(
        self: Arc<Self>,
        (from, at): (usize, usize),
        to: MasterId,
        (request, payload): (Request, Bytes),
        answer: oneshot::Sender<Reply>,
    ) {
        let mut answer = Some(answer);
        let is_unlucky =
            from != at && self.random.lock().u32(..1000) < self.network.weather.lock().losses;
        let fate = self.fate(from, at, &request);
        let is_late = is_unlucky && self.random.lock().bool();
        if is_late || fate == Fate::Straggle {
            answer = None;
            let delay = self.random.lock().u64(..300);
            sleep(delay).await;
        }
        if matches!(fate, Fate::Hold | Fate::Straggle) {
            self.hold(from, at, &request, &[Fate::Hold, Fate::Straggle]).await;
        }
        let kept = (fate == Fate::HoldReply).then(|| request.clone());
        if !self.travel(from, at, payload.len()).await {
            return;
        }
        let target =
            self.process(at).and_then(|process| Some((process.service.get()?.clone(), process)));
        let reply = target.map(|(service, process)| {
            process.spawn(async move { service.handle(to, request, payload).await })
        });
        let Some(Ok(reply)) = futures_util::future::OptionFuture::from(reply).await else {
            return tokio::time::sleep(IDLE_LIMIT).await;
        };
        if let Some(request) = &kept {
            self.hold(from, at, request, &[Fate::HoldReply]).await;
        }
        if self.travel(at, from, reply.1.len()).await && !is_unlucky && fate != Fate::LoseReply {
            answer.map(|answer| answer.send(reply));
        }
    }
}

impl Transport for Endpoint {
    fn call(
        &self,
        via: Peer,
        to: MasterId,
        _: Lane,
        request: Request,
        payload: Bytes,
        limit: Duration,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let (world, process) = (self.world.upgrade().unwrap(), self.process.upgrade().unwrap());
        let ((answer, reply), at) = (oneshot::channel(), node_at(via.address));
        *world.network.calls.lock() += 1;
        tokio::spawn(world.deliver((self.node, at), to, (request, payload), answer));
        let is_linked = process.peers.read(|peers| peers.contains(&via.id));
        async move {
            tokio::select! {
                biased;
                reply = tokio::time::timeout(limit, reply) => reply.ok().and_then(Result::ok).ok_or(CallError::Unanswered),
                () = process.peers.until(|peers| !peers.contains(&via.id)), if is_linked => Err(CallError::Unanswered),
            }
        }
        .boxed()
    }

    fn call_once(
        &self,
        address: SocketAddr,
        request: Request,
        limit: Duration,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let world = self.world.upgrade().unwrap();
        let (answer, reply) = oneshot::channel();
        let ends = (self.node, node_at(address));
        tokio::spawn(world.deliver(ends, MasterId::default(), (request, Bytes::new()), answer));
        tokio::time::timeout(limit, reply)
            .map(|reply| reply.ok().and_then(Result::ok).ok_or(CallError::Unanswered))
            .boxed()
    }

    fn probe(&self, address: SocketAddr, limit: Duration) -> BoxFuture<'static, Probe> {
        let (world, from, to) = (self.world.upgrade().unwrap(), self.node, node_at(address));
        let handshake = async move {
            let is_there = world.travel(from, to, 0).await && world.process(to).is_some();
            if !(is_there && world.travel(to, from, 0).await) {
                std::future::pending::<()>().await;
            }
        };
        tokio::time::timeout(limit, handshake)
            .map(|ended| ended.map_or(Probe::Silent, |()| Probe::Reached))
            .boxed()
    }

    fn set_members(&self, _: MasterId, peers: &[Peer]) {
        self.process
            .upgrade()
            .unwrap()
            .peers
            .set_if(peers.iter().map(|peer| peer.id).collect(), |new, old| new != old);
    }
}
