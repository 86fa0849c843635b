//! `ramlog cluster status`.

use std::io::Write;

use anyhow::Result;
use clap::Args;

use super::client::DEFAULT_SERVER;
use super::login::LoginFlags;

#[derive(Args)]
pub struct StatusArgs {
    /// Any node's client address
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_SERVER)]
    server: String,

    /// Print JSON in place of a table
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    login: LoginFlags,
}

pub async fn run(args: StatusArgs) -> Result<()> {
    let status = args.login.dialer()?.connect(&args.server).await?.cluster_status().await?;
    let mut out = std::io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&status)?)?);
    }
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
