//! The client that the subcommands ask a node with.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::cluster::Status;

const ANSWER_LIMIT: Duration = Duration::from_secs(10);
const MAX_ANSWER_LEN: u64 = 16 << 20;

/// Sends a request, and returns the first line of the answer.
async fn ask(server: SocketAddr, request: &str) -> Result<String> {
    let exchange = async {
        let (mut stream, mut line) = (TcpStream::connect(server).await?, String::new());
        stream.write_all(format!("{request}\r\n").as_bytes()).await?;
        BufReader::new(stream.take(MAX_ANSWER_LEN)).read_line(&mut line).await?;
        anyhow::Ok(line.trim_end().to_owned())
    };
    let answer = tokio::time::timeout(ANSWER_LIMIT, exchange).await.map_err(Into::into).flatten();
    answer.with_context(|| format!("no answer from {server}"))
}

pub async fn cluster_status(server: SocketAddr) -> Result<Status> {
    let line = ask(server, "cluster status").await?;
    let json = line
        .strip_prefix("STATUS ")
        .with_context(|| format!("{server} gives no cluster status; it says: {line}"))?;
    Ok(serde_json::from_str(json)?)
}

pub async fn begin_drain(server: SocketAddr) -> Result<()> {
    let line = ask(server, "cluster drain").await?;
    ensure!(
        line == "OK",
        "{server} cannot be drained: {}",
        line.split_once("_ERROR ").map_or(&*line, |(_, cause)| cause)
    );
    Ok(())
}

pub async fn process_id(server: SocketAddr) -> Result<u32> {
    Ok(ask(server, "stats").await?.trim_start_matches("STAT pid ").parse()?)
}
