# Prometheus rules. The watermark's threshold assumes the default allowed_lateness of one minute.
groups:
  - name: stream-attr
    rules:
      - alert: StreamAttrNoWorker
        expr: absent(stream_attr_ready)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No worker is running. The last line of its log says why it stopped.
      - alert: StreamAttrNotReady
        expr: stream_attr_ready == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A worker is not ready. /ready says what it waits for.
      - alert: StreamAttrReleaseOverdue
        expr: max(stream_attr_release_delay_seconds) > 600
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A report is overdue. Run `stream-attr status`, and check the ledger and max_epsilon.
      - alert: StreamAttrWatermarkStalled
        expr: max by (topic, partition) (stream_attr_watermark_age_seconds) > 600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A partition is far behind, or a producer has left a transaction open on it.
      - alert: StreamAttrLagGrowing
        expr: sum(stream_attr_lag_records) > 1e6 and sum(deriv(stream_attr_lag_records[15m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The workers are not keeping up. Add one before retention removes unread records.
      - alert: StreamAttrDeadLetters
        expr: sum by (reason) (rate(stream_attr_dead_letters_total[10m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Records are being set aside. Their `detail` header says what is wrong.
      - alert: StreamAttrLateEventsLost
        expr: sum(increase(stream_attr_dead_letters_total{reason="late"}[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: Events are being lost as late. The log says how late; raise attribution.accept_late and run `stream-attr apply`.
      - alert: StreamAttrSlowCommits
        expr: histogram_quantile(0.99, sum by (le) (rate(stream_attr_commit_seconds_bucket[10m]))) > 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Transactions are slow. Check the brokers and their replicas.
      - alert: StreamAttrTaskStalled
        expr: stream_attr_stalled_seconds > 300
        labels: { severity: critical }
        annotations:
          summary: A task keeps failing and makes no progress. The worker's /ready says why.
      - alert: StreamAttrTasksReopening
        expr: sum(increase(stream_attr_task_reopenings_total[15m])) > 50
        labels: { severity: warning }
        annotations:
          summary: Tasks keep failing. Look for workers that pause past their session timeout.
