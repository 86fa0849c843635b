//! The command line.

mod bench;
mod client;
mod layout;
mod status;
mod up;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::cluster::{FileStore, allow_salvage};
use crate::config::{Config, Settings};
use crate::node;
use crate::sys::SystemDisk;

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
    /// Show members, slots, memory and replica health
    Status(status::StatusArgs),
    /// Accept the loss of the newest writes of dead masters whose recovery is stuck
    ///
    /// For use after a power cut on all machines, once every node that can be started is running.
    Salvage {
        /// The cluster's directory
        #[arg(long, default_value = "ramlog-cluster")]
        dir: PathBuf,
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
        Command::Cluster(ClusterCommand::Salvage { dir }) => {
            node::event_loop()?.block_on(salvage(dir))
        }
    }
}

async fn salvage(dir: PathBuf) -> Result<()> {
    let names = allow_salvage(Arc::new(FileStore::new(
        Arc::new(SystemDisk),
        dir.join(layout::METADATA_FILE),
    )?))
    .await?;
    let report = match names.join(", ") {
        none if none.is_empty() => "no recovery is under way; nothing was changed".into(),
        names => format!(
            "the logs of {names} will be recovered as far as they are sound; later writes are lost"
        ),
    };
    Ok(writeln!(std::io::stdout(), "{report}")?)
}
