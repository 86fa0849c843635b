//! A client's stream of bytes: TCP, TLS over TCP, or a Unix socket.

use std::io;
use std::time::Duration;

use socket2::Socket;
use tokio::io::AsyncBufReadExt;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either::{self, Left, Right};

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);

pub type Stream = Either<TcpStream, Either<Box<TlsStream<TcpStream>>, UnixStream>>;

/// Gives a socket to this thread's event loop.
pub async fn open(socket: Socket, tls: Option<TlsAcceptor>) -> io::Result<Stream> {
    if socket.local_addr()?.is_unix() {
        return Ok(Right(Right(UnixStream::from_std(socket.into())?)));
    }
    socket.set_tcp_nodelay(true)?;
    let tcp = TcpStream::from_std(socket.into())?;
    let Some(tls) = tls else { return Ok(Left(tcp)) };
    let handshake = Box::pin(tokio::time::timeout(HANDSHAKE_LIMIT, tls.accept(tcp)));
    Ok(Right(Left(Box::new(handshake.await??))))
}

/// Waits for input without a buffer of the caller's.
pub async fn readable(stream: &mut Stream) -> io::Result<()> {
    match stream {
        Left(tcp) => tcp.readable().await,
        Right(Left(tls)) => tls.fill_buf().await.map(drop),
        Right(Right(unix)) => unix.readable().await,
    }
}
