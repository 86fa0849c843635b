# Example alert rules for Prometheus. They assume that the nodes' --http ports are scraped as the job "ramlog".
groups:
  - name: ramlog
    rules:
      - alert: RamlogNodeDown
        expr: up{job="ramlog"} == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: RamlogNotReady
        expr: ramlog_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} should get no clients; its /readyz says why"

      - alert: RamlogSlotsUnavailable
        expr: max by (job) (ramlog_cluster_slots_unavailable) > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} slots are not served; `ramlog cluster status` says why"

      - alert: RamlogClusterNotOk
        expr: max by (job) (ramlog_cluster_degraded) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The cluster may not survive its next failure; `ramlog cluster status` says why

      - alert: RamlogShortOfReplicas
        expr: max by (job) (ramlog_cluster_problem{cause="missing_replicas"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Some data has fewer backups than is configured

      - alert: RamlogMetadataStore
        expr: min by (job) (ramlog_metadata_store_ok) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No failover can happen, since the metadata store is away, full or without the latest map

      - alert: RamlogDiskFullOrFailing
        expr: max by (job) (ramlog_cluster_problem{cause="disk"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A member's disk takes no replicas; `ramlog cluster status` names it

      - alert: RamlogSlotsStuck
        expr: max by (job) (ramlog_cluster_problem{cause="stuck_slots"}) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: A recovery or a migration cannot go on; `ramlog cluster status` says why

      - alert: RamlogMasterWaits
        expr: max by (job) (ramlog_cluster_problem{cause="unrecorded_epoch"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A master has lost a backup, and serves nothing until the metadata store has recorded that

      - alert: RamlogOpenNode
        expr: max by (job) (ramlog_cluster_open_nodes) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A node serves every key without the password or the TLS that the others ask for

      - alert: RamlogRequestsFail
        expr: rate(ramlog_server_errors_total[5m]) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} answers with SERVER_ERROR"

      - alert: RamlogMemoryNearlyFull
        # A node that evicts or spills is meant to be full.
        expr: |
          (ramlog_memory_live_bytes + ramlog_memory_index_bytes) / ramlog_memory_capacity_bytes > 0.9
            unless ramlog_evictions_total > 0 unless ramlog_tier_spilled_bytes > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanizePercentage }} full"

      - alert: RamlogWritesRefused
        expr: rate(ramlog_out_of_memory_errors_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses writes for lack of memory"

      - alert: RamlogCleanerOverworked
        expr: 1 + rate(ramlog_cleaner_copied_bytes_total[10m]) / (rate(ramlog_log_appended_bytes_total[10m]) > 1e5) > 10
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The write cost on {{ $labels.instance }} is {{ $value | humanize }}; give it more memory"

      - alert: RamlogSlowDisk
        expr: histogram_quantile(0.99, rate(ramlog_fsync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Syncs on {{ $labels.instance }} take {{ $value | humanizeDuration }}"

      - alert: RamlogSlowReplication
        expr: histogram_quantile(0.99, rate(ramlog_replication_duration_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The backups of {{ $labels.instance }} take {{ $value | humanizeDuration }} to answer"

      - alert: RamlogStorageFails
        expr: ramlog_checkpoint_failures + ramlog_recovery_failed > 0 or ramlog_tier_spilling_fails > 0 or rate(ramlog_tier_failed_reads_total[5m]) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot read or write some of its files; see its log"

      - alert: RamlogCacheDiskFailed
        expr: ramlog_tier_failed_disks > 0
        labels: { severity: warning }
        annotations:
          summary: "An SSD cache of {{ $labels.instance }} has failed; no data is lost"
