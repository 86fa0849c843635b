//! The client of the text protocol that the subcommands use.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use crate::cluster::Status;
use crate::config::{Login, resolve};

pub const DEFAULT_SERVER: &str = "127.0.0.1:11211";
const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// For each line or value.
const ANSWER_LIMIT: Duration = Duration::from_secs(60);
const MAX_LINE_LEN: u64 = 16 << 20;

pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub struct Dialer {
    pub login: Option<Login>,
    pub tls: Option<TlsConnector>,
    pub tls_name: Option<String>,
    /// What the flags that set these start with.
    pub flag_prefix: &'static str,
}

pub struct Client {
    pub replies: Replies,
    writer: WriteHalf<Stream>,
}

pub struct Replies {
    reader: BufReader<ReadHalf<Stream>>,
    server: String,
}

impl Dialer {
    /// A stream on which nothing has been said.
    pub async fn open(&self, server: &str) -> Result<Stream> {
        let open = async {
            let tcp = TcpStream::connect(resolve(server, 11211)?).await?;
            tcp.set_nodelay(true)?;
            let Some(tls) = &self.tls else { return Ok(Either::Left(tcp)) };
            let has_port = server.starts_with('[') || server.matches(':').count() == 1;
            let host = server.rsplit_once(':').filter(|_| has_port && !server.ends_with(']'));
            let host = host.map_or(server, |(host, _)| host).trim_matches(['[', ']']);
            let name = ServerName::try_from(self.tls_name.as_deref().unwrap_or(host).to_owned())?;
            anyhow::Ok(Either::Right(Box::new(tls.connect(name, tcp).await.context("TLS")?)))
        };
        let opened = tokio::time::timeout(CONNECT_LIMIT, open).await.map_err(Into::into).flatten();
        opened.with_context(|| format!("no answer from {server}"))
    }

    pub async fn connect(&self, server: &str) -> Result<Client> {
        let (reader, writer) = tokio::io::split(self.open(server).await?);
        let replies =
            Replies { reader: BufReader::with_capacity(64 << 10, reader), server: server.into() };
        let (mut client, prefix) = (Client { replies, writer }, self.flag_prefix);
        // A server with no passwords would take a login for an item, so it is asked first.
        let version = tokio::time::timeout(CONNECT_LIMIT, client.ask("version")).await;
        let version = version.with_context(|| format!("no answer from {server}"))?;
        let version = match self.tls {
            None => version.with_context(|| format!("if {server} wants TLS, see --{prefix}tls"))?,
            Some(_) => version?,
        };
        if version.starts_with("VERSION ") {
            return Ok(client);
        }
        ensure!(
            version.contains("unauthenticated"),
            "{server} answers `{}`",
            version.replace(char::is_control, "?")
        );
        let Some(Login { user, password }) = &self.login else {
            bail!(
                "{server} wants a password; see --{prefix}auth-file, or --{prefix}username and --{prefix}password"
            );
        };
        let request =
            format!("set login 0 0 {}\r\n{user} {password}", user.len() + 1 + password.len());
        ensure!(
            client.ask(&request).await? == "STORED",
            "{server} refuses the password of `{user}`"
        );
        Ok(client)
    }
}

impl Client {
    /// Sends `request` while `read` takes the replies, so that neither side waits for the other.
    pub async fn exchange<T>(
        &mut self,
        request: &[u8],
        read: impl AsyncFnOnce(&mut Replies) -> Result<T>,
    ) -> Result<T> {
        let Self { replies, writer } = self;
        let send = async {
            // The reader finds out too, and may have the server's reason.
            if writer.write_all(request).await.is_ok() {
                let _ = writer.flush().await;
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            never = send => never,
            result = read(replies) => result,
        }
    }

    /// The first line of the answer.
    pub async fn ask(&mut self, request: &str) -> Result<String> {
        self.exchange(format!("{request}\r\n").as_bytes(), Replies::text).await
    }

    /// The lines of the answer up to `END`, or none if the first does not start with `first`.
    pub async fn ask_list(&mut self, request: &str, first: &str) -> Result<Option<Vec<String>>> {
        let mut lines = vec![self.ask(request).await?];
        if !lines[0].starts_with(first) {
            return Ok(None);
        }
        while lines.pop_if(|line| line == "END").is_none() {
            ensure!(lines.len() < 100_000, "the answer to `{request}` does not end");
            lines.push(self.replies.text().await?);
        }
        Ok(Some(lines))
    }

    pub async fn cluster_status(&mut self) -> Result<Status> {
        let (line, server) = (self.ask("cluster status").await?, &self.replies.server);
        let json = line.strip_prefix("STATUS ");
        Ok(serde_json::from_str(
            json.with_context(|| format!("{server} gives no cluster status; it says: {line}"))?,
        )?)
    }

    /// No reply may be under way.
    pub fn into_stream(self) -> Stream {
        self.replies.reader.into_inner().unsplit(self.writer)
    }
}

impl Replies {
    /// Up to `end`, which is left out.
    pub async fn until(&mut self, end: u8) -> Result<Vec<u8>> {
        let (mut bytes, mut limited) = (Vec::new(), (&mut self.reader).take(MAX_LINE_LEN));
        patiently(&self.server, limited.read_until(end, &mut bytes)).await?;
        ensure!(bytes.pop() == Some(end), "{} closed the connection", self.server);
        Ok(bytes)
    }

    pub async fn line(&mut self) -> Result<Vec<u8>> {
        let mut line = self.until(b'\n').await?;
        line.pop_if(|last| *last == b'\r');
        Ok(line)
    }

    pub async fn text(&mut self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.line().await?).into_owned())
    }

    /// `len` bytes, and the line end behind them.
    pub async fn block(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len.min(MAX_LINE_LEN) as usize);
        patiently(&self.server, (&mut self.reader).take(len).read_to_end(&mut bytes)).await?;
        ensure!(
            self.line().await?.is_empty(),
            "{} sent a value of another length than it said",
            self.server
        );
        Ok(bytes)
    }

    pub fn unexpected(&self, line: &str) -> anyhow::Error {
        anyhow::anyhow!("{} answers `{:.200}`", self.server, line.escape_debug().to_string())
    }
}

async fn patiently(
    server: &str,
    read: impl Future<Output = std::io::Result<usize>>,
) -> Result<usize> {
    let read =
        tokio::time::timeout(ANSWER_LIMIT, read).await.unwrap_or_else(|late| Err(late.into()));
    read.with_context(|| format!("no answer from {server}"))
}
