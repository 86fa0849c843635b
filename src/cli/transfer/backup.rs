//! `ramlog backup`: one snapshot of a node or a whole cluster, with the spilled values in it.
//!
//! Each slot has a place up to which it is copied. Whichever node has the slot goes on from there,
//! so a backup outlasts failovers and migrations.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use tokio::time::Instant;

use crate::cli::client::{Client, Dialer, Replies};
use crate::cli::login::LoginFlags;
use crate::cli::tally::{Tally, progress_bar};
use crate::index::{Index, SLOTS, Seed, SlotSet};
use crate::log::{Entries, Kind};
use crate::node::lock_dir;
use crate::persist::offline::StoredFile;
use crate::persist::{DraftSnapshot, FileKind, Gauges, Stamp};
use crate::sys::SystemDisk;

const RUN_LEN: u64 = 8 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A spilled value may have moved to another segment just as its page was made.
const READS_OF_SPILLED: usize = 3;

#[derive(Args)]
pub struct BackupArgs {
    /// The directory that gets a new snapshot; earlier ones stay
    dir: PathBuf,

    /// Any node; the others must be within reach too
    #[arg(long, value_name = "HOST:PORT")]
    server: String,

    /// Give up when some slots have had no master to copy from for this long
    #[arg(long, value_name = "SECONDS", default_value = "60")]
    patience: u32,

    #[command(flatten)]
    login: LoginFlags,
}

struct Page {
    data_set: String,
    slots: SlotSet,
    next: u64,
    entries: Vec<u8>,
}

struct Nodes {
    dialer: Dialer,
    seed: Seed,
    /// That of the node which was named. Another server may have a member's address, as through a tunnel.
    data_set: Option<String>,
    /// The one that last had slots comes first.
    nodes: Vec<(String, Option<Client>)>,
}

impl Nodes {
    /// Connects if need be, and learns of the members that this node knows.
    async fn client(&mut self, number: usize) -> Result<Client> {
        if let Some(client) = self.nodes[number].1.take() {
            return Ok(client);
        }
        let mut client = self.dialer.connect(&self.nodes[number].0).await?;
        let lines = client.ask_list("config get cluster", "CONFIG ").await?.unwrap_or_default();
        for member in lines.iter().flat_map(|line| line.split(' ')) {
            let [_, ip, port] = member.split('|').collect::<Vec<_>>()[..] else { continue };
            let address = std::net::SocketAddr::new(ip.parse()?, port.parse()?).to_string();
            if self.nodes.iter().all(|(known, _)| *known != address) {
                self.nodes.push((address, None));
            }
        }
        Ok(client)
    }

    async fn ask(&mut self, number: usize, slots: &SlotSet, from: u64) -> Result<Page> {
        let request = format!("export {} {from} {}\r\n", self.seed.0, slots.to_hex());
        let read = async |replies: &mut Replies| {
            let line = replies.text().await?;
            let ["EXPORT", data_set, next, len, slots] = line.split(' ').collect::<Vec<_>>()[..]
            else {
                return Err(replies.unexpected(&line));
            };
            let slots =
                SlotSet::from_hex(slots.as_bytes()).ok_or_else(|| replies.unexpected(&line))?;
            Ok(Page {
                data_set: data_set.into(),
                slots,
                next: next.parse()?,
                entries: replies.block(len.parse()?).await?,
            })
        };
        let mut client = self.client(number).await?;
        let page = client.exchange(request.as_bytes(), read).await?;
        ensure!(
            Entries::committed_len(&page.entries) == page.entries.len(),
            "a page was damaged on its way"
        );
        let server = &self.nodes[number].0;
        ensure!(
            *self.data_set.get_or_insert_with(|| page.data_set.clone()) == page.data_set,
            "{server} has other data than the first node"
        );
        self.nodes[number].1 = Some(client);
        Ok(page)
    }

    /// From the first node that has some of the slots.
    async fn page(&mut self, slots: &SlotSet, from: u64, patience: Duration) -> Result<Page> {
        let (deadline, mut reads) = (Instant::now() + patience, 1);
        loop {
            let (mut number, mut cause) = (0, anyhow!("no node has them all in memory"));
            while number < self.data_set.as_ref().map_or(1, |_| self.nodes.len()) {
                match self.ask(number, slots, from).await {
                    Ok(page) if page.slots.is_empty() => {}
                    Ok(page)
                        if reads < READS_OF_SPILLED
                            && Entries::new(&page.entries).any(|it| it.header.is_stub()) =>
                    {
                        reads += 1;
                        continue;
                    }
                    Ok(page) => {
                        self.nodes.swap(0, number);
                        return Ok(page);
                    }
                    // Waiting mends neither a refusal nor another kind of server.
                    Err(error) if error.to_string().contains("`ERROR") => {
                        return Err(error.context(
                            "a backup needs a ramlog server that may list its keys (no -X)",
                        ));
                    }
                    Err(error) => cause = error,
                }
                number += 1;
            }
            if Instant::now() >= deadline {
                return Err(cause.context(format!("{} slots cannot be copied", slots.len())));
            }
            // New connections bring news of new members.
            self.nodes.iter_mut().for_each(|(_, client)| *client = None);
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

pub async fn run(args: BackupArgs) -> Result<()> {
    let (dir, patience) = (&args.dir, Duration::from_secs(args.patience.into()));
    let seed = Seed(fastrand::u64(..));
    let mut nodes = Nodes {
        dialer: args.login.dialer()?,
        seed,
        data_set: None,
        nodes: vec![(args.server, None)],
    };
    nodes.nodes[0].1 = Some(nodes.client(0).await?);
    let _lock = lock_dir(dir)?;
    let latest = FileKind::Snapshot.list(&SystemDisk, dir)?.pop();
    let open = |(_, path): &(_, PathBuf)| StoredFile::open(FileKind::Snapshot, path).ok();
    let is_a_nodes = latest.as_ref().and_then(open).is_some_and(|file| file.is_of_lone_node())
        || !FileKind::CommandLog.list(&SystemDisk, dir)?.is_empty()
        || dir.join("replicas").exists();
    ensure!(
        !is_a_nodes,
        "{} is a node's data directory; give the backup one of its own",
        dir.display()
    );
    let stamp = latest.map_or(Stamp::default(), |(stamp, _)| stamp).next(super::unix_time().into());

    let (mut snapshot, mut tally) =
        (DraftSnapshot::begin(&SystemDisk, dir, seed, 0, RUN_LEN)?, Tally::default());
    let bar = progress_bar("copying", SLOTS as u64 * Index::PLACES, "{percent}%");
    let copy = async {
        let mut left = vec![(SlotSet::all(), 0)];
        while let Some((mut slots, from)) = left.pop() {
            let page = nodes.page(&slots, from, patience).await?;
            for entry in Entries::new(&page.entries) {
                match entry.header.kind {
                    Kind::Item if entry.header.is_stub() => {
                        // It is kept, so that a restore reports it too.
                        tally.fail(entry.key(), "the server cannot read its spilled value")
                    }
                    Kind::Item => tally.done(entry.header.is_collection().then_some(0)),
                    _ => tally.add_element(),
                }
                snapshot.append(|buffer| buffer.extend_from_slice(entry.bytes))?;
            }
            bar.inc(page.slots.len() as u64 * page.next.min(Index::PLACES).saturating_sub(from));
            slots.subtract(&page.slots);
            left.extend((!slots.is_empty()).then_some((slots, from)));
            left.extend((page.next < Index::PLACES).then_some((page.slots, page.next)));
        }
        anyhow::Ok(())
    };
    let copied = copy.await;
    drop(bar);
    copied.context("no backup was made")?;
    let now = super::unix_time();
    snapshot.finish(Gauges { items: tally.items(), time: now, wall: now, ..Gauges::default() })?;
    let len = snapshot.publish(stamp)?;
    writeln!(
        std::io::stdout(),
        "wrote {}, {len} bytes",
        FileKind::Snapshot.path(dir, stamp).display()
    )?;
    tally.report("backed up", Ok(()))
}
