//! The settings of a cluster's member, checked.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hyper::Uri;

use super::{Login, Settings, millis_within, within};

pub const CA_FILE: &str = "ca.pem";
pub const CERT_FILE: &str = "node.pem";
pub const KEY_FILE: &str = "node-key.pem";

#[derive(Clone, Debug)]
pub struct ClusterConfig {
    pub metadata: Metadata,
    pub name: String,
    pub zone: Option<String>,
    pub advertise: SocketAddr,
    pub initial_nodes: usize,
    pub replicas: usize,
    pub min_replicas: usize,
    pub backup_fsync: bool,
    pub failure_timeout: Duration,
    pub cold_start_wait: Duration,
    pub ca_file: PathBuf,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Clone, Debug)]
pub enum Metadata {
    File(PathBuf),
    Etcd(EtcdConfig),
}

#[derive(Clone, Debug)]
pub struct EtcdConfig {
    pub endpoints: Vec<Uri>,
    /// None for the name that follows from the cluster's authority.
    pub cluster_name: Option<String>,
    pub ca_file: Option<PathBuf>,
    /// A client certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub login: Option<Login>,
}

impl fmt::Display for Metadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Etcd(_) => f.write_str("the cluster's key in etcd"),
        }
    }
}

fn endpoint(url: &str) -> Result<Uri> {
    ensure!(
        !url.contains('@'),
        "an etcd URL has credentials in it; use etcd_user and etcd_password"
    );
    let full = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
    let is_plain = |uri: &Uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.path() == "/"
            && uri.host().is_some_and(|host| !host.is_empty())
    };
    full.parse()
        .ok()
        .filter(is_plain)
        .with_context(|| format!("etcd is `{url}`; expected a URL such as http://10.0.0.1:2379"))
}

fn both_or_neither<A: Clone, B: Clone>(
    first: (&str, &Option<A>),
    second: (&str, &Option<B>),
) -> Result<Option<(A, B)>> {
    ensure!(
        first.1.is_some() == second.1.is_some(),
        "{} and {} go together, and only one is set",
        first.0,
        second.0
    );
    Ok(first.1.clone().zip(second.1.clone()))
}

impl Metadata {
    fn new(settings: &Settings) -> Result<Option<Self>> {
        let urls = match (&settings.metadata_file, &settings.etcd) {
            (Some(_), Some(_)) => {
                bail!("both etcd and metadata_file are set; a cluster has one metadata store")
            }
            (file, None) => return Ok(file.clone().map(Self::File)),
            (None, Some(urls)) => urls.join(","),
        };
        let login = both_or_neither(
            ("etcd_user", &settings.etcd_user),
            ("etcd_password", &settings.etcd_password),
        )?;
        let config = EtcdConfig {
            endpoints: urls.split(',').map(|url| endpoint(url.trim())).collect::<Result<_>>()?,
            cluster_name: settings.cluster_name.clone(),
            ca_file: settings.etcd_ca_file.clone(),
            identity: both_or_neither(
                ("etcd_cert_file", &settings.etcd_cert_file),
                ("etcd_key_file", &settings.etcd_key_file),
            )?,
            login: login.map(|(user, password)| Login { user, password }),
        };
        ensure!(
            config.ca_file.is_none() && config.identity.is_none()
                || config.endpoints.iter().all(|uri| uri.scheme_str() == Some("https")),
            "there are certificates for etcd, but its URL does not start with https://"
        );
        Ok(Some(Self::Etcd(config)))
    }
}

impl ClusterConfig {
    pub(super) fn new(
        settings: &Settings,
        client_address: SocketAddr,
        data_dir: &Path,
    ) -> Result<Option<Self>> {
        let Some(metadata) = Metadata::new(settings)? else {
            let strays = [
                ("replicas", settings.replicas.is_some()),
                ("min_replicas", settings.min_replicas.is_some()),
                ("backup_fsync", settings.backup_fsync == Some(true)),
                ("advertise", settings.advertise.is_some()),
                ("zone", settings.zone.is_some()),
                ("cluster_name", settings.cluster_name.is_some()),
            ];
            if let Some((name, _)) = strays.iter().find(|(_, set)| *set) {
                bail!(
                    "{name} applies only to a cluster's node, and neither etcd nor metadata_file is set; see `ramlog cluster up`"
                );
            }
            return Ok(None);
        };
        let advertise = settings.advertise.unwrap_or(client_address);
        ensure!(
            !advertise.ip().is_unspecified() && advertise.port() != 0,
            "advertise is {advertise}; expected an address that other nodes can reach"
        );
        let replicas = within("replicas", settings.replicas.unwrap_or(2), 1..=8)?;
        let min_replicas =
            within("min_replicas", settings.min_replicas.unwrap_or(1), 1..=replicas)?;
        let file =
            |given: &Option<PathBuf>, name| given.clone().unwrap_or_else(|| data_dir.join(name));
        Ok(Some(Self {
            metadata,
            name: settings.node_name.clone().unwrap_or_else(|| advertise.to_string()),
            zone: settings.zone.clone().filter(|zone| !zone.is_empty()),
            advertise,
            initial_nodes: within(
                "initial_nodes",
                settings.initial_nodes.unwrap_or(replicas + 1),
                min_replicas + 1..=1024,
            )?,
            replicas,
            min_replicas,
            backup_fsync: settings.backup_fsync.unwrap_or(false),
            failure_timeout: millis_within(
                "failure_timeout_ms",
                settings.failure_timeout_ms.unwrap_or(500),
                50,
            )?,
            cold_start_wait: millis_within(
                "cold_start_wait_ms",
                settings.cold_start_wait_ms.unwrap_or(3000),
                0,
            )?,
            ca_file: file(&settings.ca_file, CA_FILE),
            cert_file: file(&settings.cert_file, CERT_FILE),
            key_file: file(&settings.key_file, KEY_FILE),
        }))
    }
}
