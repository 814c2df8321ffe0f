# promtool test rules alerts-test.yml
rule_files: [alerts.yml]
tests:
  - name: lazy repair with a node away raises nothing
    interval: 1m
    input_series:
      - {series: 'liquidfs_health{volume="v",state="ok"}', values: 1x120}
      - {series: 'liquidfs_health{volume="v",state="at-risk"}', values: 0x100 1x5 0x15}
      - {series: 'liquidfs_health{volume="v",state="data-lost"}', values: 0x120}
      - {series: 'liquidfs_stale{volume="v"}', values: 0x120}
      - {series: 'liquidfs_commit_pending_seconds{volume="v"}', values: 30x120}
      - {series: 'liquidfs_repair_state{volume="v",state="waiting"}', values: 1x120}
      - {series: 'liquidfs_repair_state{volume="v",state="stuck"}', values: 0x120}
      - {series: 'liquidfs_nodes_lost{volume="v"}', values: 0x120}
      - {series: 'liquidfs_node_up{volume="v",node="a/1",domain="a"}', values: 0x120}
      - {series: 'liquidfs_node_up{volume="v",node="a/2",domain="a"}', values: 1x120}
      - {series: 'liquidfs_node_up{volume="v",node="alone",domain="b"}', values: 0x120}
      - {series: 'liquidfs_node_bad_symbols_total{volume="v",node="a/2"}', values: 3x120}
      - {series: 'liquidfs_free_bytes{volume="v"}', values: 11x120}
      - {series: 'liquidfs_capacity_bytes{volume="v"}', values: 100x120}
      - {series: 'liquidfs_free_bytes{volume="unknown"}', values: 0x120}
      - {series: 'liquidfs_capacity_bytes{volume="unknown"}', values: 0x120}
      - {series: 'node_textfile_mtime_seconds{file="/t/liquidfs-v.prom"}', values: 0+60x120}
      - {series: 'node_textfile_mtime_seconds{file="/t/apt.prom"}', values: 0x120}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[2h])', eval_time: 2h, exp_samples: []}

  - name: each trouble raises its alert
    interval: 1m
    input_series:
      - {series: 'liquidfs_health{volume="v",state="at-risk"}', values: 1x120}
      - {series: 'liquidfs_health{volume="w",state="data-lost"}', values: 1x120}
      - {series: 'liquidfs_stale{volume="v"}', values: 1x120}
      - {series: 'liquidfs_commit_pending_seconds{volume="v"}', values: 0+60x120}
      - {series: 'liquidfs_repair_state{volume="v",state="stuck"}', values: 1x120}
      - {series: 'liquidfs_nodes_lost{volume="v"}', values: 2x120}
      - {series: 'liquidfs_node_up{volume="v",node="a/1",domain="a"}', values: 0x120}
      - {series: 'liquidfs_node_up{volume="v",node="a/2",domain="a"}', values: 0x120}
      - {series: 'liquidfs_node_bad_symbols_total{volume="v",node="b/1"}', values: 0x60 1x60}
      - {series: 'liquidfs_free_bytes{volume="v"}', values: 9x120}
      - {series: 'liquidfs_capacity_bytes{volume="v"}', values: 100x120}
      - {series: 'node_textfile_mtime_seconds{file="/t/liquidfs-v.prom"}', values: 0x120}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples:
          - {labels: '{alertname="LiquidfsAtRisk"}', value: 1}
          - {labels: '{alertname="LiquidfsBadData"}', value: 1}
          - {labels: '{alertname="LiquidfsCommitsStalled"}', value: 1}
          - {labels: '{alertname="LiquidfsDataLost"}', value: 1}
          - {labels: '{alertname="LiquidfsDomainDown"}', value: 1}
          - {labels: '{alertname="LiquidfsNearlyFull"}', value: 1}
          - {labels: '{alertname="LiquidfsNodesLost"}', value: 1}
          - {labels: '{alertname="LiquidfsNotReporting"}', value: 1}
          - {labels: '{alertname="LiquidfsRepairStuck"}', value: 1}
          - {labels: '{alertname="LiquidfsStale"}', value: 1}
    alert_rule_test:
      - alertname: LiquidfsDomainDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, domain: a}
            exp_annotations: {summary: No node of v in a answers}
