//! The start of a cluster's member: its real surroundings, and what it does until it has joined.

use std::convert::Infallible;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result};
use futures_util::future::join_all;

use crate::admin::Subject;
use crate::cluster::{Cluster, ClusterService, Environment, KeptMap, open_metadata};
use crate::config::{ClusterConfig, Config};
use crate::server::Listener;
use crate::sys::{BusyPoll, SystemClock, SystemDisk};
use crate::transport::{Credentials, Quic};

const BOOT_ID_FILE: &str = "/proc/sys/kernel/random/boot_id";

pub async fn join(
    config: &Arc<Config>,
    options: &ClusterConfig,
    random: fastrand::Rng,
    busy_poll: BusyPoll,
    subject: &Subject,
) -> Result<Arc<Cluster>> {
    let credentials = Credentials::load(&options.ca_file, &options.cert_file, &options.key_file)?;
    let quic = Quic::bind(options.advertise, &credentials, 10 * options.failure_timeout)?;
    let kept = KeptMap::open(Arc::new(SystemDisk), &config.data_dir, &options.name)?;
    let service = Arc::new(ClusterService::new(kept.clone(), busy_poll));
    quic.serve(options.advertise, service.clone());

    let environment = Environment {
        clock: Arc::new(SystemClock),
        disk: Arc::new(SystemDisk),
        transport: quic,
        metadata: open_metadata(options)?,
        kept,
        waiting: subject.waiting.clone(),
        boot_id: std::fs::read_to_string(BOOT_ID_FILE).unwrap_or_default().trim().into(),
        random,
    };
    let cluster = Cluster::join(config.clone(), options.clone(), environment).await?;
    service.set_joined(cluster.clone());
    Ok(cluster)
}

/// While the node waits for an operator, its clients get the reason as an error. During an ordinary
/// start they stay in the listeners' queues, and are served a moment later.
pub async fn turn_clients_away(listeners: &[Listener], subject: &Subject) -> Infallible {
    let waiting = &subject.waiting;
    let turn_away = async |listener: &Listener| {
        loop {
            waiting.until(Option::is_some).await;
            let Some(reason) = waiting.read(Clone::clone) else { continue };
            tokio::select! {
                () = listener.turn_away(&reason) => {}
                () = waiting.until(|now| now.as_ref() != Some(&reason)) => {}
            }
        }
    };
    join_all(listeners.iter().map(turn_away)).await;
    std::future::pending().await
}

/// Replaces this process with a new run of the same command, under the same process id. Returns only
/// if that fails.
pub fn start_again(cause: &anyhow::Error) -> Result<()> {
    tracing::warn!("{cause}; this node starts again");
    let program = std::env::current_exe()?;
    let error = Command::new(program).args(std::env::args_os().skip(1)).exec();
    Err(error).with_context(|| format!("{cause}; start this node again"))
}
