//! A client's stream of bytes: TCP, TLS over TCP, or a Unix socket.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, recv, setsockopt};
use nix::{libc, setsockopt_impl, sockopt_impl};
use socket2::Socket;
use tokio::io::{AsyncBufReadExt, Interest};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either::{self, Left, Right};

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// The most bytes that TLS has taken from the kernel and not yet handed on.
const MAX_TLS_READ_AHEAD: usize = 64 << 10;

sockopt_impl!(
    /// How many bytes must have arrived before a socket counts as readable. Linux grows the socket's
    /// buffer to hold them, and lowers the number to what that buffer may hold.
    ReceiveLowWater,
    SetOnly,
    libc::SOL_SOCKET,
    libc::SO_RCVLOWAT,
    usize
);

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

/// Asks the kernel, since the event loop only knows how the last attempt went.
fn check_ready(socket: BorrowedFd<'_>, event: PollFlags) -> io::Result<()> {
    match poll(&mut [PollFd::new(socket, event)], PollTimeout::ZERO) {
        Ok(0) => Err(io::ErrorKind::WouldBlock.into()),
        // An error is left for the read or the write to find.
        _ => Ok(()),
    }
}

fn tcp_of(stream: &Stream) -> Result<&TcpStream, &UnixStream> {
    match stream {
        Left(tcp) => Ok(tcp),
        Right(Left(tls)) => Ok(tls.get_ref().0),
        Right(Right(unix)) => Err(unix),
    }
}

/// Whether the client has read enough for a good part of the kernel's buffer to be free.
pub fn is_writable(stream: &Stream) -> bool {
    let socket = tcp_of(stream).map_or_else(AsFd::as_fd, AsFd::as_fd);
    check_ready(socket, PollFlags::POLLOUT).is_ok()
}

/// Waits until that is so.
pub async fn writable(stream: &Stream) -> io::Result<()> {
    let check = |socket| check_ready(socket, PollFlags::POLLOUT);
    match tcp_of(stream) {
        Ok(tcp) => tcp.async_io(Interest::WRITABLE, || check(tcp.as_fd())).await,
        Err(unix) => unix.async_io(Interest::WRITABLE, || check(unix.as_fd())).await,
    }
}

/// Waits until the kernel holds about `len` more bytes from the client, or as many as it will take, or
/// the stream has ended, or `limit` has passed. A Unix socket cannot be asked, and returns at once.
pub async fn arrived(stream: &Stream, len: usize, limit: Option<Duration>) -> io::Result<()> {
    let Ok(tcp) = tcp_of(stream) else { return Ok(()) };
    let len = if let Left(_) = stream { len } else { len.saturating_sub(MAX_TLS_READ_AHEAD) };
    // A sandbox may not know the option.
    if len == 0 || setsockopt(tcp, ReceiveLowWater, &len).is_err() {
        return Ok(());
    }
    let check = || {
        // A socket also counts as readable while its window is closed. A peek opens the window.
        let _ = recv(tcp.as_raw_fd(), &mut [0], MsgFlags::MSG_PEEK);
        check_ready(tcp.as_fd(), PollFlags::POLLIN)
    };
    let ready = tcp.async_io(Interest::READABLE, check);
    let ready = tokio::time::timeout(limit.unwrap_or(Duration::MAX), ready).await;
    setsockopt(tcp, ReceiveLowWater, &1)?;
    ready.unwrap_or(Ok(()))
}
