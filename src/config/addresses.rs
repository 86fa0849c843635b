//! Addresses as people write them.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result, ensure};

use super::Settings;
use super::tls::{Encryption, TlsConfig};

/// Where clients connect.
#[derive(Clone, Copy, Debug)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub encryption: Encryption,
}

/// Resolves `host` or `host:port`.
pub fn resolve(host: &str, port: u16) -> Result<SocketAddr> {
    let found =
        host.to_socket_addrs().or_else(|_| (host.trim_matches(['[', ']']), port).to_socket_addrs());
    // Where a name has both kinds of address, clients are likelier to try IPv4.
    let address = found.ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    address.with_context(|| format!("`{host}` is no address or known host name"))
}

/// `HOST:PORT`, or a port on loopback.
pub fn resolve_http(text: &str) -> Result<SocketAddr> {
    let address = match text.trim().trim_start_matches(':').parse() {
        Ok(port) => SocketAddr::from((Ipv4Addr::LOCALHOST, port)),
        Err(_) => resolve(text.trim(), 0).context("http")?,
    };
    ensure!(address.port() != 0, "http is `{text}`; expected HOST:PORT, or a port");
    Ok(address)
}

pub(super) fn endpoints(
    settings: &Settings,
    port: u16,
    tls: Option<&TlsConfig>,
) -> Result<Vec<Endpoint>> {
    let hosts = settings.listen.as_ref().map_or("127.0.0.1".into(), |hosts| hosts.join(","));
    let mut endpoints = Vec::<Endpoint>::new();
    for given in hosts.split(',').map(str::trim) {
        let strip = |&(prefix, encryption)| Some((given.strip_prefix(prefix)?, encryption));
        let usual = tls.map_or(Encryption::None, |tls| tls.encryption);
        let (host, encryption) =
            Encryption::PREFIXES.iter().find_map(strip).unwrap_or((given, usual));
        ensure!(encryption == Encryption::None || tls.is_some(), "listen (-l) {given} needs -Z");
        ensure!(
            encryption <= Encryption::Tls || tls.is_some_and(|tls| tls.ca_file.is_some()),
            "clients' certificates cannot be checked without ssl_ca_cert"
        );
        let address = resolve(host, port).context("listen (-l)")?;
        match endpoints.iter().find(|other| other.address == address) {
            None => endpoints.push(Endpoint { address, encryption }),
            Some(other) => ensure!(
                other.encryption == encryption,
                "listen (-l) has {address} twice, with different kinds of TLS"
            ),
        }
    }
    Ok(endpoints)
}
