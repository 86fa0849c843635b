//! Asks nodes what they know of the map. It works between any two holders of the cluster's
//! certificates, whether or not they are members yet.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;

use super::local::Recollection;
use super::map::ClusterMap;
use crate::transport::{Caller, Request, Response, Transport};

/// By the address that answered.
pub type Answers = BTreeMap<SocketAddr, Recollection>;

/// Where the members are that `map` counts as alive.
pub fn addresses_in(map: Option<&ClusterMap>) -> impl Iterator<Item = SocketAddr> {
    map.into_iter().flat_map(ClusterMap::alive).map(|member| member.peer_address)
}

/// Asks all of `addresses` at once, and yields each with its answer, if one came within `timeout`.
pub fn ask_nodes<A: IntoIterator<Item = SocketAddr>>(
    transport: &dyn Transport,
    addresses: A,
    caller: Option<Caller>,
    timeout: Duration,
) -> FuturesUnordered<impl Future<Output = (SocketAddr, Option<Recollection>)> + use<A>> {
    let ask = |address| {
        let call = transport.call_once(address, Request::Recall { caller }, timeout);
        async move {
            match call.await {
                Ok((Response::Done, json)) => (address, serde_json::from_slice(&json).ok()),
                _ => (address, None),
            }
        }
    };
    addresses.into_iter().map(ask).collect()
}
