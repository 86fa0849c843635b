//! `ramlog restore`: writes the items of snapshots to a server, as any client would.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use indicatif::ProgressBar;

use super::sink::{Sink, SinkArgs};
use super::snapshots::{Found, Gatherer};
use crate::cli::tally::{counted, progress_bar};
use crate::index::{Index, SlotSet};
use crate::log::{Entries, Entry, Header, Kind};
use crate::persist::FileKind;
use crate::persist::offline::{self, StoredFile};
use crate::sys::parent;

#[derive(Args)]
pub struct RestoreArgs {
    /// Snapshots, or directories: of a backup, a node or a cluster. The latest snapshot of each counts
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// A directory with spilled segments, besides those that lie beside the snapshots; repeatable
    #[arg(long, value_name = "DIR")]
    archive: Vec<PathBuf>,

    /// Also take the later writes from the command logs beside a lone node's snapshot; loads all of its data into this process
    #[arg(long)]
    with_command_logs: bool,

    #[command(flatten)]
    sink: SinkArgs,
}

pub async fn run(args: RestoreArgs) -> Result<()> {
    let found = Found::new(&args.paths, &args.archive)?;
    let open = |(path, _): &(PathBuf, _)| StoredFile::open(FileKind::Snapshot, path);
    let mut files = found.snapshots.iter().map(open).collect::<Result<Vec<_>, _>>()?;
    // A key that changed masters between two checkpoints is in both, and the later must win.
    files.sort_by_key(StoredFile::written_at);
    let mut sink = Sink::open(&args.sink).await?;

    // All is checked before anything is written.
    let bytes =
        files.iter().filter_map(|file| file.path().metadata().ok()).map(|file| file.len()).sum();
    let (bar, mut items) = (progress_bar("checking", bytes, "{bytes} of {total_bytes}"), 0);
    for file in &files {
        items += file.check(|len| bar.inc(len))?.items;
    }
    drop(bar);

    let mut out = std::io::stdout();
    for dir in &found.lacking {
        writeln!(
            out,
            "warning: {} has no snapshot, so its node's items are left out",
            dir.display()
        )?;
    }
    for (path, _) in
        found.snapshots.iter().filter(|(_, was_found)| *was_found && !args.with_command_logs)
    {
        if offline::has_later_writes(parent(path)) {
            writeln!(
                out,
                "warning: writes after {} are left out; see --with-command-logs",
                path.display()
            )?;
        }
    }
    writeln!(out, "restoring {} to {}", counted(files.len() as u64, "snapshot"), args.sink.server)?;
    let bar = progress_bar("restoring", items, "{human_pos} of {human_len} items");
    let restore_all = async {
        for file in &files {
            let mut restorer = Restorer {
                gatherer: Gatherer::new(&found, file.seed()),
                sink: &mut sink,
                bar: &bar,
            };
            match args.with_command_logs && file.is_of_lone_node() {
                true => restorer.feed_with_command_logs(file).await?,
                false => restorer.feed_snapshot(file).await?,
            }
            restorer.put_whole(true).await?;
            sink.flush().await?;
        }
        Ok(())
    };
    let ended = restore_all.await;
    drop(bar);
    sink.tally.report("restored", ended)
}

struct Restorer<'a> {
    gatherer: Gatherer<'a>,
    sink: &'a mut Sink,
    bar: &'a ProgressBar,
}

impl Restorer<'_> {
    async fn feed_snapshot(&mut self, file: &StoredFile) -> Result<()> {
        for run in file.runs() {
            self.feed(&run?, |item| file.unless_flushed(item)).await?;
        }
        Ok(())
    }

    async fn feed_with_command_logs(&mut self, snapshot: &StoredFile) -> Result<()> {
        let (store, mut place) = (offline::load(parent(snapshot.path()))?, 0);
        self.bar.set_length(self.bar.position() + store.index.len() as u64);
        while place < Index::PLACES {
            let entries;
            (entries, place) = store.export(snapshot.seed(), &SlotSet::all(), place);
            self.feed(&entries, |item| Some(item.header)).await?;
        }
        Ok(())
    }

    async fn feed(
        &mut self,
        entries: &[u8],
        unless_flushed: impl Fn(Entry<'_>) -> Option<Header>,
    ) -> Result<()> {
        for entry in Entries::new(entries) {
            if entry.header.kind == Kind::Element {
                self.gatherer.add_element(entry);
            } else if entry.header.kind == Kind::Item {
                self.put_whole(false).await?;
                match unless_flushed(entry).map(|header| self.gatherer.add_item(&header, entry)) {
                    None => self.sink.tally.skip("flushed"),
                    Some(Err(reason)) => self.sink.tally.fail(entry.key(), reason),
                    Some(Ok(Some(record))) => self.sink.put(record).await?,
                    Some(Ok(None)) => {}
                }
                self.bar.inc(1);
            }
        }
        Ok(())
    }

    async fn put_whole(&mut self, is_end: bool) -> Result<()> {
        for record in self.gatherer.take_whole(is_end) {
            self.sink.put(record).await?;
        }
        Ok(())
    }
}
