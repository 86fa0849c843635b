//! The QUIC endpoint, tuned for a data centre.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use quinn::congestion::CubicConfig;
use quinn::{
    AckFrequencyConfig, Connection, ConnectionError, Endpoint, EndpointConfig, Incoming,
    MtuDiscoveryConfig, TransportConfig,
};
use rustc_hash::FxHashMap;
use socket2::{Domain, Socket, Type};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::frame::Question;
use super::link::Link;
use super::tls::{Credentials, NODE_NAME, incompatibility};
use super::{CallError, Lane, MasterId, Peer, Probe, Reply, Request, Service, Transport, answer};

/// quinn sends ten packets in one system call, and together they must fit a UDP datagram.
const MAX_MTU: u16 = 6500;
const SOCKET_BUFFER_LEN: usize = 4 << 20;
const CONNECT_LIMIT: Duration = Duration::from_secs(2);
/// How long a node waits to be dialled by a younger one, before it dials itself.
const SHARE_LIMIT: Duration = Duration::from_millis(150);

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// Two nodes share one connection where they can, so that calls and answers share packets.
pub struct Quic {
    endpoint: Endpoint,
    runtime: tokio::runtime::Handle,
    reported: Reported,
    calls: Mutex<Calls>,
    /// The connections that peers have dialled.
    inbound: watch::Sender<FxHashMap<MasterId, Connection>>,
    /// This node's own address and service, which its calls to itself reach directly.
    local: OnceLock<(SocketAddr, Weak<dyn Service>)>,
}

struct Calls {
    from: MasterId,
    count: u64,
    links: FxHashMap<MasterId, Link>,
}

fn transport_config(idle_limit: Duration) -> Result<Arc<TransportConfig>> {
    let (mut acks, mut mtu, mut cubic) =
        (AckFrequencyConfig::default(), MtuDiscoveryConfig::default(), CubicConfig::default());
    // With the default delay, one lost packet would stall a write for 26 ms. The threshold lets most
    // acknowledgements ride on an answer.
    acks.max_ack_delay(Some(Duration::from_millis(1))).ack_eliciting_threshold(10_u32.into());
    mtu.upper_bound(MAX_MTU);
    cubic.initial_window(1 << 20);
    let mut config = TransportConfig::default();
    config
        .initial_rtt(Duration::from_millis(1))
        .ack_frequency_config(Some(acks))
        .mtu_discovery_config(Some(mtu))
        .congestion_controller_factory(Arc::new(cubic))
        .stream_receive_window((2_u32 << 20).into())
        .receive_window((10_u32 << 20).into())
        .send_window(10 << 20)
        .max_concurrent_bidi_streams((Lane::ALL.len() as u32).into())
        .max_concurrent_uni_streams(0_u32.into())
        .datagram_receive_buffer_size(None)
        .max_idle_timeout(Some(idle_limit.try_into()?));
    Ok(Arc::new(config))
}

impl Quic {
    /// Binds the endpoint, which the current runtime then drives.
    pub fn bind(
        address: SocketAddr,
        credentials: &Credentials,
        idle_limit: Duration,
    ) -> Result<Arc<Self>> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_recv_buffer_size(SOCKET_BUFFER_LEN)?;
        socket.set_send_buffer_size(SOCKET_BUFFER_LEN)?;
        socket
            .bind(&address.into())
            .with_context(|| format!("cannot listen for other nodes on UDP {address}"))?;

        let transport = transport_config(idle_limit)?;
        let (mut server, mut client) =
            (credentials.server(super::WIRE_VERSION)?, credentials.client()?);
        server.transport_config(transport.clone());
        client.transport_config(transport);
        let mut config = EndpointConfig::default();
        config.max_udp_payload_size(MAX_MTU)?;
        let mut endpoint =
            Endpoint::new(config, Some(server), socket.into(), Arc::new(quinn::TokioRuntime))?;
        endpoint.set_default_client_config(client);
        let runtime = tokio::runtime::Handle::current();
        let calls = Mutex::new(Calls { from: MasterId(0), count: 0, links: FxHashMap::default() });
        Ok(Arc::new(Self {
            endpoint,
            runtime,
            reported: Reported::default(),
            calls,
            inbound: watch::Sender::default(),
            local: OnceLock::new(),
        }))
    }

    /// Starts answering other nodes, which know this one by `address`. Must precede any `call`.
    pub fn serve(&self, address: SocketAddr, service: Arc<dyn Service>) {
        assert!(
            self.local.set((address, Arc::downgrade(&service))).is_ok(),
            "an endpoint has one service"
        );
        let (endpoint, inbound, reported) =
            (self.endpoint.clone(), self.inbound.clone(), self.reported.clone());
        self.runtime.spawn(async move {
            while let Some(incoming) = endpoint.accept().await {
                tokio::spawn(accept(incoming, service.clone(), inbound.clone(), reported.clone()));
            }
        });
    }

    fn open_link(&self, from: MasterId, to: Peer, service: Weak<dyn Service>) -> Link {
        let (endpoint, mut inbound) = (self.endpoint.clone(), self.inbound.subscribe());
        let reported = self.reported.clone();
        Link::open(&self.runtime, async move {
            let mut tasks = JoinSet::new();
            let dialled = inbound.wait_for(|connections| connections.contains_key(&to.id));
            if to.id > from
                && let Ok(Ok(connections)) = tokio::time::timeout(SHARE_LIMIT, dialled).await
            {
                return Ok((connections[&to.id].clone(), tasks));
            }
            let connection =
                tokio::time::timeout(CONNECT_LIMIT, endpoint.connect(to.address, NODE_NAME)?)
                    .await?
                    .inspect_err(|error| report(to.address, error, &reported))?;
            tasks.spawn(answer::serve(
                connection.clone(),
                service.upgrade().context("the node is stopping")?,
                |_| {},
            ));
            Ok((connection, tasks))
        })
    }
}

/// When a peer that was turned away was last logged. It will try again many times a second.
type Reported = Arc<Mutex<Option<Instant>>>;

fn report(peer: SocketAddr, error: &ConnectionError, reported: &Reported) {
    let Some(cause) = incompatibility(error) else {
        return tracing::debug!("no connection with {peer}: {error}");
    };
    let mut reported = reported.lock();
    if reported.is_none_or(|at| at.elapsed() >= REPORT_INTERVAL) {
        *reported = Some(Instant::now());
        tracing::warn!("turned away the peer at {peer}: {cause} ({error})");
    }
}

async fn accept(
    incoming: Incoming,
    service: Arc<dyn Service>,
    inbound: watch::Sender<FxHashMap<MasterId, Connection>>,
    reported: Reported,
) {
    let from = incoming.remote_address();
    let connection = match incoming.await {
        Ok(connection) => connection,
        Err(error) => return report(from, &error, &reported),
    };
    let (shared, known) = (connection.clone(), inbound.clone());
    let on_caller =
        move |id| known.send_modify(|connections| _ = connections.insert(id, shared.clone()));
    let _ = answer::serve(connection, service, on_caller).await;
    inbound.send_modify(|connections| {
        connections.retain(|_, connection| connection.close_reason().is_none())
    });
}

impl Transport for Quic {
    fn call(
        &self,
        via: Peer,
        to: MasterId,
        lane: Lane,
        request: Request,
        payload: Bytes,
        limit: Duration,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let (address, service) = self.local.get().expect("the endpoint is serving");
        if *address == via.address
            && let Some(service) = service.upgrade()
        {
            let reply = tokio::time::timeout(limit, service.handle(to, request, payload));
            return reply.map(|reply| reply.map_err(|_| CallError::Unanswered)).boxed();
        }
        let Calls { from, count, links } = &mut *self.calls.lock();
        if links.get(&via.id).is_none_or(Link::is_broken) {
            links.insert(via.id, self.open_link(*from, via, service.clone()));
        }
        *count += 1;
        let answer =
            links[&via.id].call(lane, Question { call: *count, from: *from, to, request }, payload);
        tokio::time::timeout(limit, answer)
            .map(|answer| answer.ok().and_then(Result::ok).unwrap_or(Err(CallError::Unanswered)))
            .boxed()
    }

    fn call_once(
        &self,
        address: SocketAddr,
        request: Request,
        limit: Duration,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let connecting = self.endpoint.connect(address, NODE_NAME);
        let link = Link::open(&self.runtime, async { Ok((connecting?.await?, JoinSet::new())) });
        let nobody = MasterId::default();
        let lane = request.lane();
        let question = Question { call: 1, from: nobody, to: nobody, request };
        async move {
            let answer = tokio::time::timeout(limit, link.call(lane, question, Bytes::new())).await;
            answer.ok().and_then(Result::ok).unwrap_or(Err(CallError::Unanswered))
        }
        .boxed()
    }

    fn probe(&self, address: SocketAddr, limit: Duration) -> BoxFuture<'static, Probe> {
        let connecting = self.endpoint.connect(address, NODE_NAME);
        async move {
            let Ok(connecting) = connecting else { return Probe::Silent };
            match tokio::time::timeout(limit, connecting).await {
                Ok(Ok(_)) => Probe::Reached,
                Ok(Err(error)) => {
                    incompatibility(&error).map_or(Probe::Silent, Probe::Incompatible)
                }
                Err(_) => Probe::Silent,
            }
        }
        .boxed()
    }

    fn set_members(&self, this: MasterId, peers: &[Peer]) {
        let mut calls = self.calls.lock();
        calls.from = this;
        calls.links.retain(|id, _| peers.iter().any(|peer| peer.id == *id));
    }
}
