//! The `export` command, from whose pages `ramlog backup` makes a snapshot.

use futures_util::{StreamExt, stream};
use ring::digest::{SHA256, digest};

use super::{Backend, Server};
use crate::log::{Draft, Entries, Entry, Header, Marks};
use crate::protocol::{Answer, Export};
use crate::store::{Failure, Spot, Store};
use crate::sys::blocking;
use crate::tier::{SpillHome, Tier};

const READS_AT_ONCE: usize = 16;

impl Server {
    pub(super) async fn export(
        &self,
        Export { seed, from, slots }: Export,
    ) -> Result<Answer, Failure> {
        let turn = tokio::time::timeout(self.config.patience, self.exporting.lock()).await;
        let _turn = turn.map_err(|_| Failure::Stalled)?;
        let copy = |store: std::sync::Arc<Store>, slots| {
            blocking(move || store.export(seed, &slots, from))
        };
        let (slots, next, mut entries) = match &self.backend {
            Backend::Alone(alone) => {
                let copied = copy(alone.store.clone(), slots.clone());
                let (entries, next) = alone.read_loaded(&self.config, copied).await?;
                (slots, next, with_values(entries, &alone.tier, &alone.tier.archive).await)
            }
            Backend::Cluster(cluster) => {
                let (slots, (entries, next)) = cluster.read_own(&slots, copy).await?;
                (slots, next, with_values(entries, &cluster.tier, &**cluster).await)
            }
        };
        // Names the data set, and does not give its seed away.
        let name = digest(&SHA256, &self.seed.0.to_le_bytes());
        let name = u64::from_le_bytes(*name.as_ref().first_chunk().expect("a digest is longer"));
        let line = format!("EXPORT {name:016x} {next} {} {}\r\n", entries.len(), slots.to_hex());
        entries.splice(..0, line.bytes());
        entries.extend(b"\r\n");
        Ok(Answer::Text(entries))
    }
}

/// Puts its value in each stub. One whose value cannot be read stays a stub.
async fn with_values(entries: Vec<u8>, tier: &Tier, home: &impl SpillHome) -> Vec<u8> {
    let stubs = Entries::new(&entries).filter(|entry| entry.header.is_stub());
    let spots: Vec<_> = stubs.map(|stub| Spot::decode(stub.value())).collect();
    if spots.is_empty() {
        return entries;
    }
    let mut reads =
        stream::iter(spots).map(|spot| tier.read_unnoticed(home, spot)).buffered(READS_AT_ONCE);
    let mut out = Vec::new();
    for entry in Entries::new(&entries) {
        match if entry.header.is_stub() { reads.next().await.flatten() } else { None } {
            Some(spilled) => {
                let header = Header {
                    marks: entry.header.marks.with(Marks::SPILLED, false),
                    ..entry.header
                };
                Draft::like(&header, entry.key(), Entry::trusted(&spilled).value())
                    .append_to(&mut out);
            }
            None => out.extend_from_slice(entry.bytes),
        }
    }
    out
}
