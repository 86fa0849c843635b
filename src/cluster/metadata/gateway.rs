//! A client of etcd's JSON gateway, which needs no protobuf compiler: endpoints, TLS and logging in.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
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

/// How long one endpoint gets to answer. It outlasts an election with etcd's default timeouts.
const ANSWER_LIMIT: Duration = Duration::from_millis(2500);
const CONNECT_LIMIT: Duration = Duration::from_millis(500);
pub const MAX_ANSWER_LEN: usize = 8 << 20;

pub struct Gateway {
    config: EtcdConfig,
    tls: Option<TlsConnector>,
    /// The endpoint that is tried first.
    current: AtomicUsize,
    token: Mutex<Option<String>>,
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

impl Gateway {
    pub fn new(config: &EtcdConfig) -> Result<Self> {
        let tls =
            || connector(config.ca_file.as_deref(), Trust::Authorities, config.identity.as_ref());
        let tls =
            config.endpoints.iter().any(is_secure).then(tls).transpose().context("TLS for etcd")?;
        Ok(Self {
            config: config.clone(),
            tls,
            current: AtomicUsize::new(0),
            token: Mutex::new(None),
        })
    }

    /// Tries each endpoint once. With the answer comes whether an earlier try may have got through.
    pub async fn call(&self, path: &str, request: &Value) -> Result<(Value, bool)> {
        let (endpoints, first, mut errors) =
            (&self.config.endpoints, self.current.load(Relaxed), Vec::new());
        for number in (first..first + endpoints.len()).map(|number| number % endpoints.len()) {
            let exchange =
                async { self.open_at(&endpoints[number], path, request).await?.json().await };
            match tokio::time::timeout(ANSWER_LIMIT, exchange).await.context("no answer").flatten()
            {
                Ok(answer) => {
                    self.current.store(number, Relaxed);
                    return Ok((answer, !errors.is_empty()));
                }
                Err(error) => errors.push(format!(
                    "etcd at {}: {error:#}",
                    endpoints[number].to_string().trim_end_matches('/')
                )),
            }
        }
        bail!(errors.join("; "))
    }

    /// Starts a request whose answer comes in parts, at the endpoint that last answered.
    pub async fn open(&self, path: &str, request: &Value) -> Result<Stream> {
        self.open_at(&self.config.endpoints[self.current.load(Relaxed)], path, request).await
    }

    async fn open_at(&self, endpoint: &Uri, path: &str, request: &Value) -> Result<Stream> {
        let mut token = self.token.lock().clone();
        // A token expires, and a member forgets it when it restarts.
        for is_last in [token.is_none(), true] {
            if token.is_none() {
                token = self.log_in(endpoint).await?;
                self.token.lock().clone_from(&token);
            }
            match self.post(endpoint, path, request, token.take()).await? {
                (StatusCode::OK, stream) => return Ok(stream),
                (_, stream) if is_last => bail!(message(stream.json().await?)),
                _ => {}
            }
        }
        unreachable!("the last try returns")
    }

    async fn log_in(&self, endpoint: &Uri) -> Result<Option<String>> {
        let Some(login) = &self.config.login else { return Ok(None) };
        let request = json!({ "name": login.user, "password": login.password });
        let answer =
            self.post(endpoint, "/v3/auth/authenticate", &request, None).await?.1.json().await?;
        match answer["token"].as_str() {
            Some(token) => Ok(Some(token.into())),
            None if message(answer.clone()).contains("not enabled") => Ok(None),
            None => bail!(message(answer)),
        }
    }

    async fn post(
        &self,
        endpoint: &Uri,
        path: &str,
        body: &Value,
        token: Option<String>,
    ) -> Result<(StatusCode, Stream)> {
        let authority = endpoint.authority().expect("it was checked");
        let host = authority.host().trim_matches(['[', ']']);
        let connect = TcpStream::connect((host, authority.port_u16().unwrap_or(2379)));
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
