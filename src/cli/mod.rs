//! The command line.

mod bench;
mod client;
mod drain;
mod init;
mod layout;
mod status;
mod up;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};

use crate::cluster::{allow_salvage, open_metadata};
use crate::config::{Config, Settings};
use crate::node;

const ABOUT: &str = "\
A memcached-compatible server that keeps its data in a replicated log.

Examples:
  ramlog serve                         one durable node, with its files in ./ramlog-data
  ramlog cluster up                    four nodes on this machine, on ports 11211 to 11214
  ramlog cluster status                their slots, memory and replicas
  ramlog --durability off -m 256       one node, as a plain cache";

#[derive(Parser)]
#[command(name = "ramlog", version, about = ABOUT, args_conflicts_with_subcommands = true, propagate_version = true, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,

    #[command(flatten)]
    serve: Settings,
}

#[derive(Subcommand)]
enum Command {
    /// Run one node; flags without a command mean this too
    Serve(Box<Settings>),
    /// Start or inspect a cluster
    #[command(subcommand)]
    Cluster(ClusterCommand),
    /// Put load on a server, and report rate and latency
    Bench(bench::BenchArgs),
}

#[derive(Subcommand)]
enum ClusterCommand {
    /// Start a cluster on this machine, one process for each node
    Up(up::UpArgs),
    /// Make certificates and configuration for a cluster across machines
    Init(init::InitArgs),
    /// Move a node's slots and replicas to the others; returns when it is safe to stop
    Drain(drain::DrainArgs),
    /// Show members, slots, memory and replica health
    Status(status::StatusArgs),
    /// Accept the loss of the newest writes of dead masters whose recovery is stuck
    ///
    /// For use after a power cut on all machines, once every node that can be started is running.
    Salvage {
        /// The directory of a cluster on this machine
        #[arg(long, default_value = "ramlog-cluster")]
        dir: PathBuf,

        /// Or the configuration of any node
        #[arg(long, value_name = "FILE", conflicts_with = "dir")]
        config: Option<PathBuf>,
    },
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    match run(cli.command.unwrap_or(Command::Serve(Box::new(cli.serve)))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Serve(settings) => node::run(Config::new(&settings.with_file()?)?),
        Command::Bench(args) => node::event_loop()?.block_on(bench::run(args)),
        Command::Cluster(ClusterCommand::Up(args)) => node::event_loop()?.block_on(up::run(args)),
        Command::Cluster(ClusterCommand::Status(args)) => {
            node::event_loop()?.block_on(status::run(args))
        }
        Command::Cluster(ClusterCommand::Init(args)) => init::run(args),
        Command::Cluster(ClusterCommand::Drain(args)) => {
            node::event_loop()?.block_on(drain::run(args))
        }
        Command::Cluster(ClusterCommand::Salvage { dir, config }) => {
            node::event_loop()?.block_on(salvage(dir, config))
        }
    }
}

async fn salvage(dir: PathBuf, config: Option<PathBuf>) -> Result<()> {
    let file =
        Some(dir.join(layout::METADATA_FILE)).filter(|file| config.is_none() && file.exists());
    let settings = match file {
        Some(file) => Settings { metadata_file: Some(file), ..Settings::default() },
        None => {
            Settings::read(&config.unwrap_or(layout::node_dir(&dir, 0).join(layout::CONFIG_FILE)))?
        }
    };
    let cluster = Config::new(&settings)?.cluster.context("that node is not part of a cluster")?;
    let names = allow_salvage(open_metadata(&cluster)?).await?;
    let report = match names.join(", ") {
        none if none.is_empty() => "no recovery is under way; nothing was changed".into(),
        names => format!(
            "the logs of {names} will be recovered as far as they are sound; later writes are lost"
        ),
    };
    Ok(writeln!(std::io::stdout(), "{report}")?)
}
