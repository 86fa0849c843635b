//! The way back from a configuration to its settings, with every default filled in.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::size::Size;
use super::tls::Encryption;
use super::{Config, Endpoint, Settings};

fn millis(duration: Duration) -> Option<u64> {
    Some(duration.as_millis() as u64)
}

impl Config {
    /// `given` made this configuration. Its secrets are left out.
    pub fn in_force(&self, given: Settings) -> Settings {
        let (tunables, cluster) = (&self.tunables, self.cluster.as_ref());
        let [list, set, map, tree] = tunables.max_elements.each_ref().map(|n| n.load(Relaxed));
        let port = given.port.unwrap_or(11211);
        let usual = self.tls.as_ref().map_or(Encryption::None, |tls| tls.encryption);
        let show = |&Endpoint { address, encryption }: &Endpoint| {
            let is_its = |(_, kind): &&(_, _)| *kind == encryption && encryption != usual;
            let prefix = Encryption::PREFIXES.iter().find(is_its).map_or("", |(prefix, _)| prefix);
            if address.port() == port {
                format!("{prefix}{}", address.ip())
            } else {
                format!("{prefix}{address}")
            }
        };
        Settings {
            port: Some(port),
            listen: Some(self.listen.iter().map(show).collect()),
            http: self.http.map(|address| address.to_string()),
            memory_limit: Some(Size(self.memory)),
            buffer_memory: Some(Size(self.buffer_memory)),
            durability: Some(self.durability),
            data_dir: Some(self.data_dir.clone()),
            when_full: Some(self.when_full),
            threads: Some(self.threads),
            conn_limit: Some(tunables.conn_limit.load(Relaxed)),
            max_item_size: Some(Size(self.max_value_len)),
            disable_flush_all: Some(!self.flush_enabled),
            log_format: Some(self.log_format),
            request_timeout_ms: millis(self.patience),
            busy_poll_us: Some(self.busy_poll.as_micros() as u64),
            cleaner_threads: Some(self.cleaner_threads),
            compaction: Some(self.compaction),
            segment_size: Some(Size(self.segment_len)),
            dialect: Some(self.dialect),
            protocol: Some(self.protocols),
            listen_backlog: Some(self.backlog),
            idle_timeout: Some(self.idle_timeout.unwrap_or_default().as_secs()),
            disable_dumping: Some(!self.dumping_enabled),
            max_list_size: Some(list),
            max_set_size: Some(set),
            max_map_size: Some(map),
            max_btree_size: Some(tree),
            max_element_bytes: Some(Size(tunables.max_element_bytes.load(Relaxed) as usize)),
            data_path: Some(self.data_path.clone()),
            logs_path: Some(self.logs_path.clone()),
            chkpt_interval_min_logsize: Some(tunables.min_logsize_mb.load(Relaxed)),
            chkpt_interval_pct_snapshot: Some(tunables.pct_snapshot.load(Relaxed)),
            instant_restart: Some(self.instant_restart),
            ssd_adopt_files: Some(self.tier.adopts_files),
            ssd_write_retries: Some(self.tier.write_retries),
            ssd_retry_ms: millis(self.tier.retry_pause),
            node_name: cluster.map(|cluster| cluster.name.clone()),
            advertise: cluster.map(|cluster| cluster.advertise),
            initial_nodes: cluster.map(|cluster| cluster.initial_nodes),
            replicas: cluster.map(|cluster| cluster.replicas),
            min_replicas: cluster.map(|cluster| cluster.min_replicas),
            backup_fsync: cluster.map(|cluster| cluster.backup_fsync),
            failure_timeout_ms: cluster.and_then(|cluster| millis(cluster.failure_timeout)),
            cold_start_wait_ms: cluster.and_then(|cluster| millis(cluster.cold_start_wait)),
            ca_file: cluster.map(|cluster| cluster.ca_file.clone()),
            cert_file: cluster.map(|cluster| cluster.cert_file.clone()),
            key_file: cluster.map(|cluster| cluster.key_file.clone()),
            etcd_password: given.etcd_password.as_ref().map(|_| "(hidden)".into()),
            ..given
        }
    }
}
