//! The HTTP port: metrics, health checks and the status page. Nothing here changes anything.

mod metrics;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::prometheus_text;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::server::Server;
use crate::sys::{FileShares, Watched};

/// For the one request that a connection carries.
const CONNECTION_LIMIT: Duration = Duration::from_secs(10);
const TEXT: &str = "text/plain; charset=utf-8";
const STARTING: &str = "the node is starting";

/// The node that is reported on.
#[derive(Clone, Default)]
pub struct Subject {
    /// Empty while the node starts.
    pub server: Arc<OnceLock<Arc<Server>>>,
    /// Why the start takes so long, if an operator must act.
    pub waiting: Arc<Watched<Option<String>>>,
}

impl Subject {
    fn why_starting(&self) -> String {
        self.waiting.read(Clone::clone).unwrap_or(STARTING.into())
    }

    /// The status and the text of `/readyz`. With `is_verbose`, the cluster's problems follow.
    fn readiness(&self, is_verbose: bool) -> (StatusCode, String) {
        let server = self.server.get();
        let not_ready = server.map_or_else(|| Some(self.why_starting()), |it| it.not_ready());
        let status =
            if not_ready.is_some() { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
        let mut lines = vec![not_ready.unwrap_or("ready".into())];
        if let Some(server) = server.filter(|_| is_verbose) {
            lines.extend(server.problems());
        }
        (status, lines.join("\n") + "\n")
    }
}

/// Answers on a thread of its own, and so also while the node loads its data or waits for others.
pub fn start(address: SocketAddr, runtime: Runtime, subject: Subject) -> Result<()> {
    let listener = std::net::TcpListener::bind(address)
        .with_context(|| format!("cannot listen for HTTP on {address}"))?;
    listener.set_nonblocking(true)?;
    let listener = {
        let _entered = runtime.enter();
        TcpListener::from_std(listener)?
    };
    std::thread::Builder::new()
        .name("http".into())
        .spawn(move || runtime.block_on(accept(listener, subject)))?;
    Ok(())
}

/// Where there is no room, the oldest connection gives way, so that idle ones delay no health check.
async fn accept(listener: TcpListener, subject: Subject) {
    let max_connections = FileShares::current().http_connections();
    let mut connections = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() >= max_connections
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
            // Its socket is closed by then.
            let _ = oldest.await;
        }
        let subject = subject.clone();
        let service = service_fn(move |request: hyper::Request<_>| {
            let response = respond(request.method(), request.uri(), &subject);
            std::future::ready(Ok::<_, Infallible>(response))
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service);
        connections.push_back(tokio::spawn(async move {
            let _ = tokio::time::timeout(CONNECTION_LIMIT, connection).await;
        }));
        // A request that has already come is answered before more connections are taken.
        tokio::task::yield_now().await;
    }
}

fn respond(method: &Method, uri: &Uri, subject: &Subject) -> Response<Full<Bytes>> {
    let server = subject.server.get().map(Arc::as_ref);
    let ok = |kind, body: Bytes| (StatusCode::OK, kind, body);
    let unavailable = |why| (StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{why}\n").into());
    let (status, kind, body) = match uri.path() {
        _ if !matches!(*method, Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, TEXT, "all here is read-only\n".into())
        }
        "/" => ok("text/html; charset=utf-8", include_str!("page/index.html").into()),
        "/page.css" => ok("text/css", include_str!("page/page.css").into()),
        "/page.js" => ok("text/javascript; charset=utf-8", include_str!("page/page.js").into()),
        "/healthz" => ok(TEXT, "ok\n".into()),
        "/readyz" => {
            let mut options = uri.query().unwrap_or_default().split('&');
            let (status, text) = subject.readiness(options.any(|option| option == "verbose"));
            (status, TEXT, text.into())
        }
        "/metrics" => {
            ok(prometheus_text::CONTENT_TYPE, metrics::encode(server.map(Server::report)).into())
        }
        "/status.json" => server.map_or(unavailable(subject.why_starting()), |server| {
            let json = serde_json::to_vec(&server.report()).expect("a report always serializes");
            ok("application/json", json.into())
        }),
        _ => (StatusCode::NOT_FOUND, TEXT, "there are /, /metrics, /healthz and /readyz\n".into()),
    };
    let response = Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, kind)
        .header(header::ALLOW, "GET, HEAD")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CONTENT_SECURITY_POLICY, "default-src 'self'; img-src data:");
    response.body(Full::new(body)).expect("the headers are valid")
}
