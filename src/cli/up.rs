//! `ramlog cluster up`: a process for each node, on this machine.

use std::collections::BTreeSet;
use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use futures_util::future::{join_all, select_all};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::time::Instant;

use super::layout::{self, NodeFlags, NodeLayout};
use crate::cluster::Status;
use crate::config::{Megabytes, Settings};
use crate::node::{check_owner, lock_dir, tell_systemd};
use crate::sys::process::{StopSignals, hangup};

/// How long a node gets to stop cleanly.
const STOP_LIMIT: Duration = Duration::from_secs(20);
const MAX_STATUS_LEN: u64 = 16 << 20;
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
/// Once every slot is served and none moves, how long the nodes get to find that all is replicated.
const READY_LIMIT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct UpArgs {
    /// How many nodes [default: 4, or as many as DIR has]
    #[arg(long, value_name = "N")]
    nodes: Option<usize>,

    /// Backups of each segment, besides the master [default: 2]
    #[arg(long, value_name = "N")]
    replicas: Option<usize>,

    /// Node i takes TCP and UDP port PORT+i on loopback, and PORT+1000+i for HTTP [default: 11211]
    #[arg(short, long)]
    port: Option<u16>,

    /// Where the cluster keeps its files; a later run brings back its data and settings
    #[arg(long, default_value = "ramlog-cluster")]
    dir: PathBuf,

    /// Memory of each node [default: 1024, or what fits the container]
    #[arg(short, long, value_name = "MB")]
    memory_limit: Option<Megabytes>,

    /// Keep the metadata in etcd, at these endpoints, in place of a file in DIR
    #[arg(long, value_name = "URL")]
    etcd: Option<Vec<String>>,

    /// Flags of `ramlog serve`, for every node
    #[arg(last = true)]
    flags: Vec<String>,
}

/// What a node says of itself on its HTTP port.
enum Answer {
    /// It has not joined, for this reason.
    Starting(String),
    Joined {
        status: Box<Status>,
        is_ready: bool,
    },
}

struct Node {
    layout: NodeLayout,
    process: Child,
}

pub async fn run(args: UpArgs) -> Result<()> {
    let mut signals = StopSignals::catch()?;
    let flags = NodeFlags::read(&args.flags)?.relative_to(&std::env::current_dir()?);
    let given = Settings {
        replicas: args.replicas,
        etcd: args.etcd,
        port: args.port,
        memory_limit: args.memory_limit,
        ..Settings::default()
    };
    let dir = std::path::absolute(&args.dir)?;
    let layouts = layout::plan(&dir, args.nodes, given.over(flags)?)?;
    let _lock = lock_dir(&dir)?;
    for node in &layouts {
        let cannot_start = || format!("{} cannot start", node.name);
        lock_dir(&node.dir).with_context(cannot_start)?;
        check_owner(&node.config).with_context(cannot_start)?;
    }
    let authority = layout::authority(&dir)?;
    layouts.iter().try_for_each(|node| node.write(&authority))?;

    let mut nodes = Vec::new();
    let result = tokio::select! {
        result = supervise(layouts, &mut nodes) => result,
        () = signals.received() => Ok(()),
        // Nodes take SIGHUP as a call to read their files again, and would outlive the terminal.
        closed = hangup() => closed.map_err(Into::into),
    };
    join_all(nodes.iter_mut().map(Node::stop)).await;
    result
}

/// Prints a line. Whoever started this may have stopped listening, which must not end the nodes.
fn say(mut to: impl Write, line: &str) {
    let _ = writeln!(to, "{line}");
}

async fn supervise(layouts: Vec<NodeLayout>, nodes: &mut Vec<Node>) -> Result<()> {
    for layout in layouts {
        nodes.push(Node::start(layout)?);
    }
    wait_until_ready(nodes).await?;
    say(std::io::stdout(), &greeting(nodes));
    tell_systemd(sd_notify::NotifyState::Ready);
    while !nodes.is_empty() {
        let (status, number, _) =
            select_all(nodes.iter_mut().map(|node| Box::pin(node.process.wait()))).await;
        let NodeLayout { name, .. } = &nodes[number].layout;
        let config = nodes[number].layout.config_file();
        say(
            std::io::stderr(),
            &format!(
                "{name} ended ({}). To start it again: ramlog serve --config {}",
                status?,
                config.display()
            ),
        );
        nodes.remove(number);
    }
    bail!("every node that this command started has ended")
}

async fn wait_until_ready(nodes: &mut [Node]) -> Result<()> {
    let mut report_at = Instant::now() + REPORT_INTERVAL;
    let mut last_unserved = Instant::now();
    loop {
        let count = nodes.len();
        let mut all_serve = true;
        let mut all_ready = true;
        let mut problems = BTreeSet::new();
        for node in nodes.iter_mut() {
            if let Some(status) = node.process.try_wait()? {
                bail!(node.failure(status));
            }
            match tokio::time::timeout(REPORT_INTERVAL, node.ask()).await.ok().flatten() {
                Some(Answer::Joined { status, is_ready }) => {
                    all_serve &= status.nodes_up >= count && status.state != "unavailable";
                    all_ready &= is_ready || status.slots_moving > 0;
                    problems.extend(status.problems);
                }
                Some(Answer::Starting(reason)) => {
                    all_serve = false;
                    problems.insert(format!("{}: {reason}", node.layout.name));
                }
                None => all_serve = false,
            }
        }
        if !all_serve {
            last_unserved = Instant::now();
        } else if all_ready || last_unserved.elapsed() >= READY_LIMIT {
            return Ok(());
        }
        if Instant::now() >= report_at {
            report_at = Instant::now() + REPORT_INTERVAL;
            let lines: String = problems.iter().map(|problem| format!("\n  {problem}")).collect();
            say(std::io::stderr(), &format!("waiting for every slot to be served{lines}"));
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

fn greeting(nodes: &[Node]) -> String {
    let first = &nodes[0].layout.config;
    let replicas = first.cluster.as_ref().map_or(0, |cluster| cluster.replicas);
    let mut text = format!(
        "ready: {} nodes, {replicas} backups of each segment, durability {}\n",
        nodes.len(),
        first.durability.name()
    );
    for Node { layout, process } in nodes {
        let (address, pid) = (layout.config.listen[0].address, process.id().unwrap_or(0));
        text += &format!(
            "  {}  {address}  http://{}/  pid {pid}  log {}\n",
            layout.name,
            layout.config.http.expect("each node has HTTP"),
            layout.log_file().display()
        );
    }
    let address = first.listen[0].address;
    let example = match first.is_guarded() {
        true => "ramlog cluster status --help".into(),
        false => format!(
            "printf 'set hello 0 0 5\\r\\nworld\\r\\nget hello\\r\\nquit\\r\\n' | nc {} {}",
            address.ip(),
            address.port()
        ),
    };
    text + &format!("Any node takes any key. Try:\n  {example}\nCtrl-C stops them all.")
}

impl Node {
    fn start(layout: NodeLayout) -> Result<Self> {
        let log =
            OpenOptions::new().create(true).append(true).mode(0o600).open(layout.log_file())?;
        let mut command = Command::new(std::env::current_exe()?);
        command.env_remove("NOTIFY_SOCKET").arg("serve").arg("--config").arg(layout.config_file());
        // Their values are in the file by now, where the port is each node's own.
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"RAMLOG_"))
        {
            command.env_remove(name);
        }
        let process = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn();
        Ok(Self {
            process: process.with_context(|| format!("cannot start {}", layout.name))?,
            layout,
        })
    }

    fn failure(&self, status: ExitStatus) -> String {
        let log = std::fs::read_to_string(self.layout.log_file()).unwrap_or_default();
        let last_words = log.lines().last().and_then(|line| line.strip_prefix("error: "));
        let cause = last_words.map_or_else(
            || format!("{status}; see {}", self.layout.log_file().display()),
            String::from,
        );
        format!("{} did not start: {cause}", self.layout.name)
    }

    /// Over HTTP, which needs neither a password nor a certificate.
    async fn ask(&self) -> Option<Answer> {
        let (mut stream, mut response) =
            (TcpStream::connect(self.layout.config.http?).await.ok()?, String::new());
        stream.write_all(b"GET /status.json HTTP/1.0\r\n\r\n").await.ok()?;
        stream.take(MAX_STATUS_LEN).read_to_string(&mut response).await.ok()?;
        let (head, body) = response.split_once("\r\n\r\n")?;
        if head.split(' ').nth(1) == Some("503") {
            return Some(Answer::Starting(body.lines().next()?.into()));
        }
        let mut report: serde_json::Value = serde_json::from_str(body).ok()?;
        // Whatever else has the port must not be taken for the node.
        let is_node =
            report["stats"]["general"]["pid"].as_str()?.parse().ok() == Some(self.process.id()?);
        let status = report.get_mut("cluster").filter(|_| is_node)?.take();
        let status = serde_json::from_value(status).ok()?;
        Some(Answer::Joined { status, is_ready: report["not_ready"].is_null() })
    }

    async fn stop(&mut self) {
        // There is an id only until the process has been waited for, so it cannot be another's.
        let Some(pid) = self.process.id().map(|id| Pid::from_raw(id as i32)) else { return };
        let _ = kill(pid, Signal::SIGTERM).and_then(|()| kill(pid, Signal::SIGCONT));
        if tokio::time::timeout(STOP_LIMIT, self.process.wait()).await.is_err() {
            say(
                std::io::stderr(),
                &format!("{} did not stop in time, and is killed", self.layout.name),
            );
            let _ = self.process.kill().await;
        }
    }
}
