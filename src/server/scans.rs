//! The commands that list keys and prefixes. In a cluster they cover all of it.

use std::sync::atomic::Ordering::Relaxed;

use super::{Backend, Server};
use crate::index::{Index, SlotSet};
use crate::persist::Stamp;
use crate::protocol::{self, Answer, Control, Scan};
use crate::store::Failure;
use crate::store::walk::{Page, Query, Subject};

const PAGE_COUNT: u32 = 2000;

impl Server {
    async fn walk(&self, subject: Subject, from: u64, count: u32) -> Result<Page, Failure> {
        let query = Query { subject, from, count };
        match &self.backend {
            Backend::Alone(alone) => {
                alone.read_loaded(&self.config, alone.store.page(query, SlotSet::all())).await
            }
            Backend::Cluster(cluster) => cluster.walk(query).await,
        }
    }

    fn unix_time(&self) -> u64 {
        self.backend.store().log.clock().wall().as_secs()
    }

    fn start_stamp(&self) -> u64 {
        Stamp::at(self.unix_time().saturating_sub(self.started.elapsed().as_secs())).0
    }

    pub(super) async fn dump(&self, from: u64) -> (Answer, Option<Control>) {
        let page = match self.walk(Subject::Keys, from, PAGE_COUNT).await {
            Ok(page) => page,
            Err(failure) => return (Answer::Failed(failure), None),
        };
        let (mut text, next) = (Vec::new(), Some(page.next).filter(|&next| next < Index::PLACES));
        protocol::write_dump(&page.rows, self.unix_time(), &mut text);
        text.extend(next.map_or("END\r\n", |_| "").bytes());
        (Answer::Text(text), next.map(Control::Dump))
    }

    pub(super) async fn scan_keys(&self, scan: &Scan) -> Result<Answer, Failure> {
        let page = self.walk(Subject::Keys, scan.cursor, scan.count).await?;
        Ok(Answer::Text(protocol::write_keys(scan, &page)))
    }

    pub(super) async fn scan_prefixes(&self, scan: &Scan) -> Result<Answer, Failure> {
        let page = self.walk(Subject::Prefixes, scan.cursor, scan.count).await?;
        Ok(Answer::Text(protocol::write_prefixes(scan, &page, self.start_stamp())))
    }

    /// Of the prefixes with these names, or of all.
    pub(super) async fn prefix_stats(&self, names: &[Vec<u8>]) -> Result<Answer, Failure> {
        let (limit, mut rows) = (self.config.tunables.max_stats_prefixes.load(Relaxed), Vec::new());
        if names.is_empty() {
            rows = self.walk(Subject::Prefixes, 0, limit + 1).await?.rows;
        }
        if rows.len().max(names.len()) > limit as usize {
            return Ok(Answer::Refused("CLIENT_ERROR invalid: too many prefixes"));
        }
        for name in names {
            let page = self.walk(Subject::Prefixes, self.seed.hash(name).place(), 1).await?;
            rows.extend(page.rows.into_iter().filter(|row| row.name == *name));
        }
        rows.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(Answer::Text(protocol::write_prefix_stats(&rows, self.start_stamp())))
    }
}
