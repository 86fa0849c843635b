//! ARCUS's commands for persistence: `checkpoint` and `stats persistence`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail};

use super::stats::Stat;
use super::{Alone, Backend, Server};
use crate::config::Durability;
use crate::persist::Lsn;

impl Server {
    pub(super) fn durability(&self) -> Durability {
        match (self.config.durability, self.config.tunables.async_logging.load(Relaxed)) {
            (Durability::Off, _) => Durability::Off,
            (_, true) => Durability::Async,
            (_, false) => Durability::Sync,
        }
    }

    pub(super) async fn checkpoint(&self) -> Result<()> {
        match &self.backend {
            Backend::Alone(Alone { persistence: Some(persistence), .. }) => {
                persistence.checkpoint().await
            }
            Backend::Alone(_) => bail!("durability is off"),
            Backend::Cluster(cluster) => cluster.checkpoint().await,
        }
    }

    pub(super) fn persistence_stats(&self, stat: Stat<'_>) {
        let config = &self.config;
        stat("use_persistence", &on_off(config.durability != Durability::Off));
        let (checkpoints, lsns, loading, recovery) = match &self.backend {
            Backend::Alone(Alone { persistence: Some(persistence), store, .. }) => {
                let positions = *persistence.command_log.positions.lock();
                let unwritten = store.log.end().0.saturating_sub(positions.taken.0);
                let write = Lsn { offset: positions.flush.offset + unwritten, ..positions.flush };
                let recovery = persistence.recovery.get().cloned();
                (
                    &persistence.checkpoints,
                    [write, positions.flush, positions.fsync],
                    recovery.is_none(),
                    recovery,
                )
            }
            Backend::Alone(_) => return stat("recovery_in_progress", &false),
            Backend::Cluster(cluster) => {
                let (master, positions) = cluster.log_positions();
                let status = cluster.status();
                let loading = status
                    .members
                    .iter()
                    .any(|member| member.name == status.node && member.slots_recovering > 0);
                (
                    &*cluster.checkpoints,
                    positions.map(|position| Lsn { file: master.0, offset: position.0 }),
                    loading,
                    None,
                )
            }
        };
        let ((elapsed, problem), last) =
            (recovery.unwrap_or((Duration::ZERO, None)), *checkpoints.stats.lock());
        stat("data_path", &config.data_path.display());
        stat("logs_path", &config.logs_path.display());
        stat("async_logging", &config.tunables.async_logging.load(Relaxed));
        stat("chkpt_interval_pct_snapshot", &config.tunables.pct_snapshot.load(Relaxed));
        stat("chkpt_interval_min_logsize", &config.tunables.min_logsize_mb.load(Relaxed));
        stat("recovery_elapsed_time_sec", &elapsed.as_secs());
        stat("last_chkpt_in_progress", &last.in_progress);
        stat("last_chkpt_failure_count", &last.failures);
        stat("last_chkpt_start_time", &last.started.0);
        stat("last_chkpt_elapsed_time_sec", &last.elapsed.as_secs());
        stat("last_chkpt_snapshot_filesize_bytes", &last.snapshot_bytes);
        stat("current_command_log_filesize_bytes", &lsns[1].offset);
        for (name, lsn) in ["write_lsn", "flush_lsn", "fsync_lsn"].into_iter().zip(lsns) {
            stat(name, &format_args!("{}:{}", lsn.file, lsn.offset));
        }
        stat("recovery_in_progress", &loading);
        stat("recovery_progress", &format_args!("{:.3}", self.backend.store().load_progress()));
        stat(
            "chkpt_progress",
            &format_args!("{:.3}", if last.in_progress { last.progress } else { 1.0 }),
        );
        stat("recovery_failed", &problem.is_some());
    }
}

pub fn on_off(on: bool) -> &'static str {
    if on { "on" } else { "off" }
}
