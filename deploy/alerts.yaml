# Prometheus alert rules. They expect the scrape job to be called `twinspan`.
groups:
  - name: twinspan
    rules:
      - alert: TwinspanDown
        expr: up{job="twinspan"} == 0 or twinspan_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is down, or has no server to read from"
      - alert: TwinspanWritesRefused
        expr: twinspan_writable == 0 or twinspan_journal_refusing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses writes"
      - alert: TwinspanJournalFilling
        expr: max without (dc) (twinspan_link_backlog_bytes) / twinspan_journal_max_bytes > 0.75
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The backlog of {{ $labels.instance }} fills over three quarters of its journal"
      - alert: TwinspanLinkBehind
        expr: twinspan_link_oldest_write_age_seconds > 60
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Writes from {{ $labels.instance }} are not reaching DC {{ $labels.dc }}"
      - alert: TwinspanNodeDown
        expr: twinspan_node_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.node }} in DC {{ $labels.dc }}"
      - alert: TwinspanReplicaBehind
        expr: twinspan_replica_lag_seconds > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.node }} in DC {{ $labels.dc }} is over 10 s behind"
      - alert: TwinspanManyErrors
        # Clients probe with commands that may fail, so a few errors are normal.
        expr: >
          sum without (command, route) (rate(twinspan_request_errors_total[5m]))
          / sum without (command, route) (rate(twinspan_requests_total[5m])) > 0.05
          and sum without (command, route) (rate(twinspan_request_errors_total[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the commands through {{ $labels.instance }} fail"
      - alert: TwinspanClientsTurnedAway
        expr: increase(twinspan_clients_rejected_total[10m]) + increase(twinspan_clients_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has refused or disconnected clients"
      - alert: TwinspanConflicts
        expr: increase(twinspan_conflicts_total[15m]) > 0 or twinspan_unresolved_keys > 0
        labels: { severity: warning }
        annotations:
          summary: "The DCs disagreed on keys; see `twinspan conflicts`"
      - alert: TwinspanConfigNotInForce
        expr: twinspan_config_refused == 1 or twinspan_config_restart_needed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not running what its file says"
      - alert: TwinspanProblem
        expr: twinspan_problems > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "`twinspan status` lists problems on {{ $labels.instance }}"
