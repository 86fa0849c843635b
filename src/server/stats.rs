//! The `stats` command. All figures are this node's own.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;

use super::budget::BufferBudget;
use super::counters::{Counter, NAMES, Totals};
use super::persistence::on_off;
use super::{Backend, Server};
use crate::cleaner::Subject;
use crate::config::{Protocols, WhenFull};
use crate::log::Usage;
use crate::protocol::{StatsGroup, Tunable};
use crate::store::Store;
use crate::sys::dropped_log_lines;
use crate::sys::process::{cpu_time, resident_bytes};
use crate::tier::Tier;

pub(super) type Stat<'a> = &'a mut dyn FnMut(&str, &dyn Display);

fn yes_no(yes: bool) -> &'static str {
    if yes { "yes" } else { "no" }
}

impl Server {
    pub(super) fn stats(&self, group: StatsGroup) -> Vec<(String, String)> {
        let (store, mut stats) = (self.backend.store(), Vec::new());
        let stat: Stat<'_> = &mut |name, value| stats.push((name.into(), value.to_string()));
        match group {
            StatsGroup::General => self.general(&store, stat),
            StatsGroup::Settings => self.settings(&store, stat),
            StatsGroup::Items => self.items(&store, stat),
            StatsGroup::Slabs => self.slabs(&store, stat),
            StatsGroup::Sizes => stat("sizes_status", &"disabled"),
            StatsGroup::Connections => self.clients.stats(stat),
            StatsGroup::Scrub => {
                stat("scrubber:status", &if store.is_reclaiming() { "running" } else { "stopped" });
                stat("scrubber:cleaned", &store.cleaner.stats.items_reclaimed.load(Relaxed));
            }
            StatsGroup::Log => log(&store, stat),
            StatsGroup::Tier => tier(&store, self.backend.tier(), stat),
            StatsGroup::Cluster => self.cluster(stat),
            StatsGroup::Persistence => self.persistence_stats(stat),
            StatsGroup::Reset => *self.counted_before_reset.lock() = self.counted(),
        }
        stats
    }

    fn counted(&self) -> Totals {
        let mut totals = Totals::default();
        self.workers.iter().for_each(|worker| worker.counters.add_to(&mut totals));
        totals
    }

    fn totals(&self) -> Totals {
        let before = self.counted_before_reset.lock();
        let counted = self.counted();
        std::array::from_fn(|i| counted[i] - before[i])
    }

    fn general(&self, store: &Store, stat: Stat<'_>) {
        let (clock, (user, system)) = (store.log.clock(), cpu_time());
        stat("pid", &std::process::id());
        stat("uptime", &self.started.elapsed().as_secs());
        stat("time", &clock.wall().as_secs());
        stat("version", &self.config.dialect.version());
        stat("ramlog_version", &env!("CARGO_PKG_VERSION"));
        stat("pointer_size", &usize::BITS);
        stat("rusage_user", &format_args!("{:.6}", user.as_secs_f64()));
        stat("rusage_system", &format_args!("{:.6}", system.as_secs_f64()));
        let connections = self.clients.len();
        let limit = self.connection_limit();
        stat("max_connections", &limit);
        stat("curr_connections", &connections);
        stat("connection_structures", &connections);
        NAMES.iter().zip(self.totals()).for_each(|(name, total)| stat(name, &total));
        stat("limit_maxbytes", &store.log.geometry().memory());
        stat("accepting_conns", &u8::from(connections < limit));
        stat("threads", &self.config.threads);
        stat("hash_power_level", &store.index.buckets().ilog2());
        stat("hash_bytes", &store.index.bytes());
        stat("hash_is_expanding", &u8::from(store.index.is_crowded()));
        stat("bytes", &store.item_bytes());
        stat("curr_items", &store.index.len());
        stat("reclaimed", &store.cleaner.stats.items_reclaimed.load(Relaxed));
        stat("evictions", &store.shedding.evicted.load(Relaxed));
        stat("evicted_unfetched", &store.shedding.evicted_unfetched.load(Relaxed));
        stat("sticky_bytes", &store.sticky_bytes());
        stat("resident_bytes", &resident_bytes());
        let BufferBudget { requests, replies, .. } = &self.budget;
        stat("buffer_long_bytes", &(requests.used_bytes() + replies.used_bytes()));
        stat("buffer_waiters", &(requests.waiting() + replies.waiting()));
        stat("log_lines_dropped", &dropped_log_lines());
        // Monitoring tools expect it, and ramlog never stops listening.
        stat("listen_disabled_num", &0);
    }

    fn settings(&self, store: &Store, stat: Stat<'_>) {
        let config = &self.config;
        stat("maxbytes", &store.log.geometry().memory());
        for (name, tunable) in Tunable::NAMES {
            if !matches!(tunable, Tunable::Memory) {
                stat(name, &self.setting(tunable));
            }
        }
        stat(
            "tcpport",
            &config.unix_socket.as_ref().map_or(config.listen[0].address.port(), |_| 0),
        );
        stat(
            "domain_socket",
            &config.unix_socket.as_ref().map_or("NULL".into(), |(path, _)| path.to_string_lossy()),
        );
        stat(
            "umask",
            &format_args!("{:o}", config.unix_socket.as_ref().map_or(0o700, |(_, mode)| *mode)),
        );
        stat("idle_timeout", &config.idle_timeout.unwrap_or_default().as_secs());
        stat("dump_enabled", &yes_no(config.dumping_enabled));
        stat("dialect", &format!("{:?}", config.dialect).to_lowercase());
        stat("udpport", &0);
        stat(
            "inter",
            &config
                .listen
                .iter()
                .map(|endpoint| endpoint.address.ip().to_string())
                .collect::<Vec<_>>()
                .join(","),
        );
        stat("evictions", &on_off(config.when_full == WhenFull::Evict));
        stat("sticky_limit", &config.sticky_limit.min(store.log.geometry().memory()));
        stat("num_threads", &config.threads);
        stat("cas_enabled", &"yes");
        stat("tcp_backlog", &config.backlog);
        stat(
            "binding_protocol",
            &match config.protocols {
                Protocols::Auto => "auto-negotiate",
                Protocols::Ascii => "ascii",
                Protocols::Binary => "binary",
            },
        );
        stat("auth_enabled_sasl", &yes_no(config.auth_file.is_some()));
        stat("auth_enabled_ascii", &yes_no(config.auth_file.is_some()));
        stat("ssl_enabled", &yes_no(config.tls.is_some()));
        stat("item_size_max", &config.max_value_len);
        stat("flush_enabled", &yes_no(config.flush_enabled));
        stat("durability", &self.durability().name());
        stat("when_full", &config.when_full.name());
        stat("segment_size", &config.segment_len);
        stat("cleaner_threads", &config.cleaner_threads);
        stat("buffer_memory", &config.buffer_memory);
        stat("busy_poll_us", &config.busy_poll.as_micros());
        stat("request_timeout_ms", &config.patience.as_millis());
        if let Some(cluster) = &config.cluster {
            stat("replicas", &cluster.replicas);
            stat("min_replicas", &cluster.min_replicas);
            stat("backup_fsync", &yes_no(cluster.backup_fsync));
            stat("failure_timeout_ms", &cluster.failure_timeout.as_millis());
        }
    }

    /// There are no size classes, so the log appears as class 1.
    fn items(&self, store: &Store, stat: Stat<'_>) {
        if store.index.len() > 0 {
            stat("items:1:number", &store.index.len());
            stat("items:1:mem_requested", &store.item_bytes());
            stat("items:1:evicted", &store.shedding.evicted.load(Relaxed));
            stat("items:1:outofmemory", &self.totals()[Counter::StoreNoMemory as usize]);
            stat("items:1:reclaimed", &store.cleaner.stats.items_reclaimed.load(Relaxed));
        }
    }

    /// Segments appear as the pages of class 1, and seglets as its chunks.
    fn slabs(&self, store: &Store, stat: Stat<'_>) {
        use Counter::*;
        let (geometry, segments, totals) = (store.log.geometry(), store.log.usage(), self.totals());
        let used: usize = segments.iter().map(|usage| usage.seglets).sum();
        let free = store.log.pool().spare();
        stat("1:chunk_size", &geometry.seglet_len);
        stat("1:chunks_per_page", &geometry.seglets_per_segment());
        stat("1:total_pages", &segments.len());
        stat("1:total_chunks", &(used + free));
        stat("1:used_chunks", &used);
        stat("1:free_chunks", &free);
        for counter in
            [GetHits, CmdSet, DeleteHits, IncrHits, DecrHits, CasHits, CasBadval, TouchHits]
        {
            stat(&format!("1:{}", NAMES[counter as usize]), &totals[counter as usize]);
        }
        stat("active_slabs", &1);
        stat("total_malloced", &(used * geometry.seglet_len));
    }

    fn cluster(&self, stat: Stat<'_>) {
        let Backend::Cluster(cluster) = &self.backend else {
            return stat("cluster_enabled", &"no");
        };
        let status = cluster.status();
        let own = status.members.iter().find(|member| member.name == status.node);
        stat("cluster_enabled", &"yes");
        stat("node_name", &status.node);
        stat("state", &status.state);
        stat("degraded", &(status.state != "ok"));
        let mut causes: Vec<_> = status.causes.iter().map(|trouble| trouble.cause.name()).collect();
        causes.dedup();
        stat("causes", &if causes.is_empty() { "none".into() } else { causes.join(",") });
        stat("metadata_store", &status.metadata_store);
        stat("open_nodes", &status.open_nodes);
        stat("nodes_up", &status.nodes_up);
        stat("slots_owned", &own.map_or(0, |member| member.slots));
        stat("slots_recovering", &own.map_or(0, |member| member.slots_recovering));
        stat("slots_unavailable", &status.slots_unavailable);
        stat("slots_moving", &status.slots_moving);
        stat(
            "under_replicated_segments",
            &own.map_or(0, |member| member.under_replicated_segments),
        );
        stat("nodes_down", &status.members.iter().filter(|member| member.state == "down").count());
        stat("recoveries", &cluster.recoveries());
        stat("migrations", &cluster.migrations());
    }
}

fn log(store: &Store, stat: Stat<'_>) {
    let (geometry, segments, cleaner) =
        (store.log.geometry(), store.log.usage(), &store.cleaner.stats);
    let total = |field: fn(&Usage) -> usize| segments.iter().map(field).sum::<usize>();
    stat("segments", &segments.len());
    stat("live_bytes", &store.item_bytes());
    stat("completion_bytes", &store.completion_bytes());
    stat("tombstone_bytes", &total(|usage| usage.tombstone_bytes));
    stat("log_bytes", &(total(|usage| usage.seglets) * geometry.seglet_len));
    stat("index_bytes", &store.index_bytes());
    stat("capacity_bytes", &geometry.capacity());
    stat("stored_bytes", &total(|usage| usage.stored_len));
    stat("appended_bytes", &store.log.end().0);
    stat("compactions", &cleaner.compactions.load(Relaxed));
    stat("combined_cleanings", &cleaner.combined_cleanings.load(Relaxed));
    stat("cleaner_bytes_copied", &cleaner.bytes_copied.load(Relaxed));
    let cost = 1.0 + cleaner.bytes_copied.load(Relaxed) as f64 / store.log.end().0.max(1) as f64;
    stat("write_cost", &format_args!("{cost:.3}"));
    stat("survivor_bytes", &cleaner.survivor_bytes.load(Relaxed));
}

fn tier(store: &Store, tier: &Tier, stat: Stat<'_>) {
    let (cache, segments, stats) = (tier.cache.usage(), store.spilled.usage(), &tier.stats);
    stat("ssd_hits", &stats.hits.load(Relaxed));
    stat("ssd_misses", &stats.misses.load(Relaxed));
    stat("ssd_fills", &stats.fills.load(Relaxed));
    stat("ssd_files", &cache.files);
    stat("ssd_used_bytes", &cache.used_bytes);
    stat("ssd_capacity_bytes", &cache.capacity_bytes);
    stat("ssd_evicted_files", &tier.cache.evicted_files.load(Relaxed));
    stat("ssd_disks", &cache.disks);
    stat("ssd_failed_disks", &cache.failed_disks);
    stat("spilled_items", &store.spilled.stubs());
    stat("spilled_bytes", &segments.iter().map(|(live, _)| live).sum::<usize>());
    stat("spilled_segments", &segments.len());
    stat("stub_bytes", &store.spilled.stub_bytes());
    stat("archive_bytes", &tier.archive.bytes());
    stat("segments_spilled", &stats.spilled_segments.load(Relaxed));
    stat("segments_cleaned", &stats.cleaned_segments.load(Relaxed));
    stat("items_brought_back", &stats.brought_back.load(Relaxed));
    stat("failed_reads", &stats.failed_reads.load(Relaxed));
    stat("spilling_fails", &store.shedding.is_failing());
}
