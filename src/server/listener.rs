//! The sockets that clients connect to: TCP ones, or one Unix socket.

use std::fs::Permissions;
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use anyhow::{Context, Result};
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UnixListener};

use crate::config::{Config, Encryption, Endpoint};

/// How long a client that is turned away gets to send its request and to read the answer.
const TURN_AWAY_LIMIT: Duration = Duration::from_millis(200);

/// Finds a client that has vanished without closing its connection. After a minute of silence the kernel
/// sends its probes, by default nine.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(5));

pub enum Listener {
    Tcp(TcpListener, Endpoint),
    /// Its file goes with it.
    Unix(UnixListener, PathBuf),
}

/// A connection that belongs to no event loop yet.
pub struct Accepted(pub Socket, pub Encryption);

impl Listener {
    pub fn open_all(config: &Config) -> Result<Vec<Self>> {
        if let Some((path, mode)) = &config.unix_socket {
            let opened = Self::unix(path, *mode, config.backlog as i32);
            return Ok(vec![
                opened
                    .with_context(|| format!("cannot listen for clients on {}", path.display()))?,
            ]);
        }
        let open = |&endpoint: &Endpoint| {
            let address = endpoint.address;
            // Else `::` would take the port for IPv4 too.
            let mut others = config.listen.iter().map(|other| other.address);
            let only_v6 = others.any(|other| other.is_ipv4() && other.port() == address.port());
            Self::tcp(endpoint, only_v6, config.backlog as i32)
                .with_context(|| format!("cannot listen for clients on TCP {address}"))
        };
        config.listen.iter().map(open).collect()
    }

    fn tcp(endpoint: Endpoint, only_v6: bool, backlog: i32) -> io::Result<Self> {
        let address = endpoint.address;
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() && only_v6 {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit it.
        socket.set_tcp_keepalive(&KEEPALIVE)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(backlog)?;
        Ok(Self::Tcp(TcpListener::from_std(socket.into())?, endpoint))
    }

    fn unix(path: &Path, mode: u32, backlog: i32) -> io::Result<Self> {
        // One that a dead process left is replaced, but no other file, and not a live server's.
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err_and(is_refused) {
            std::fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.bind(&SockAddr::unix(path)?)?;
        std::fs::set_permissions(path, Permissions::from_mode(mode))?;
        socket.listen(backlog)?;
        Ok(Self::Unix(UnixListener::from_std(socket.into())?, path.into()))
    }

    /// Answers the next client's request with an error, and ends its connection.
    pub async fn turn_away(&self, reason: &str) {
        let answer = async |Accepted(socket, encryption)| {
            let mut stream = super::stream::open(socket, None).await?;
            if encryption == Encryption::None && stream.read(&mut [0; 4096]).await? > 0 {
                stream.write_all(format!("SERVER_ERROR {reason}\r\n").as_bytes()).await?;
            }
            io::Result::Ok(())
        };
        match self.accept().await {
            Ok(accepted) => _ = tokio::time::timeout(TURN_AWAY_LIMIT, answer(accepted)).await,
            Err(_) => tokio::time::sleep(TURN_AWAY_LIMIT).await,
        }
    }

    pub(super) async fn accept(&self) -> io::Result<Accepted> {
        Ok(match self {
            Self::Tcp(listener, endpoint) => {
                Accepted(listener.accept().await?.0.into_std()?.into(), endpoint.encryption)
            }
            Self::Unix(listener, _) => {
                Accepted(listener.accept().await?.0.into_std()?.into(), Encryption::None)
            }
        })
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(_, Endpoint { address, encryption: Encryption::None }) => address.fmt(f),
            Self::Tcp(_, Endpoint { address, .. }) => write!(f, "{address} (TLS)"),
            Self::Unix(_, path) => path.display().fmt(f),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}

impl Accepted {
    /// The client's address and the server's, if it is TCP.
    pub fn ends(&self) -> Option<[SocketAddr; 2]> {
        Some([self.0.peer_addr().ok()?.as_socket()?, self.0.local_addr().ok()?.as_socket()?])
    }
}
