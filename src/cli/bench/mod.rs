//! `ramlog bench`: a load generator. Each connection sends a batch and reads its replies, unless a
//! rate is given.

mod paced;
mod requests;
mod trees;
mod wire;

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use hdrhistogram::Histogram;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio_util::either::Either;

use super::client::{DEFAULT_SERVER, Stream};
use super::login::LoginFlags;
use crate::config::ByteSize;
use requests::Requests;
use wire::{Answer, Protocol};

/// How long one batch may go unanswered.
const BATCH_LIMIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Workload {
    /// Read keys at random
    Get,
    /// Write keys at random
    Set,
    /// Nine reads to a write
    Mixed,
    /// Write every key once
    Fill,
    /// Read every key once
    Check,
    /// Give one b+tree, or sorted set, as many elements as --keys says
    TreeFill,
    /// Insert an element at a random place of that tree, and delete it again
    TreeInsert,
    /// Read ten elements from a random place of that tree
    TreeGet,
}

impl Workload {
    /// Whether it goes through the keys once.
    fn ends(self) -> bool {
        matches!(self, Self::Fill | Self::Check | Self::TreeFill)
    }
}

#[derive(Args)]
pub struct BenchArgs {
    /// Servers, separated by commas; the connections are spread over them
    #[arg(
        long,
        value_name = "HOST:PORT",
        default_value = DEFAULT_SERVER,
        value_delimiter = ','
    )]
    server: Vec<String>,

    #[arg(long, default_value = "mixed")]
    workload: Workload,

    #[arg(long, default_value = "memcached")]
    protocol: Protocol,

    #[arg(long, default_value_t = 8, value_parser = value_parser!(u64).range(1..=100_000))]
    connections: u64,

    /// Requests in flight on each connection
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u64).range(1..=4096))]
    depth: u64,

    /// How many different keys
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..))]
    keys: u64,

    /// The number of the first
    #[arg(long, default_value_t = 0)]
    first_key: u64,

    /// Choose keys by Zipf's law, with this exponent below 1 [default: evenly]
    #[arg(long, value_name = "EXPONENT")]
    zipf: Option<f64>,

    /// Send this many requests a second whatever the replies do, and time each from when it was due
    #[arg(long, conflicts_with_all = ["depth", "wait"], value_parser = value_parser!(u64).range(1..))]
    rate: Option<u64>,

    #[arg(long, default_value_t = 16, value_parser = value_parser!(u64).range(1..=250))]
    key_size: u64,

    #[arg(long, default_value = "100")]
    value_size: ByteSize,

    /// How long to run; fill and check end when they are done
    #[arg(long, default_value_t = 5.0)]
    seconds: f64,

    /// With Redis: follow each batch with WAIT for this many replicas
    #[arg(long, value_name = "REPLICAS")]
    wait: Option<usize>,

    /// Print JSON in place of text
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    login: LoginFlags,
}

struct Tally {
    requests: u64,
    misses: u64,
    errors: u64,
    /// From the sending of a batch to its last reply, in nanoseconds.
    latency: Histogram<u64>,
}

impl Tally {
    #[inline]
    fn count(&mut self, answer: &Answer) {
        self.misses += u64::from(*answer == Answer::Miss);
        self.errors += u64::from(*answer == Answer::Error);
    }

    fn new() -> Self {
        Self {
            requests: 0,
            misses: 0,
            errors: 0,
            latency: Histogram::new(2).expect("a valid precision"),
        }
    }
}

pub async fn run(args: BenchArgs) -> Result<()> {
    let duration = Duration::try_from_secs_f64(args.seconds.min(1e9))
        .context("--seconds must not be negative")?;
    ensure!(
        args.first_key
            .checked_add(args.keys - 1)
            .is_some_and(|last| last.to_string().len() as u64 <= args.key_size),
        "--key-size is too small for {} keys",
        args.keys
    );
    ensure!(args.value_size.0 <= 64 << 20, "--value-size can be 64m at most");
    ensure!(
        args.wait.is_none() || args.protocol == Protocol::Redis,
        "--wait needs --protocol redis"
    );
    ensure!(
        args.zipf.is_none_or(|exponent| (0.0..1.0).contains(&exponent)),
        "--zipf must be from 0 to below 1"
    );
    ensure!(
        args.rate.is_none()
            || matches!(args.workload, Workload::Get | Workload::Set | Workload::Mixed),
        "--rate needs the workload get, set or mixed"
    );
    crate::sys::process::raise_file_limit()?;
    let (dialer, mut streams) = (args.login.dialer()?, Vec::new());
    for server in args.server.iter().cycle().take(args.connections as usize) {
        streams.push(match dialer.login {
            Some(_) => dialer.connect(server).await?.into_stream(),
            None => dialer.open(server).await?,
        });
    }

    let (args, started) = (Arc::new(args), Instant::now());
    if let Some(rate) = args.rate {
        let plain = |stream| match stream {
            Either::Left(tcp) => Ok(tokio::net::TcpStream::into_std(tcp)?),
            Either::Right(_) => Err(anyhow::anyhow!("--rate does not work over TLS")),
        };
        let streams = streams.into_iter().map(plain).collect::<Result<_>>()?;
        let tally = paced::run(Requests::new(&args, 0), streams, rate, duration)?;
        return report(&tally, started.elapsed(), &args);
    }
    let mut tasks: JoinSet<_> = (0..)
        .zip(streams)
        .map(|(number, stream)| drive(args.clone(), number, stream, started + duration))
        .collect();
    let mut total = Tally::new();
    while let Some(tally) = tasks.join_next().await {
        let tally = tally??;
        total.requests += tally.requests;
        total.misses += tally.misses;
        total.errors += tally.errors;
        total.latency.add(tally.latency)?;
    }
    report(&total, started.elapsed(), &args)
}

async fn drive(args: Arc<BenchArgs>, number: u64, stream: Stream, end: Instant) -> Result<Tally> {
    let (mut requests, mut tally) = (Requests::new(&args, number), Tally::new());
    let (mut output, mut input) = (Vec::new(), Vec::with_capacity(16 << 10));
    let (mut reader, mut writer) = tokio::io::split(stream);
    loop {
        let sent_at = Instant::now();
        let mut count = 0;
        output.clear();
        while count < args.depth as usize && (sent_at < end || args.workload.ends()) {
            match requests.write_next(&mut output) {
                0 => break,
                written => count += written,
            }
        }
        if count == 0 {
            return Ok(tally);
        }
        args.wait.inspect(|&replicas| wire::write_wait(replicas, &mut output));

        // Both at once, or a batch of large values could fill the socket in both directions.
        let write = async {
            writer.write_all(&output).await?;
            Ok(writer.flush().await?)
        };
        let read = read_replies(
            &mut reader,
            &mut input,
            count + usize::from(args.wait.is_some()),
            &mut tally,
        );
        tokio::time::timeout(BATCH_LIMIT, async { tokio::try_join!(biased; write, read) })
            .await
            .context("the server does not answer")??;
        tally.requests += count as u64;
        tally.latency.record(sent_at.elapsed().as_nanos() as u64)?;
    }
}

async fn read_replies(
    reader: &mut (impl AsyncReadExt + Unpin),
    input: &mut Vec<u8>,
    mut count: usize,
    tally: &mut Tally,
) -> Result<()> {
    while count > 0 {
        input.reserve(8 << 10);
        ensure!(reader.read_buf(input).await? > 0, "the server closed the connection");
        let mut at = 0;
        while let Some((answer, len)) = wire::parse_reply(&input[at..])? {
            count = count.checked_sub(1).context("more replies than requests")?;
            at += len;
            tally.count(&answer);
        }
        input.drain(..at);
    }
    Ok(())
}

fn report(tally: &Tally, elapsed: Duration, args: &BenchArgs) -> Result<()> {
    let Tally { requests, misses, errors, latency } = tally;
    let (seconds, rate) =
        (elapsed.as_secs_f64(), (requests - errors) as f64 / elapsed.as_secs_f64());
    let [p50, p99, p999, max] =
        [0.5, 0.99, 0.999, 1.0].map(|quantile| latency.value_at_quantile(quantile) / 1000);
    let timed = if args.rate.is_some() { "request" } else { "batch" };
    let text = if args.json {
        let latency = serde_json::json!({ "p50": p50, "p99": p99, "p99.9": p999, "max": max });
        serde_json::json!({ "requests": requests, "seconds": seconds, "rate": rate.round(), "misses": misses, "errors": errors, "latency_us": latency }).to_string()
    } else {
        format!(
            "{rate:.0} requests/s ({requests} in {seconds:.2} s, {misses} misses, {errors} errors)\n\
             latency of a {timed}: p50 {p50} µs, p99 {p99} µs, p99.9 {p999} µs, max {max} µs"
        )
    };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}
