# Example alerts on the metrics of liquidfs; see liquidfs-deploy(7).
# Missing fragments and a long repair queue are the normal state of lazy repair, and raise none.
groups:
  - name: liquidfs
    rules:
      - alert: LiquidfsDataLost
        expr: liquidfs_health{state="data-lost"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} has files that cannot be read; liquidfsck lists them"

      - alert: LiquidfsAtRisk
        expr: liquidfs_health{state="at-risk"} == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} is at risk; liquidctl status gives the next command"

      - alert: LiquidfsStale
        expr: liquidfs_stale == 1
        labels: {severity: critical}
        annotations:
          summary: "Another writer has taken over from {{ $labels.volume }}"

      - alert: LiquidfsCommitsStalled
        expr: liquidfs_commit_pending_seconds > 15 * 60
        labels: {severity: warning}
        annotations:
          summary: "Changes to {{ $labels.volume }} are not reaching the nodes"

      - alert: LiquidfsRepairStuck
        expr: liquidfs_repair_state{state="stuck"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Repair of {{ $labels.volume }} cannot go on; liquidctl status says why"

      - alert: LiquidfsNodesLost
        expr: liquidfs_nodes_lost > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has {{ $value }} lost nodes to replace"

      - alert: LiquidfsDomainDown
        expr: max without (node) (liquidfs_node_up) == 0 and count without (node) (liquidfs_node_up) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No node of {{ $labels.volume }} in {{ $labels.domain }} answers"

      - alert: LiquidfsBadData
        expr: increase(liquidfs_node_bad_symbols_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} returned bad data; replace its disk if this goes on"

      - alert: LiquidfsNearlyFull
        expr: liquidfs_free_bytes < 0.1 * liquidfs_capacity_bytes
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has less than a tenth of its space left"

      - alert: LiquidfsAlertStands
        expr: liquidfs_alerts > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has alerts; liquidctl alert list shows them"

      # The node exporter goes on serving the file of a daemon that has ended.
      - alert: LiquidfsNotReporting
        expr: time() - node_textfile_mtime_seconds{file=~".*liquidfs[^/]*"} > 10 * 60
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.file }} is old: the volume is not mounted, so nothing repairs it"
