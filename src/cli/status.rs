//! `ramlog cluster status`.

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use tokio::time::Instant;

use super::client::{DEFAULT_SERVER, Dialer};
use super::login::LoginFlags;
use crate::cluster::Status;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A question that is under way at the end of `--wait` gets this much longer.
const LAST_ANSWER_LIMIT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct StatusArgs {
    /// Any node's client address
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_SERVER)]
    server: String,

    /// Print JSON in place of a table
    #[arg(long)]
    json: bool,

    /// Exit with 3 if the cluster is degraded, and with 4 if it is unavailable
    #[arg(long)]
    check: bool,

    /// Wait until the cluster is ok, also for the node to answer; then exit as with --check
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "300")]
    wait: Option<u32>,

    #[command(flatten)]
    login: LoginFlags,
}

#[derive(Debug, thiserror::Error)]
#[error("the cluster is {state}")]
pub struct NotOk {
    state: String,
}

impl NotOk {
    /// 1 means that there was no answer, and 2 a wrong flag.
    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(if self.state == "degraded" { 3 } else { 4 })
    }
}

pub async fn run(args: StatusArgs) -> Result<()> {
    let dialer = args.login.dialer()?;
    let status = match args.wait {
        Some(seconds) => {
            wait_for_ok(&dialer, &args.server, Duration::from_secs(seconds.into())).await?
        }
        None => ask(&dialer, &args.server).await?,
    };
    let mut out = std::io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&status)?)?;
    } else {
        print_table(&status, &mut out)?;
    }
    if (args.check || args.wait.is_some()) && status.state != "ok" {
        return Err(NotOk { state: status.state }.into());
    }
    Ok(())
}

async fn ask(dialer: &Dialer, server: &str) -> Result<Status> {
    dialer.connect(server).await?.cluster_status().await
}

/// The first status that is `ok`, or else the last answer within `timeout`.
async fn wait_for_ok(dialer: &Dialer, server: &str, timeout: Duration) -> Result<Status> {
    let deadline = Instant::now() + timeout;
    loop {
        let answer =
            tokio::time::timeout_at(deadline + LAST_ANSWER_LIMIT, ask(dialer, server)).await;
        let answer = answer.with_context(|| format!("no answer from {server}"))?;
        if answer.as_ref().is_ok_and(|status| status.state == "ok") || Instant::now() >= deadline {
            return answer;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn print_table(status: &Status, out: &mut impl Write) -> Result<()> {
    writeln!(
        out,
        "{}: {} of {} nodes up, {} of {} slots served, {} segments short of {} replicas\n",
        status.state,
        status.nodes_up,
        status.members.len(),
        status.slots - status.slots_unavailable,
        status.slots,
        status.under_replicated_segments,
        status.replicas
    )?;
    let megabytes = |bytes: u64| format!("{:.1}", bytes as f64 / f64::from(1 << 20));
    let mut rows = vec![
        [
            "NODE",
            "ADDRESS",
            "ZONE",
            "STATE",
            "SLOTS",
            "RECOVERING",
            "ITEMS",
            "USED MB",
            "ROOM MB",
            "UNDER-REPLICATED",
        ]
        .map(String::from),
    ];
    rows.extend(status.members.iter().map(|member| {
        [
            member.name.clone(),
            member.address.to_string(),
            member.zone.clone().unwrap_or("-".into()),
            member.state.clone(),
            member.slots.to_string(),
            member.slots_recovering.to_string(),
            member.items.to_string(),
            megabytes(member.bytes),
            megabytes(member.room_bytes),
            member.under_replicated_segments.to_string(),
        ]
    }));
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    for row in &rows {
        let cells: Vec<_> = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:0$}", width(column)))
            .collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    for problem in &status.problems {
        writeln!(out, "\n{problem}")?;
    }
    for warning in &status.warnings {
        writeln!(out, "\nwarning: {warning}")?;
    }
    Ok(())
}
