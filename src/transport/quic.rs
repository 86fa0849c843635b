//! The QUIC endpoint, tuned for a data centre.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use quinn::congestion::CubicConfig;
use quinn::{AckFrequencyConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, TransportConfig};
use rustc_hash::FxHashMap;
use socket2::{Domain, Socket, Type};

use super::link::{self, Link};
use super::tls::{Credentials, NODE_NAME};
use super::{CallError, Lane, MasterId, Peer, Reply, Request, Service, Transport};

/// quinn sends ten packets in one system call, and together they must fit a UDP datagram.
const MAX_MTU: u16 = 6500;
const SOCKET_BUFFER_LEN: usize = 4 << 20;

pub struct Quic {
    endpoint: Endpoint,
    runtime: tokio::runtime::Handle,
    links: Mutex<FxHashMap<MasterId, Link>>,
    /// This node's own address and service, which its calls to itself reach directly.
    local: OnceLock<(SocketAddr, Weak<dyn Service>)>,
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
        let (mut server, mut client) = (credentials.server()?, credentials.client()?);
        server.transport_config(transport.clone());
        client.transport_config(transport);
        let mut config = EndpointConfig::default();
        config.max_udp_payload_size(MAX_MTU)?;
        let mut endpoint =
            Endpoint::new(config, Some(server), socket.into(), Arc::new(quinn::TokioRuntime))?;
        endpoint.set_default_client_config(client);
        let runtime = tokio::runtime::Handle::current();
        Ok(Arc::new(Self { endpoint, runtime, links: Mutex::default(), local: OnceLock::new() }))
    }

    /// Starts answering other nodes, which know this one by `address`.
    pub fn serve(&self, address: SocketAddr, service: Arc<dyn Service>) {
        assert!(
            self.local.set((address, Arc::downgrade(&service))).is_ok(),
            "an endpoint has one service"
        );
        let endpoint = self.endpoint.clone();
        self.runtime.spawn(async move {
            while let Some(incoming) = endpoint.accept().await {
                let (from, service) = (incoming.remote_address(), service.clone());
                tokio::spawn(async move {
                    match incoming.await {
                        Ok(connection) => link::serve(connection, service).await,
                        Err(error) => tracing::warn!(%from, "no connection with a peer: {error}"),
                    }
                });
            }
        });
    }
}

impl Transport for Quic {
    fn call(
        &self,
        to: Peer,
        lane: Lane,
        request: Request,
        payload: Bytes,
        limit: Duration,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        if let Some((_, service)) = self.local.get().filter(|(address, _)| *address == to.address)
            && let Some(service) = service.upgrade()
        {
            let reply = tokio::time::timeout(limit, service.handle(to.id, request, payload));
            return reply.map(|reply| reply.map_err(|_| CallError::Unanswered)).boxed();
        }
        let mut links = self.links.lock();
        if links.get(&to.id).is_none_or(Link::is_broken) {
            let endpoint = self.endpoint.clone();
            links.insert(
                to.id,
                Link::open(&self.runtime, to.id, move || {
                    Ok(endpoint.connect(to.address, NODE_NAME)?)
                }),
            );
        }
        let answer = tokio::time::timeout(limit, links[&to.id].call(lane, request, payload));
        answer
            .map(|answer| answer.ok().and_then(Result::ok).unwrap_or(Err(CallError::Unanswered)))
            .boxed()
    }

    fn retain(&self, peers: &[Peer]) {
        self.links.lock().retain(|id, _| peers.iter().any(|peer| peer.id == *id));
    }
}
