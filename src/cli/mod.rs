//! The command line.

mod bench;
mod client;
mod drain;
mod fsck;
mod init;
mod layout;
mod login;
mod restore_map;
mod salvage;
mod status;
mod tally;
mod transfer;
mod up;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{Config, Settings};
use crate::node;
use transfer::{backup, import, restore};

const ABOUT: &str = "A memcached-compatible server that keeps its data in a replicated log";
const EXAMPLES: &str = "\
Examples:
  ramlog serve                      one durable node, in ./ramlog-data
  ramlog --durability off -m 256    one node, as a plain cache
  ramlog cluster up                 four nodes on this machine, from port 11211
  ramlog cluster status             their slots, memory and replicas
  ramlog import --from old:11211 --server 127.0.0.1:11211
  ramlog backup backups --server 127.0.0.1:11211";
const SERVE_EXAMPLES: &str = "\
Examples:
  ramlog serve -m 4096 --data-dir /srv/ramlog --http 9150
  ramlog serve -l 10.0.0.1 -Y users -Z -o ssl_chain_cert=c.pem,ssl_key=k.pem
  ramlog serve --config ramlog.toml --check";

#[derive(Parser)]
#[command(name = "ramlog", version, about = ABOUT, before_help = EXAMPLES, args_conflicts_with_subcommands = true, propagate_version = true, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,

    #[command(flatten)]
    serve: Settings,
}

#[derive(Subcommand)]
enum Command {
    /// Run one node; flags without a command mean this too
    #[command(before_help = SERVE_EXAMPLES)]
    Serve(Box<Settings>),
    /// Start or inspect a cluster
    #[command(subcommand)]
    Cluster(ClusterCommand),
    /// Copy a running node or cluster into one snapshot, spilled values included
    #[command(before_help = "Example:\n  ramlog backup /srv/backups --server 10.0.0.1:11211")]
    Backup(backup::BackupArgs),
    /// Load snapshots into a node or a cluster of any size
    #[command(before_help = "Example:\n  ramlog restore /srv/backups --server 10.0.0.1:11211")]
    Restore(restore::RestoreArgs),
    /// Copy a live memcached or ARCUS server, with flags, expiry and collections
    #[command(before_help = "Example:\n  ramlog import --from old:11211 --server 10.0.0.1:11211")]
    Import(Box<import::ImportArgs>),
    /// Verify every file under a directory, offline; exits with 1 unless all are sound
    #[command(before_help = "Example:\n  ramlog fsck ramlog-data")]
    Fsck(fsck::FsckArgs),
    /// Put load on a server, and report rate and latency
    #[command(before_help = "Example:\n  ramlog bench --workload set --connections 50 --depth 1")]
    Bench(bench::BenchArgs),
    /// Print a script that completes ramlog's commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man {
        /// Write a page for each command into this directory instead
        dir: Option<PathBuf>,
    },
}

#[derive(Subcommand)]
enum ClusterCommand {
    /// Start a cluster on this machine, one process for each node
    #[command(before_help = "Example:\n  ramlog cluster up --nodes 5 -m 256 -- --backup-fsync")]
    Up(up::UpArgs),
    /// Make certificates and configuration for a cluster across machines
    #[command(
        before_help = "Example:\n  ramlog cluster init hosts --etcd http://10.0.0.1:2379 -m 4096"
    )]
    Init(init::InitArgs),
    /// Move a node's slots and replicas to the others; returns when it is safe to stop
    Drain(drain::DrainArgs),
    /// Give the nodes' newest map back to a metadata store that lost it or was rolled back
    ///
    /// The nodes must be running, or waiting at their start. Nothing is changed if the store has the
    /// newest map already.
    #[command(
        before_help = "Example:\n  ramlog cluster restore-map --config /etc/ramlog/ramlog.toml"
    )]
    RestoreMap(restore_map::RestoreMapArgs),
    /// Show members, slots and memory, and why the cluster is not ok, if it is not
    #[command(before_help = "Example:\n  ramlog cluster status --server 10.0.0.1:11211 --wait 300")]
    Status(status::StatusArgs),
    /// Accept the loss of the newest writes of dead masters whose recovery is stuck
    ///
    /// For use after a power cut on all machines, once every node that can be started is running.
    Salvage(salvage::SalvageArgs),
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    match run(cli.command.unwrap_or(Command::Serve(Box::new(cli.serve)))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "error: {error:#}");
            error.downcast_ref().map_or(ExitCode::FAILURE, status::NotOk::exit_code)
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Serve(settings) if settings.check => check(settings.with_file()?),
        Command::Serve(settings) => node::run(Config::new(&settings.with_file()?)?),
        Command::Cluster(ClusterCommand::Up(args)) => block_on(up::run(args)),
        Command::Cluster(ClusterCommand::Init(args)) => init::run(args),
        Command::Cluster(ClusterCommand::Drain(args)) => block_on(drain::run(args)),
        Command::Cluster(ClusterCommand::RestoreMap(args)) => block_on(restore_map::run(args)),
        Command::Cluster(ClusterCommand::Status(args)) => block_on(status::run(args)),
        Command::Cluster(ClusterCommand::Salvage(args)) => block_on(salvage::run(args)),
        Command::Backup(args) => block_on(backup::run(args)),
        Command::Restore(args) => block_on(restore::run(args)),
        Command::Import(args) => block_on(import::run(*args)),
        Command::Fsck(args) => fsck::run(args),
        Command::Bench(args) => block_on(bench::run(args)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ramlog", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Man { dir: None } => {
            Ok(clap_mangen::Man::new(Cli::command()).render(&mut std::io::stdout())?)
        }
        Command::Man { dir: Some(dir) } => clap_mangen::generate_to(Cli::command(), &dir)
            .with_context(|| format!("cannot write to {}", dir.display())),
    }
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    node::event_loop()?.block_on(work)
}

/// What it prints is a settings file too.
fn check(settings: Settings) -> Result<()> {
    let (config, mut out) = (Config::new(&settings)?, std::io::stdout());
    for warning in node::check(&config)? {
        writeln!(out, "# warning: {warning}")?;
    }
    if !config.ignored.is_empty() {
        writeln!(out, "# accepted, with no effect here: {}", config.ignored.join(", "))?;
    }
    Ok(write!(out, "{}", toml::to_string(&config.in_force(settings))?)?)
}
