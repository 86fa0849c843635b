//! Watches a lone node's files while it runs, and writes them anew if they are gone for good.
//!
//! `Persistence::look_for_files` refuses writes for as long as a restart would not find all the
//! data. A file that was removed cannot come back, and memory then has the only copy, so a
//! checkpoint follows by itself. A file that was moved or unmounted may come back, and its path may
//! now lead to the wrong disk, so that is left to the operator.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::files::DataDirs;
use crate::persist::{Loss, Persistence};
use crate::sys::blocking;

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// Lets an `rm -r` finish, and a directory that is being swapped arrive, before anything is written.
const SETTLE_PAUSE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Watch {
    pub persistence: Arc<Persistence>,
    pub dirs: Arc<DataDirs>,
}

impl Watch {
    pub async fn run(self) {
        loop {
            tokio::time::sleep(LOOK_INTERVAL).await;
            let result = match self.look().await {
                // After `checkpoint`, the files may be in a directory that this node has not locked.
                None => self.reclaim_dirs().await,
                Some(loss) if self.may_rewrite(&loss) => {
                    tokio::time::sleep(SETTLE_PAUSE).await;
                    self.rewrite_if_due().await
                }
                Some(_) => Ok(()),
            };
            if let Err(error) = result {
                tracing::error!("cannot set the node's files up again: {error:#}");
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Closes the command log for a clean stop. Fails unless the next start will find all the data.
    pub async fn finish(&self) -> Result<()> {
        // A rewrite that `run` began goes on in its thread, and is waited for.
        let rewritten = self.rewrite_if_due().await;
        self.persistence.command_log.close().context("the last writes may be lost")?;
        rewritten.context("the data could not be written anew")?;
        if let Some(loss) = self.look().await {
            bail!("the next start will not find all the data: {loss}");
        }
        Ok(())
    }

    async fn look(&self) -> Option<Loss> {
        let persistence = self.persistence.clone();
        blocking(move || persistence.look_for_files()).await
    }

    /// Memory has no copy of spilled values, so without the archive only the operator may go on.
    fn may_rewrite(&self, loss: &Loss) -> bool {
        let has_all_values = self.persistence.store.spilled.stubs() == 0 || self.dirs.has_archive();
        loss.calls_for_rewrite() && has_all_values
    }

    async fn rewrite_if_due(&self) -> Result<()> {
        if self.look().await.is_some_and(|loss| self.may_rewrite(&loss)) {
            tracing::warn!("all the data is written anew, from memory");
            self.reclaim_dirs().await?;
            self.persistence.checkpoint().await?;
        }
        Ok(())
    }

    async fn reclaim_dirs(&self) -> Result<()> {
        let dirs = self.dirs.clone();
        let seed = self.persistence.store.index.seed();
        blocking(move || dirs.reclaim(seed)).await
    }
}
