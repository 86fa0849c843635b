//! `ramlog cluster salvage`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use super::layout;
use crate::cluster::{allow_salvage, open_metadata};
use crate::config::{Config, Settings};

#[derive(Args)]
pub struct SalvageArgs {
    /// The directory of a cluster on this machine
    #[arg(long, default_value = "ramlog-cluster")]
    dir: PathBuf,

    /// Or the configuration of any node
    #[arg(long, value_name = "FILE", conflicts_with = "dir")]
    config: Option<PathBuf>,
}

pub async fn run(SalvageArgs { dir, config }: SalvageArgs) -> Result<()> {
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
            "the logs of {names} will be recovered as far as they are sound, and the rest is lost; the nodes log how much"
        ),
    };
    Ok(writeln!(std::io::stdout(), "{report}")?)
}
