//! Calls between nodes: the traits that the cluster is written against, and QUIC behind them.

mod answer;
mod frame;
mod health;
mod link;
mod message;
mod quic;
mod tcp_tls;
mod tls;

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;

pub use health::*;
pub use message::*;
pub use quic::Quic;
pub use tcp_tls::{Trust, acceptor, connector};
pub use tls::{Authority, Credentials, cluster_name};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub id: MasterId,
    pub address: SocketAddr,
}

/// A response and its payload.
pub type Reply = (Response, Bytes);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error("unreachable")]
    NotSent,
    /// The request may or may not have been carried out.
    #[error("no answer")]
    Unanswered,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Probe {
    Reached,
    Silent,
    /// The two cannot be in one cluster, for this reason.
    Incompatible(&'static str),
}

pub trait Transport: Send + Sync {
    /// Sends a request at most once, to `via`, which passes it on unless it is `to`. Calls may
    /// overtake each other.
    fn call(
        &self,
        via: Peer,
        to: MasterId,
        lane: Lane,
        request: Request,
        payload: Bytes,
        limit: Duration,
    ) -> BoxFuture<'static, Result<Reply, CallError>>;

    /// Sends one request on a connection of its own, to whichever node is at `address`. Neither side
    /// needs to be a member.
    fn call_once(
        &self,
        address: SocketAddr,
        request: Request,
        limit: Duration,
    ) -> BoxFuture<'static, Result<Reply, CallError>>;

    /// Finds out whether a node is there, without being a member yet.
    fn probe(&self, address: SocketAddr, limit: Duration) -> BoxFuture<'static, Probe>;

    /// Says who is calling, and ends the calls to all but `peers`.
    fn set_members(&self, this: MasterId, peers: &[Peer]);
}

/// What answers calls.
pub trait Service: Send + Sync {
    /// `to` is the incarnation that the caller believes is here.
    fn handle(&self, to: MasterId, request: Request, payload: Bytes) -> BoxFuture<'static, Reply>;
}
