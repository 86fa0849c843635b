//! `ramlog import`: copies a live memcached or ARCUS server.

use anyhow::{Result, ensure};
use clap::Args;

use super::keys::KeyList;
use super::sink::{Sink, SinkArgs};
use super::source::Source;
use crate::cli::login::SourceLoginFlags;
use crate::cli::tally::progress_bar;
use crate::config::resolve;

/// Keys that the source is asked for at one time.
const BATCH: usize = 256;

#[derive(Args)]
pub struct ImportArgs {
    /// The memcached or ARCUS server to copy; it goes on serving
    #[arg(long, value_name = "HOST:PORT")]
    from: String,

    #[command(flatten)]
    sink: SinkArgs,

    #[command(flatten)]
    source_login: SourceLoginFlags,
}

pub async fn run(args: ImportArgs) -> Result<()> {
    ensure!(
        resolve(&args.from, 11211)? != resolve(&args.sink.server, 11211)?,
        "--from and --server are the same"
    );
    let mut source = Source::new(args.source_login.dialer()?.connect(&args.from).await?).await?;
    let mut sink = Sink::open(&args.sink).await?;
    let list = KeyList::fetch(&mut source.client).await?;
    let bar = progress_bar("importing", list.len(), "{human_pos} of {human_len} items");
    let copy = async {
        let mut keys = list.into_keys()?.peekable();
        while keys.peek().is_some() {
            let batch: Vec<_> = keys.by_ref().take(BATCH).collect::<Result<_>>()?;
            bar.inc(batch.len() as u64);
            source.copy(batch, &mut sink).await?;
        }
        sink.flush().await
    };
    let ended = copy.await;
    drop(bar);
    sink.tally.report("imported", ended)
}
