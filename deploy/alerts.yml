# Prometheus alert rules for Eyrie. docs/operations/monitoring.md says how to load them.
# Scrape all of a cluster's processes in one job, whose name starts with "eyrie".

groups:
  - name: eyrie-processes
    rules:
      - alert: EyrieProcessDown
        expr: up{job=~"eyrie.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: EyrieErrors
        expr: |
          sum by (job, instance, role) (rate(eyrie_http_requests_total{code=~"5.."}[5m]))
            / sum by (job, instance, role) (rate(eyrie_http_requests_total[5m])) > 0.01
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.role }} on {{ $labels.instance }} fails over 1% of its requests. Its log has the cause."

      - alert: EyrieProviderDown
        expr: eyrie_provider_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The provider {{ $labels.provider }} did not answer when {{ $labels.instance }} last needed it."

      - alert: EyrieMixedProtocols
        expr: count by (job) (count by (job, protocol) (eyrie_build_info)) > 1
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "Processes speak different protocols, so revocations and moves wait. `eyrie doctor` says which to upgrade."

      - alert: EyrieMixedVersions
        expr: count by (job) (count by (job, version) (eyrie_build_info)) > 1
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "Processes run different versions. Finish the upgrade."

  - name: eyrie-stores
    rules:
      - alert: EyrieDirectoryDown
        expr: eyrie_directory_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot read or write the directory."

      - alert: EyrieStoreDown
        expr: eyrie_store_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} cannot read or write its {{ $labels.store }}."

      - alert: EyrieFailedCommits
        expr: increase(eyrie_failed_commits_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.store }} of {{ $labels.instance }} has failed commits. Its log has the cause."

      - alert: EyrieDiskLow
        expr: eyrie_disk_free_bytes < 2^30 or eyrie_disk_free_bytes < eyrie_store_bytes / 9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.store }} of {{ $labels.instance }} has {{ $value | humanize1024 }}B of disk left."

      # As the token server sees it, so that it also covers nodes that nobody scrapes.
      - alert: EyrieNodeDiskLow
        expr: min by (job, node) (eyrie_node_free_bytes < 2^30 or eyrie_node_free_bytes < eyrie_node_stored_bytes / 9)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} has {{ $value | humanize1024 }}B of disk left. Add a node, and rebalance."

  # Each process with the directory reports these, so they are joined into one alert.
  - name: eyrie-cluster
    rules:
      - alert: EyrieNodeFailing
        expr: min by (job, node) (eyrie_node_healthy) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} fails its probes."

      - alert: EyrieCapacityLow
        expr: sum by (job, service) (eyrie_node_users) / sum by (job, service) (eyrie_node_capacity) > 0.9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The nodes of {{ $labels.service }} are over 90% full. Add one, or raise a capacity."

      - alert: EyrieStoreWentBack
        expr: min by (job, node) (eyrie_node_in_step) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} is out of step with the directory. `eyrie doctor` says what to do."

      - alert: EyrieDataMissing
        expr: max by (job) (eyrie_users_missing_data) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} user(s) get 503 until you restore or abandon their data. `eyrie doctor` names them."

      - alert: EyrieOutboxStuck
        expr: max by (job, node) (eyrie_outbox_calls) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} has not confirmed {{ $value }} call(s), such as revocations."

      - alert: EyrieBackupFailed
        expr: max by (job, state) (eyrie_backup_state{state=~"failed|partial"}) == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The last backup's state is {{ $labels.state }}. `eyrie doctor` says why."

      # Two days suit the default `every`, which is one.
      - alert: EyrieNoRecentBackup
        expr: |
          min by (job) (eyrie_backup_age_seconds) > 2 * 86400
            or (max by (job) (eyrie_backup_state) unless min by (job) (eyrie_backup_age_seconds))
        for: 2h
        labels: { severity: critical }
        annotations:
          summary: "There is no whole backup from the last two days."
