//! `ramlog restore`: writes the items of snapshots to a server, as any client would.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use indicatif::ProgressBar;

use super::sink::{Sink, SinkArgs};
use super::snapshots::{Found, Gatherer};
use crate::cli::tally::{counted, progress_bar};
use crate::index::{Index, SLOTS, SlotSet};
use crate::log::{Entries, Entry, Header, Kind, Marks};
use crate::persist::FileKind;
use crate::persist::offline::{self, Checked, StoredFile};
use crate::store::Store;
use crate::sys::parent;

#[derive(Args)]
pub struct RestoreArgs {
    /// Snapshots, or directories: of a backup, a node or a cluster. The latest snapshot of each counts
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// A directory with spilled segments, besides those that lie beside the snapshots; repeatable
    #[arg(long, value_name = "DIR")]
    archive: Vec<PathBuf>,

    /// Also take the later writes from a lone node's command logs; loads all of its data into this process
    #[arg(long)]
    with_command_logs: bool,

    /// Where those are [default: beside the snapshot]
    #[arg(long, value_name = "DIR")]
    logs_path: Option<PathBuf>,

    #[command(flatten)]
    sink: SinkArgs,
}

/// A snapshot that has been checked.
struct Source {
    file: StoredFile,
    items: u64,
    /// None if a member of an earlier release wrote it.
    slots: Option<SlotSet>,
}

impl Source {
    /// Sorted by time. All are checked before anything is written.
    fn check_all(paths: &[PathBuf]) -> Result<Vec<Self>> {
        let bytes =
            paths.iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum();
        let bar = progress_bar("checking", bytes, "{bytes} of {total_bytes}");
        let check = |path: &PathBuf| {
            let file = StoredFile::open(FileKind::Snapshot, path)?;
            let Checked { items, slots, .. } = file.check(|len| bar.inc(len))?;
            Ok(Self { slots: slots.or(file.is_of_lone_node().then(SlotSet::all)), file, items })
        };
        let mut all = paths.iter().map(check).collect::<Result<Vec<_>>>()?;
        all.sort_by_key(|source| source.file.written_at());
        Ok(all)
    }

    /// The slots of those of its own data set that `counts` picks.
    fn slots_of(&self, all: &[Self], counts: impl Fn(&Self) -> bool) -> SlotSet {
        let others =
            all.iter().filter(|other| other.file.seed() == self.file.seed() && counts(other));
        others.flat_map(|other| other.slots.iter().flat_map(SlotSet::iter)).collect()
    }
}

pub async fn run(args: RestoreArgs) -> Result<()> {
    let found = Found::new(&args.paths, &args.archive, args.with_command_logs)?;
    let (mut sink, mut sources) =
        (Sink::open(&args.sink).await?, Source::check_all(&found.snapshots)?);
    // Of two with one key, the later must win.
    if args.sink.keep_existing {
        sources.reverse();
    }
    let logs_dir = |file: &StoredFile| args.logs_path.clone().unwrap_or(parent(file.path()).into());
    let mut warnings = BTreeSet::new();
    for source @ Source { file, slots, .. } in &sources {
        let missing = SLOTS - source.slots_of(&sources, |_| true).len();
        if slots.is_some() && missing > 0 {
            warnings.insert(format!("{missing} of a cluster's {SLOTS} slots are in none of these snapshots; their items are left out"));
        }
        if file.is_of_lone_node()
            && !args.with_command_logs
            && offline::may_have_later_writes(parent(file.path()), &logs_dir(file))
        {
            warnings.insert(format!(
                "any writes after {} are left out; to have them, deletes too, flush the server and restore with --with-command-logs",
                file.path().display()
            ));
        }
    }
    let mut out = std::io::stdout();
    warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))?;
    writeln!(
        out,
        "restoring {} to {}",
        counted(sources.len() as u64, "snapshot"),
        args.sink.server
    )?;

    let bar = progress_bar(
        "restoring",
        sources.iter().map(|source| source.items).sum(),
        "{human_pos} of {human_len} items",
    );
    let restore_all = async {
        for source @ Source { file, .. } in &sources {
            let mut restorer = Restorer {
                gatherer: Gatherer::new(&found, file.seed()),
                sink: &mut sink,
                bar: &bar,
            };
            if args.with_command_logs && file.is_of_lone_node() {
                restorer.feed_store(&*offline::load(parent(file.path()), &logs_dir(file))?).await?;
            } else {
                let outdated = source.slots_of(&sources, |other| other.file.rank() > file.rank());
                restorer.feed_snapshot(file, &outdated).await?;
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
    async fn feed_snapshot(&mut self, file: &StoredFile, outdated: &SlotSet) -> Result<()> {
        let judge = |item: Entry<'_>| match outdated.contains(file.seed().hash(item.key()).slot()) {
            true => Err("a later snapshot has its slot"),
            false => file.unless_flushed(item).ok_or("flushed"),
        };
        for run in file.runs() {
            self.feed(&run?, judge).await?;
        }
        Ok(())
    }

    async fn feed_store(&mut self, store: &Store) -> Result<()> {
        self.bar.set_length(self.bar.position() + store.index.len() as u64);
        let mut place = 0;
        while place < Index::PLACES {
            let entries;
            (entries, place) = store.export(store.index.seed(), &SlotSet::all(), place);
            self.feed(&entries, |item| Ok(item.header)).await?;
        }
        Ok(())
    }

    /// `judge` gives an item's header on the wall clock, or why it is skipped.
    async fn feed(
        &mut self,
        entries: &[u8],
        judge: impl Fn(Entry<'_>) -> Result<Header, &'static str>,
    ) -> Result<()> {
        let is_placeholder = |it: &Header| {
            it.value_len == 0 && it.marks.has(Marks::CLAIMED) && !it.marks.has(Marks::STALE)
        };
        for entry in Entries::new(entries) {
            match entry.header.kind {
                Kind::Element => self.gatherer.add_element(entry),
                Kind::ElementTombstone if self.gatherer.drop_collection(entry) => {
                    self.sink.tally.skip("deleted while the snapshot was written")
                }
                Kind::Item => {
                    self.put_whole(false).await?;
                    match judge(entry) {
                        Err(reason) => self.sink.tally.skip(reason),
                        Ok(header) if is_placeholder(&header) => {
                            self.sink.tally.skip(super::PLACEHOLDER)
                        }
                        Ok(header) => match self.gatherer.add_item(&header, entry) {
                            Err(reason) => self.sink.tally.fail(entry.key(), reason),
                            Ok(Some(record)) => self.sink.put(record).await?,
                            Ok(None) => {}
                        },
                    }
                    self.bar.inc(1);
                }
                _ => {}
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
