//! The HTTP port: metrics, health checks and the status page. Nothing here changes anything.

mod metrics;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::prometheus_text;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;

use crate::server::Server;

const MAX_CONNECTIONS: usize = 256;
/// For the one request that a connection carries.
const CONNECTION_LIMIT: Duration = Duration::from_secs(10);
const TEXT: &str = "text/plain; charset=utf-8";
const STARTING: &str = "the node is starting";

/// Empty while the node starts.
pub type Subject = Arc<OnceLock<Arc<Server>>>;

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

async fn accept(listener: TcpListener, subject: Subject) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let subject = subject.clone();
        let service = service_fn(move |request: hyper::Request<_>| {
            let server = subject.get().map(Arc::as_ref);
            std::future::ready(Ok::<_, Infallible>(respond(
                request.method(),
                request.uri().path(),
                server,
            )))
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let _ = tokio::time::timeout(CONNECTION_LIMIT, connection).await;
            drop(place);
        });
    }
}

fn respond(method: &Method, path: &str, server: Option<&Server>) -> Response<Full<Bytes>> {
    let ok = |kind, body: Bytes| (StatusCode::OK, kind, body);
    let unavailable = |why| (StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{why}\n").into());
    let (status, kind, body) = match path {
        _ if !matches!(*method, Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, TEXT, "all here is read-only\n".into())
        }
        "/" => ok("text/html; charset=utf-8", include_str!("page/index.html").into()),
        "/page.css" => ok("text/css", include_str!("page/page.css").into()),
        "/page.js" => ok("text/javascript; charset=utf-8", include_str!("page/page.js").into()),
        "/healthz" => ok(TEXT, "ok\n".into()),
        "/readyz" => server
            .map_or(Some(STARTING), Server::not_ready)
            .map_or(ok(TEXT, "ready\n".into()), unavailable),
        "/metrics" => {
            ok(prometheus_text::CONTENT_TYPE, metrics::encode(server.map(Server::report)).into())
        }
        "/status.json" => server.map_or(unavailable(STARTING), |server| {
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
