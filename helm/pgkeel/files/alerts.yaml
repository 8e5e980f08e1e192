# Prometheus loads this file as it is, for a scrape job named pgkeel. The chart narrows it to the
# release. tests/system/alerts_test.yaml tests it.
groups:
  - name: pgkeel
    rules:
      - alert: PgkeelAbsent
        expr: absent(up{job="pgkeel"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No pgkeel replica answers Prometheus.
      - alert: PgkeelReplicaDown
        expr: up{job="pgkeel"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."
      - alert: PgkeelDatabaseUnreachable
        # Summed, so that flapping between the two states does not restart the clock.
        expr: sum without (state) (pgkeel_lifecycle_state{job="pgkeel", state=~"unhealthy|recovering"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its database. Run pgkeel health for the cause."
      - alert: PgkeelDegraded
        expr: >-
          pgkeel_lifecycle_state{job="pgkeel", state="degraded"} == 1
          unless ignoring (state) pgkeel_spool_stuck{job="pgkeel"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot keep the connections that it needs."
      - alert: PgkeelBreakerFlapping
        # Counts the minutes in which it opened after having been closed. In a steady outage it
        # opens again after every trial, but never closes.
        expr: >-
          count_over_time((
          pgkeel_circuit_openings_total{job="pgkeel"} > pgkeel_circuit_openings_total{job="pgkeel"} offset 1m
          and ignoring (state) pgkeel_circuit_state{job="pgkeel", state="closed"} offset 1m == 1
          )[15m:1m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The breaker of {{ $labels.instance }} keeps opening."
      - alert: PgkeelCallsFailing
        # Leaves out the failures that callers cause, such as SQL errors. It counts bad minutes
        # instead of using `for`, because one bad minute stays in a rate long after it has ended.
        expr: >-
          sum without (rpc, code) (rate(pgkeel_calls_total{job="pgkeel",
          code=~"timeout|connection_failed|circuit_open|pool_exhausted|spool_unavailable|internal"}[5m]))
          / sum without (rpc, code) (rate(pgkeel_calls_total{job="pgkeel"}[5m])) > 0.05
          and count_over_time((
          sum without (rpc, code) (pgkeel_calls_total{job="pgkeel",
          code=~"timeout|connection_failed|circuit_open|pool_exhausted|spool_unavailable|internal"}
          - pgkeel_calls_total{job="pgkeel"} offset 1m >= 0)
          / sum without (rpc, code) (pgkeel_calls_total{job="pgkeel"} - pgkeel_calls_total{job="pgkeel"} offset 1m >= 0) > 0.05
          unless max_over_time(pgkeel_paused{job="pgkeel"}[2m]) == 1
          )[10m:1m]) >= 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the calls to {{ $labels.instance }} fail."
      - alert: PgkeelUnknownOutcomes
        expr: increase(pgkeel_unknown_outcomes_total{job="pgkeel"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not tell a caller whether its write happened. See outcome_unknown in its log."
      - alert: PgkeelPoolSaturated
        # Calls that wait for the database to return are no sign of a small pool.
        expr: >-
          pgkeel_pool_waiters{job="pgkeel"} > 0 unless pgkeel_paused{job="pgkeel"} == 1
          unless ignoring (state) pgkeel_lifecycle_state{job="pgkeel", state="unhealthy"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Calls keep waiting for a connection on {{ $labels.instance }}."
      - alert: PgkeelPostgresPortNearlyFull
        expr: >-
          pgkeel_postgres_clients{job="pgkeel", state="open"}
          / ignoring (state) (pgkeel_postgres_max_clients{job="pgkeel"} > 0) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The PostgreSQL port of {{ $labels.instance }} has {{ $value | humanizePercentage }} of the clients that it may. At the limit it refuses logins."
      - alert: PgkeelConnectionLeak
        expr: increase(pgkeel_pool_leaks_total{job="pgkeel"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A call held a connection too long on {{ $labels.instance }}. See possible_leak in its log."
      - alert: PgkeelCredentialReloadFailed
        expr: increase(pgkeel_credential_reloads_total{job="pgkeel", result="failed"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused new tokens, certificates or callers. Unless they were mended, a restart will fail."
      - alert: PgkeelCertificateExpiresSoon
        expr: pgkeel_tls_certificate_expiry_timestamp_seconds{job="pgkeel"} - time() >= 6 * 3600 < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}."
      - alert: PgkeelCertificateExpiring
        expr: pgkeel_tls_certificate_expiry_timestamp_seconds{job="pgkeel"} - time() < 6 * 3600
        labels: {severity: critical}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has expired, or will within 6 hours. No caller can connect after that."
      - alert: PgkeelConfigReloadFailed
        expr: increase(pgkeel_config_reloads_total{job="pgkeel", result="failed"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused new settings, and keeps its old ones. Its log says why."
      - alert: PgkeelPauseExpired
        expr: increase(pgkeel_pauses_total{job="pgkeel", result="expired"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A pause of {{ $labels.instance }} reached its limit, so calls went on before anyone resumed them."
  - name: pgkeel-spool
    rules:
      - alert: PgkeelSpoolBacklogOld
        expr: pgkeel_spool_oldest_age_seconds{job="pgkeel"} > 900 unless pgkeel_paused{job="pgkeel"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A buffered write has waited over 15 minutes on {{ $labels.instance }}."
      - alert: PgkeelSpoolStuck
        expr: pgkeel_spool_stuck{job="pgkeel"} == 1 unless pgkeel_spool_wrong_database{job="pgkeel"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The spool of {{ $labels.instance }} does not empty, though its database is there. Run pgkeel health for the cause."
      - alert: PgkeelSpoolLoginWaits
        # Long enough for the kubelet to deliver a rotated password.
        expr: pgkeel_spool_waiting_logins{job="pgkeel"} > 0 unless pgkeel_paused{job="pgkeel"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Buffered writes wait on {{ $labels.instance }}, since their login cannot connect. Run pgkeel spool for the cause."
      - alert: PgkeelSpoolNearlyFull
        expr: pgkeel_spool_bytes{job="pgkeel"} / (pgkeel_spool_max_bytes{job="pgkeel"} > 0) > 0.8
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The spool of {{ $labels.instance }} is {{ $value | humanizePercentage }} full."
      - alert: PgkeelDeadLetters
        expr: pgkeel_spool_entries{job="pgkeel", state="dead_letter"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds acknowledged writes that PostgreSQL rejected."
      - alert: PgkeelSpoolDamaged
        expr: pgkeel_spool_damaged{job="pgkeel"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} set a damaged spool aside. It may hold acknowledged writes."
      - alert: PgkeelSpoolWrongDatabase
        expr: pgkeel_spool_wrong_database{job="pgkeel"} > 0
        labels: {severity: critical}
        annotations:
          summary: "The spool of {{ $labels.instance }} belongs to another database, so replay has stopped."
