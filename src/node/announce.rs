//! What a node says once it listens: where, with its data where, and with what promise.

use crate::config::{Config, Durability, WhenFull, show_size};
use crate::server::Listener;

pub fn announce(config: &Config, listeners: &[Listener]) {
    let addresses: Vec<_> = listeners.iter().map(ToString::to_string).collect();
    tracing::info!(
        "ramlog {} listens on {} with {} of memory{}",
        env!("CARGO_PKG_VERSION"),
        addresses.join(", "),
        show_size(config.memory),
        if config.auth_file.is_some() { "; clients must log in" } else { "" }
    );
    config.http.inspect(|address| tracing::info!("status page and metrics: http://{address}/"));
    let full = |path: &std::path::Path| std::path::absolute(path).unwrap_or(path.into());
    let [data_dir, snapshots, logs, archive] =
        [&config.data_dir, &config.data_path, &config.logs_path, &config.tier.archive_path]
            .map(|path| full(path));
    match &config.cluster {
        _ if config.durability == Durability::Off => {}
        Some(_) => tracing::info!("other masters' replicas are kept in {}", data_dir.display()),
        None if snapshots == logs => tracing::info!("data is kept in {}", logs.display()),
        None => tracing::info!(
            "snapshots are kept in {}, and command logs in {}",
            snapshots.display(),
            logs.display()
        ),
    }
    tracing::info!("durability is {}: {}", config.durability.name(), promise(config));
    match config.when_full {
        WhenFull::Refuse => {}
        WhenFull::Evict => tracing::info!("when memory is full, cold items are evicted"),
        WhenFull::Spill => tracing::info!(
            "when memory is full, cold values are spilled to {}, behind {} of SSD cache",
            archive.display(),
            show_size(config.tier.caches.iter().map(|cache| cache.size).sum())
        ),
    }
}

fn promise(config: &Config) -> String {
    match (config.durability, &config.cluster) {
        (Durability::Off, _) => "nothing outlives this process".into(),
        (Durability::Async, _) => {
            "a write is answered at once, and a crash can lose the newest".into()
        }
        (Durability::Sync, None) => {
            "a write is answered after its fsync, and survives a crash or a power cut".into()
        }
        (Durability::Sync, Some(cluster)) => format!(
            "a write is answered once {} backups have {}, or {} while nodes are down",
            cluster.replicas,
            if cluster.backup_fsync { "synced it" } else { "it" },
            cluster.min_replicas
        ),
    }
}
