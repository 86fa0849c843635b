//! A node's report as Prometheus metrics. Most are fields of `stats`, under another name.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::server::Report;
use crate::transport::Cause;

/// Its name and type, the group and field of `stats` that it comes from, and its help.
type Row = (&'static str, MetricType, &'static str, &'static str, &'static str);

#[rustfmt::skip]
const PLAIN: &[Row] = &[
    ("uptime_seconds", Gauge, "general", "uptime", "Time since the node began to listen"),
    ("connections", Gauge, "general", "curr_connections", "Open connections of clients"),
    ("connections_limit", Gauge, "general", "max_connections", "Most connections at one time"),
    ("connections_rejected", Counter, "general", "rejected_connections", "Connections over the limit"),
    ("get_hits", Counter, "general", "get_hits", "Reads that found their item"),
    ("get_misses", Counter, "general", "get_misses", "Reads that found none"),
    ("server_errors", Counter, "general", "server_errors", "Requests that failed for a cause in the server, besides a full memory"),
    ("out_of_memory_errors", Counter, "general", "store_no_memory", "Writes that a full memory refused"),
    ("login_failures", Counter, "general", "auth_errors", "Wrong passwords"),
    ("tls_handshake_failures", Counter, "general", "ssl_handshake_errors", "TLS handshakes that failed"),
    ("log_lines_dropped", Counter, "general", "log_lines_dropped", "Log lines for which standard error had no room"),
    ("buffer_long_bytes", Gauge, "general", "buffer_long_bytes", "Buffer memory that long requests and replies hold"),
    ("buffer_waiters", Gauge, "general", "buffer_waiters", "Connections that wait for buffer memory"),
    ("buffer_kicks", Counter, "general", "buffer_kicks", "Connections that were closed since they stalled with buffer memory that others needed"),
    ("received_bytes", Counter, "general", "bytes_read", "Bytes from clients"),
    ("sent_bytes", Counter, "general", "bytes_written", "Bytes to clients"),
    ("items", Gauge, "general", "curr_items", "Items that this node is the master of"),
    ("evictions", Counter, "general", "evictions", "Items dropped to make room"),
    ("memory_limit_bytes", Gauge, "general", "limit_maxbytes", "Memory for log, index and cleaner"),
    ("memory_resident_bytes", Gauge, "general", "resident_bytes", "Resident memory of the process"),
    ("memory_capacity_bytes", Gauge, "log", "capacity_bytes", "What live data and the index may take"),
    ("memory_live_bytes", Gauge, "log", "live_bytes", "Live entries"),
    ("memory_index_bytes", Gauge, "log", "index_bytes", "The indexes"),
    ("memory_tombstone_bytes", Gauge, "log", "tombstone_bytes", "Tombstones"),
    ("log_bytes", Gauge, "log", "log_bytes", "Memory that segments take"),
    ("log_segments", Gauge, "log", "segments", "Segments in memory"),
    ("log_appended_bytes", Counter, "log", "appended_bytes", "Bytes appended to the head"),
    ("cleaner_copied_bytes", Counter, "log", "cleaner_bytes_copied", "Bytes that the cleaner copied"),
    ("cleaner_compactions", Counter, "log", "compactions", "Segments compacted"),
    ("cleaner_combined_cleanings", Counter, "log", "combined_cleanings", "Passes of combined cleaning"),
    ("cleaner_write_cost", Gauge, "log", "write_cost", "Bytes appended and copied for each byte appended, since the start"),
    ("checkpoint_in_progress", Gauge, "persistence", "last_chkpt_in_progress", "Whether a snapshot is being written"),
    ("checkpoint_progress_ratio", Gauge, "persistence", "chkpt_progress", "About how much of it is written"),
    ("checkpoint_failures", Gauge, "persistence", "last_chkpt_failure_count", "Checkpoints that failed since the last that succeeded"),
    ("snapshot_bytes", Gauge, "persistence", "last_chkpt_snapshot_filesize_bytes", "Length of the latest snapshot"),
    ("recovery_in_progress", Gauge, "persistence", "recovery_in_progress", "Whether the node is loading data: its own, or slots that come to it"),
    ("recovery_progress_ratio", Gauge, "persistence", "recovery_progress", "About how much of that is loaded"),
    ("recovery_failed", Gauge, "persistence", "recovery_failed", "Whether loading stopped at an error"),
    ("cluster_nodes_up", Gauge, "cluster", "nodes_up", "Members that are up"),
    ("cluster_nodes_down", Gauge, "cluster", "nodes_down", "Members that are down"),
    ("cluster_degraded", Gauge, "cluster", "degraded", "Whether the cluster's state is other than ok"),
    ("cluster_open_nodes", Gauge, "cluster", "open_nodes", "Members that ask less of their clients than others do"),
    ("cluster_slots_unavailable", Gauge, "cluster", "slots_unavailable", "Slots that no node serves"),
    ("cluster_slots_moving", Gauge, "cluster", "slots_moving", "Slots that are being recovered or migrated"),
    ("slots_owned", Gauge, "cluster", "slots_owned", "Slots that this node serves"),
    ("under_replicated_segments", Gauge, "cluster", "under_replicated_segments", "This master's segments that lack replicas"),
    ("recoveries", Counter, "cluster", "recoveries", "Takeovers from dead masters"),
    ("migrations", Counter, "cluster", "migrations", "Takeovers from live masters"),
    ("tier_hits", Counter, "tier", "ssd_hits", "Spilled values read from the SSD cache"),
    ("tier_misses", Counter, "tier", "ssd_misses", "Spilled values read from an archive"),
    ("tier_failed_reads", Counter, "tier", "failed_reads", "Spilled values that could not be read"),
    ("tier_cache_bytes", Gauge, "tier", "ssd_used_bytes", "What the SSD cache holds"),
    ("tier_failed_disks", Gauge, "tier", "ssd_failed_disks", "Cache directories that have failed"),
    ("tier_spilled_bytes", Gauge, "tier", "spilled_bytes", "Live spilled entries"),
    ("tier_spilling_fails", Gauge, "tier", "spilling_fails", "Whether the archive takes no segments"),
];

/// Each command's fields, which add up.
const COMMANDS: [(&str, &[&str]); 7] = [
    ("get", &["cmd_get"]),
    ("set", &["cmd_set"]),
    ("touch", &["cmd_touch"]),
    ("delete", &["delete_hits", "delete_misses"]),
    ("count", &["incr_hits", "incr_misses", "decr_hits", "decr_misses"]),
    ("collection", &["cmd_collection"]),
    ("flush", &["cmd_flush"]),
];

/// None while the node starts.
pub fn encode(report: Option<Report>) -> String {
    let (mut registry, mut text) = (Registry::with_prefix("ramlog"), String::new());
    registry.register_collector(Box::new(Metrics(report)));
    prometheus_text::encode(&mut text, &registry).expect("a string takes any write");
    text
}

struct Metrics(Option<Report>);

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metrics")
    }
}

fn number(report: &Report, group: &str, field: &str) -> Option<f64> {
    let text = report.stats[group].get(field)?;
    text.parse().ok().or_else(|| text.parse::<bool>().ok().map(f64::from))
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let is_ready = self.0.as_ref().is_some_and(|report| report.not_ready.is_none());
        let mut ready =
            encoder.encode_descriptor("ready", "Whether /readyz says so", None, Gauge)?;
        ready.encode_gauge(&u32::from(is_ready))?;
        let mut build =
            encoder.encode_descriptor("build_info", "The release, as a label", None, Gauge)?;
        build.encode_family(&[("version", env!("CARGO_PKG_VERSION"))])?.encode_gauge(&1)?;
        let Some(report) = &self.0 else { return Ok(()) };

        let mut requests = encoder.encode_descriptor(
            "requests",
            "Requests of this node's clients, one for each key",
            None,
            Counter,
        )?;
        for (command, fields) in COMMANDS {
            let count: f64 =
                fields.iter().filter_map(|field| number(report, "general", field)).sum();
            ConstCounter::new(count as u64)
                .encode(requests.encode_family(&[("command", command)])?)?;
        }
        for &(name, kind, group, field, help) in PLAIN {
            let Some(value) = number(report, group, field) else { continue };
            let metric = encoder.encode_descriptor(name, help, None, kind)?;
            match kind {
                Counter => ConstCounter::new(value as u64).encode(metric)?,
                _ if value.fract() == 0.0 => ConstGauge::new(value as i64).encode(metric)?,
                _ => ConstGauge::new(value).encode(metric)?,
            }
        }
        if let Some(status) = &report.cluster {
            let help = "Whether every member finds the latest map there, and could write to it";
            let mut store = encoder.encode_descriptor("metadata_store_ok", help, None, Gauge)?;
            store.encode_gauge(&u32::from(status.metadata_store == "ok"))?;
            let help = "Whether this is among the causes why the cluster's state is not ok";
            let mut causes = encoder.encode_descriptor("cluster_problem", help, None, Gauge)?;
            for cause in Cause::ALL {
                let is_present = status.causes.iter().any(|trouble| trouble.cause == cause);
                let labels = [("cause", cause.name())];
                causes.encode_family(&labels)?.encode_gauge(&u32::from(is_present))?;
            }
        }
        for (name, times, help) in [
            (
                "request_duration_seconds",
                &report.requests,
                "From the parsing of a request's batch until its replies may be sent",
            ),
            (
                "fsync_duration_seconds",
                &report.fsyncs,
                "Syncs of the command log, or of the replicas that this node keeps",
            ),
            (
                "replication_duration_seconds",
                &report.replication,
                "From an append to a backup until its answer",
            ),
        ] {
            let count = times.buckets.iter().map(|(_, count)| count).sum();
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Histogram)?;
            metric.encode_histogram::<NoLabelSet>(times.sum, count, &times.buckets, None)?;
        }
        Ok(())
    }
}
