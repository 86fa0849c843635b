//! `ramlog cluster drain`.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use tokio::time::Instant;

use super::client::Client;
use super::login::LoginFlags;

const REPORT_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct DrainArgs {
    /// The client address of the node that is to leave
    #[arg(long, value_name = "HOST:PORT")]
    server: String,

    /// Give up waiting when nothing has moved for this long; the drain itself goes on
    #[arg(long, value_name = "SECONDS", default_value = "120")]
    patience: u32,

    #[command(flatten)]
    login: LoginFlags,
}

async fn begin_drain(client: &mut Client, server: &str) -> Result<()> {
    let line = client.ask("cluster drain").await?;
    let cause = line.split_once("_ERROR ").map_or(&*line, |(_, cause)| cause);
    ensure!(line == "OK", "{server} cannot be drained: {cause}");
    Ok(())
}

pub async fn run(args: DrainArgs) -> Result<()> {
    let (server, patience) = (&args.server, Duration::from_secs(args.patience.into()));
    let mut client = args.login.dialer()?.connect(server).await?;
    let (mut moved, mut reported) = ((Instant::now(), None), Instant::now());
    begin_drain(&mut client, server).await?;
    loop {
        let status = client.cluster_status().await?;
        let own = status
            .members
            .iter()
            .find(|member| member.name == status.node)
            .context("the node has left the cluster")?;
        match &*own.state {
            "drained" => {
                return Ok(writeln!(
                    std::io::stdout(),
                    "{} is drained, and safe to stop",
                    own.name
                )?);
            }
            // It was presumed dead meanwhile, and is a new member.
            "up" => begin_drain(&mut client, server).await?,
            _ => {}
        }
        let left = format!(
            "{} slots left, {} moving, {} segments short of replicas",
            own.slots, status.slots_moving, status.under_replicated_segments
        );
        if moved.1.as_ref() != Some(&left) {
            moved = (Instant::now(), Some(left.clone()));
        } else if moved.0.elapsed() >= patience {
            bail!(
                "{} is not drained, and nothing has moved for {} s: {left}. The other nodes may lack room, or be down; see `ramlog cluster status`",
                own.name,
                args.patience
            );
        }
        if reported.elapsed() >= REPORT_INTERVAL {
            reported = Instant::now();
            let _ = writeln!(std::io::stderr(), "{left}");
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
