//! A client of etcd's JSON gateway, which needs no protobuf compiler: endpoints, TLS and logging in.
//!
//! Each address of each endpoint is a *target*, with timeouts of its own. A read goes first to the
//! target that last gave a suitable answer, and then to all the others in turn. A target may belong to
//! another etcd cluster by mistake, so a write or a watch goes only to the one that was last read.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::{Request, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;
use tokio_util::task::AbortOnDropHandle;

use crate::config::EtcdConfig;
use crate::transport::{Trust, connector};

/// How long one target gets to answer. It outlasts an election with etcd's default timeouts.
const ANSWER_LIMIT: Duration = Duration::from_millis(2500);
const CONNECT_LIMIT: Duration = Duration::from_millis(500);
const DEFAULT_PORT: u16 = 2379;
pub const MAX_ANSWER_LEN: usize = 8 << 20;

pub struct Gateway {
    config: EtcdConfig,
    tls: Option<TlsConnector>,
    /// The target that is tried first.
    preferred: Mutex<Option<Target>>,
    /// The id of the etcd cluster that last gave a suitable answer.
    cluster_id: Mutex<Option<Value>>,
    token: Mutex<Option<String>>,
}

#[derive(Clone, Copy, PartialEq)]
struct Target {
    /// Its place in the configured list.
    endpoint: usize,
    address: SocketAddr,
}

/// The tries of one request that gave no suitable answer.
#[derive(Default)]
struct Tries {
    errors: Vec<String>,
    unsuitable: Vec<(Target, Value)>,
}

/// An answer as it arrives. Dropping it closes the connection.
pub struct Stream {
    pub body: Incoming,
    _connection: AbortOnDropHandle<hyper::Result<()>>,
}

impl Stream {
    async fn json(self) -> Result<Value> {
        let bytes = Limited::new(self.body, MAX_ANSWER_LEN)
            .collect()
            .await
            .map_err(|error| anyhow!(error))?
            .to_bytes();
        let text = || String::from_utf8_lossy(&bytes[..bytes.len().min(200)]).trim().to_owned();
        serde_json::from_slice(&bytes).map_err(|_| anyhow!("it answers `{}`", text()))
    }
}

fn is_secure(endpoint: &Uri) -> bool {
    endpoint.scheme_str() == Some("https")
}

fn host(endpoint: &Uri) -> &str {
    endpoint.host().expect("it was checked").trim_matches(['[', ']'])
}

impl Gateway {
    pub fn new(config: &EtcdConfig) -> Result<Self> {
        let tls =
            || connector(config.ca_file.as_deref(), Trust::Authorities, config.identity.as_ref());
        let tls =
            config.endpoints.iter().any(is_secure).then(tls).transpose().context("TLS for etcd")?;
        Ok(Self {
            config: config.clone(),
            tls,
            preferred: Mutex::new(None),
            cluster_id: Mutex::new(None),
            token: Mutex::new(None),
        })
    }

    /// Sends one request to the target that the last read has chosen.
    pub async fn call_preferred(&self, path: &str, request: &Value) -> Result<Value> {
        let target = self.preferred_target()?;
        let answer = self.exchange(target, path, request).await;
        answer.map_err(|error| anyhow!(self.describe(target.endpoint, &error)))
    }

    fn preferred_target(&self) -> Result<Target> {
        self.preferred.lock().context("no endpoint has answered yet")
    }

    /// Tries each target once, until one gives an answer that `suits`. If none does, the result is
    /// the first endpoint's.
    pub async fn call_until(
        &self,
        path: &str,
        request: &Value,
        suits: &(dyn Fn(&Value) -> bool + Sync),
    ) -> Result<Value> {
        let mut tries = Tries::default();
        let preferred = *self.preferred.lock();
        // None stands for the preferred target, which needs no lookup of a name.
        for endpoint in [None].into_iter().chain((0..self.config.endpoints.len()).map(Some)) {
            let targets = match endpoint {
                None => Vec::from_iter(preferred),
                Some(endpoint) => {
                    let mut targets = self.resolve(endpoint, &mut tries).await;
                    targets.retain(|&target| Some(target) != preferred);
                    targets
                }
            };
            for target in targets {
                match self.exchange(target, path, request).await {
                    Ok(json) if suits(&json) => {
                        *self.preferred.lock() = Some(target);
                        *self.cluster_id.lock() = Some(json["header"]["cluster_id"].clone());
                        return Ok(json);
                    }
                    Ok(json) => tries.unsuitable.push((target, json)),
                    Err(error) => tries.errors.push(self.describe(target.endpoint, &error)),
                }
            }
        }
        self.best_of(tries)
    }

    fn best_of(&self, tries: Tries) -> Result<Value> {
        let Tries { mut errors, mut unsuitable } = tries;
        // While the usual etcd cluster may merely be away, another's answer says nothing about it.
        if let Some(usual) = self.cluster_id.lock().as_ref().filter(|_| !errors.is_empty()) {
            let is_other = |(_, json): &mut (Target, Value)| json["header"]["cluster_id"] != *usual;
            for (target, _) in unsuitable.extract_if(.., is_other) {
                errors.push(self.describe(target.endpoint, &anyhow!("it is another etcd cluster")));
            }
        }
        let first = unsuitable.into_iter().min_by_key(|(target, _)| target.endpoint);
        let Some((target, json)) = first else {
            errors.dedup();
            bail!(errors.join("; "))
        };
        *self.preferred.lock() = Some(target);
        Ok(json)
    }

    fn describe(&self, endpoint: usize, error: &anyhow::Error) -> String {
        let url = self.config.endpoints[endpoint].to_string();
        format!("etcd at {}: {error:#}", url.trim_end_matches('/'))
    }

    /// One target for each address of the endpoint. If there is none, `tries` is told why.
    async fn resolve(&self, endpoint: usize, tries: &mut Tries) -> Vec<Target> {
        let url = &self.config.endpoints[endpoint];
        let lookup = tokio::net::lookup_host((host(url), url.port_u16().unwrap_or(DEFAULT_PORT)));
        let lookup = tokio::time::timeout(ANSWER_LIMIT, lookup).await;
        match lookup.context("no answer from the name server").and_then(|found| Ok(found?)) {
            Ok(addresses) => addresses.map(|address| Target { endpoint, address }).collect(),
            Err(error) => {
                tries.errors.push(self.describe(endpoint, &error));
                Vec::new()
            }
        }
    }

    async fn exchange(&self, target: Target, path: &str, request: &Value) -> Result<Value> {
        let exchange = async { self.open_at(target, path, request).await?.json().await };
        tokio::time::timeout(ANSWER_LIMIT, exchange).await.context("no answer")?
    }

    /// Starts a request whose answer comes in parts, at the target that last answered.
    pub async fn open(&self, path: &str, request: &Value) -> Result<Stream> {
        self.open_at(self.preferred_target()?, path, request).await
    }

    async fn open_at(&self, target: Target, path: &str, request: &Value) -> Result<Stream> {
        let mut token = self.token.lock().clone();
        // A token expires, and a member forgets it when it restarts.
        for is_last in [token.is_none(), true] {
            if token.is_none() {
                token = self.log_in(target).await?;
                self.token.lock().clone_from(&token);
            }
            match self.post(target, path, request, token.take()).await? {
                (StatusCode::OK, stream) => return Ok(stream),
                (_, stream) if is_last => bail!(message(stream.json().await?)),
                _ => {}
            }
        }
        unreachable!("the last try returns")
    }

    async fn log_in(&self, target: Target) -> Result<Option<String>> {
        let Some(login) = &self.config.login else { return Ok(None) };
        let request = json!({ "name": login.user, "password": login.password });
        let answer =
            self.post(target, "/v3/auth/authenticate", &request, None).await?.1.json().await?;
        match answer["token"].as_str() {
            Some(token) => Ok(Some(token.into())),
            None if message(answer.clone()).contains("not enabled") => Ok(None),
            None => bail!(message(answer)),
        }
    }

    async fn post(
        &self,
        target: Target,
        path: &str,
        body: &Value,
        token: Option<String>,
    ) -> Result<(StatusCode, Stream)> {
        let endpoint = &self.config.endpoints[target.endpoint];
        let authority = endpoint.authority().expect("it was checked");
        let host = host(endpoint);
        let connect = TcpStream::connect(target.address);
        let tcp = tokio::time::timeout(CONNECT_LIMIT, connect).await.context("no answer")??;
        tcp.set_nodelay(true)?;
        let stream = match self.tls.as_ref().filter(|_| is_secure(endpoint)) {
            Some(tls) => {
                Either::Left(tls.connect(ServerName::try_from(host.to_owned())?, tcp).await?)
            }
            None => Either::Right(tcp),
        };
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
        // A member that is cut off from the others then says so at once.
        let mut request = Request::post(path)
            .header(header::HOST, authority.as_str())
            .header("Grpc-Metadata-hasleader", "true");
        if let Some(token) = token {
            request = request.header(header::AUTHORIZATION, token);
        }
        let response =
            sender.send_request(request.body(Full::new(Bytes::from(body.to_string())))?).await?;
        Ok((response.status(), Stream { body: response.into_body(), _connection }))
    }
}

fn message(error: Value) -> String {
    error["message"]
        .as_str()
        .or(error["error"].as_str())
        .map_or_else(|| error.to_string(), String::from)
}
