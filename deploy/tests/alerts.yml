# For `promtool test rules`, which .ci/alerts runs. Each job is a cluster, and "eyrie-well" must raise nothing.

rule_files: [../alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="eyrie-well"}', values: 1x400 }
      - { series: 'up{job="other"}', values: 0x400 }
      - { series: 'eyrie_http_requests_total{job="eyrie-well",code="200"}', values: 0+1000x400 }
      - { series: 'eyrie_http_requests_total{job="eyrie-well",code="401"}', values: 0+1000x400 }
      - { series: 'eyrie_http_requests_total{job="eyrie-well",code="503"}', values: 0+1x400 }
      - { series: 'eyrie_provider_up{job="eyrie-well"}', values: 1x400 }
      - { series: 'eyrie_build_info{job="eyrie-well",instance="a",version="1",protocol="1"}', values: 1x400 }
      - { series: 'eyrie_build_info{job="eyrie-well",instance="b",version="1",protocol="1"}', values: 1x400 }
      - { series: 'eyrie_directory_up{job="eyrie-well"}', values: 1x400 }
      - { series: 'eyrie_store_up{job="eyrie-well"}', values: 1x400 }
      - { series: 'eyrie_failed_commits_total{job="eyrie-well"}', values: 3x400 }
      - { series: 'eyrie_disk_free_bytes{job="eyrie-well"}', values: 2e10x400 }
      - { series: 'eyrie_store_bytes{job="eyrie-well"}', values: 8e10x400 }
      - { series: 'eyrie_node_free_bytes{job="eyrie-well"}', values: 2e10x400 }
      - { series: 'eyrie_node_stored_bytes{job="eyrie-well"}', values: 8e10x400 }
      - { series: 'eyrie_node_healthy{job="eyrie-well"}', values: 1x400 }
      - { series: 'eyrie_node_users{job="eyrie-well"}', values: 80x400 }
      - { series: 'eyrie_node_capacity{job="eyrie-well"}', values: 100x400 }
      - { series: 'eyrie_node_in_step{job="eyrie-well"}', values: 1x400 }
      - { series: 'eyrie_users_missing_data{job="eyrie-well"}', values: 0x400 }
      - { series: 'eyrie_backup_state{job="eyrie-well",state="whole"}', values: 1x400 }
      - { series: 'eyrie_backup_state{job="eyrie-well",state="failed"}', values: 0x400 }
      - { series: 'eyrie_backup_age_seconds{job="eyrie-well"}', values: 86400x400 }

      - { series: 'up{job="eyrie"}', values: 0x400 }
      - { series: 'eyrie_http_requests_total{job="eyrie",code="200"}', values: 0+1000x400 }
      - { series: 'eyrie_http_requests_total{job="eyrie",code="503"}', values: 0+20x400 }
      - { series: 'eyrie_provider_up{job="eyrie"}', values: 0x400 }
      - { series: 'eyrie_build_info{job="eyrie",instance="a",version="1",protocol="1"}', values: 1x400 }
      - { series: 'eyrie_build_info{job="eyrie",instance="b",version="2",protocol="2"}', values: 1x400 }
      - { series: 'eyrie_directory_up{job="eyrie"}', values: 0x400 }
      - { series: 'eyrie_store_up{job="eyrie"}', values: 0x400 }
      - { series: 'eyrie_failed_commits_total{job="eyrie"}', values: 0+1x400 }
      - { series: 'eyrie_disk_free_bytes{job="eyrie",node="small"}', values: 5e8x400 }
      - { series: 'eyrie_disk_free_bytes{job="eyrie",node="large"}', values: 5e9x400 }
      - { series: 'eyrie_store_bytes{job="eyrie",node="large"}', values: 9e10x400 }
      - { series: 'eyrie_node_free_bytes{job="eyrie",node="small"}', values: 5e8x400 }
      - { series: 'eyrie_node_free_bytes{job="eyrie",node="large"}', values: 5e9x400 }
      - { series: 'eyrie_node_stored_bytes{job="eyrie",node="large"}', values: 9e10x400 }
      - { series: 'eyrie_node_healthy{job="eyrie",instance="a"}', values: 0x400 }
      - { series: 'eyrie_node_healthy{job="eyrie",instance="b"}', values: 0x400 }
      - { series: 'eyrie_node_users{job="eyrie"}', values: 95x400 }
      - { series: 'eyrie_node_capacity{job="eyrie"}', values: 100x400 }
      - { series: 'eyrie_node_in_step{job="eyrie"}', values: 0x400 }
      - { series: 'eyrie_users_missing_data{job="eyrie"}', values: 2x400 }
      - { series: 'eyrie_outbox_calls{job="eyrie"}', values: 1x400 }
      - { series: 'eyrie_backup_state{job="eyrie",state="partial"}', values: 1x400 }
      - { series: 'eyrie_backup_age_seconds{job="eyrie"}', values: 300000x400 }

      - { series: 'eyrie_backup_state{job="eyrie-never-backed-up",state="none"}', values: 1x400 }
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 390m
        exp_samples:
          - { labels: '{job="eyrie",alertname="EyrieProcessDown"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieErrors"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieProviderDown"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieMixedProtocols"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieMixedVersions"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieDirectoryDown"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieStoreDown"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieFailedCommits"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieDiskLow"}', value: 2 }
          - { labels: '{job="eyrie",alertname="EyrieNodeDiskLow"}', value: 2 }
          - { labels: '{job="eyrie",alertname="EyrieNodeFailing"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieCapacityLow"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieStoreWentBack"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieDataMissing"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieOutboxStuck"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieBackupFailed"}', value: 1 }
          - { labels: '{job="eyrie",alertname="EyrieNoRecentBackup"}', value: 1 }
          - { labels: '{job="eyrie-never-backed-up",alertname="EyrieNoRecentBackup"}', value: 1 }
