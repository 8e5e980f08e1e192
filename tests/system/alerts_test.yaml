# For promtool test rules. A case without exp_alerts expects silence.
rule_files: [../../helm/pgkeel/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: The only replica stops answering
    interval: 1m
    input_series:
      - series: 'up{job="pgkeel", instance="a"}'
        values: 1x4 0x20
    alert_rule_test:
      - {alertname: PgkeelAbsent, eval_time: 6m}
      - alertname: PgkeelAbsent
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No pgkeel replica answers Prometheus.
      - {alertname: PgkeelReplicaDown, eval_time: 9m}
      - alertname: PgkeelReplicaDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: a does not answer Prometheus.
  - name: One replica restarts while another answers
    interval: 1m
    input_series:
      - series: 'up{job="pgkeel", instance="a"}'
        values: 1 0x3 1x10
      - series: 'up{job="pgkeel", instance="b"}'
        values: 1x15
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[15m])', eval_time: 15m, exp_samples: []}
  - name: The database comes and goes
    interval: 1m
    input_series:
      - series: 'pgkeel_lifecycle_state{job="pgkeel", instance="a", state="unhealthy"}'
        values: 0 0 1 0 1 0
      - series: 'pgkeel_lifecycle_state{job="pgkeel", instance="a", state="recovering"}'
        values: 0 0 0 1 0 1
    alert_rule_test:
      - {alertname: PgkeelDatabaseUnreachable, eval_time: 2m}
      - alertname: PgkeelDatabaseUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: pgkeel, instance: a}
            exp_annotations:
              summary: a cannot use its database. Run pgkeel health for the cause.
  - name: The pool stays short of connections
    interval: 1m
    input_series:
      - series: 'pgkeel_lifecycle_state{job="pgkeel", instance="a", state="degraded"}'
        values: 1x20
      - series: 'pgkeel_pool_waiters{job="pgkeel", instance="a"}'
        values: 3 3 0 3x20
    alert_rule_test:
      - {alertname: PgkeelDegraded, eval_time: 9m}
      - alertname: PgkeelDegraded
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a, state: degraded}
            exp_annotations:
              summary: a cannot keep the connections that it needs.
      - {alertname: PgkeelPoolSaturated, eval_time: 12m}
      - alertname: PgkeelPoolSaturated
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: Calls keep waiting for a connection on a.
  - name: The breaker opens once, and later again and again
    interval: 1m
    input_series:
      - series: 'pgkeel_circuit_openings_total{job="pgkeel", instance="a"}'
        values: 0x4 1x20 2+1x10 12x20
      - series: 'pgkeel_circuit_state{job="pgkeel", instance="a", state="closed"}'
        values: 1x60 # it closes again between scrapes
      - series: 'pgkeel_circuit_openings_total{job="pgkeel", instance="thrice"}'
        values: 0x24 1 1 2 2 3x30
      - series: 'pgkeel_circuit_state{job="pgkeel", instance="thrice", state="closed"}'
        values: 1x24 0 1 0 1 0 1x30
    alert_rule_test:
      - {alertname: PgkeelBreakerFlapping, eval_time: 20m}
      - alertname: PgkeelBreakerFlapping
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: The breaker of a keeps opening.
      - {alertname: PgkeelBreakerFlapping, eval_time: 50m}
  - name: Four outages of two minutes each are flapping
    interval: 1m
    input_series:
      - series: 'pgkeel_circuit_openings_total{job="pgkeel", instance="a"}'
        values: 0 2 4 4 6 8 8 10 12 12 14 16
      - series: 'pgkeel_circuit_state{job="pgkeel", instance="a", state="closed"}'
        values: 1 0 0 1 0 0 1 0 0 1 0 0
    alert_rule_test:
      - {alertname: PgkeelBreakerFlapping, eval_time: 9m}
      - alertname: PgkeelBreakerFlapping
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: The breaker of a keeps opening.
  - name: One steady outage raises only the alerts that describe it
    interval: 30s
    input_series:
      - series: 'up{job="pgkeel", instance="a"}'
        values: 1x60
      - series: 'pgkeel_lifecycle_state{job="pgkeel", instance="a", state="unhealthy"}'
        values: 0x9 1x50
      - series: 'pgkeel_circuit_state{job="pgkeel", instance="a", state="closed"}'
        values: 1x9 0x50
      - series: 'pgkeel_circuit_openings_total{job="pgkeel", instance="a"}'
        values: 0x9 1+1x50
      - series: 'pgkeel_pool_waiters{job="pgkeel", instance="a"}'
        values: 0x9 5x50
      - series: 'pgkeel_calls_total{job="pgkeel", instance="a", rpc="Query", code="circuit_open"}'
        values: 0x9 30+30x50
    promql_expr_test:
      - expr: count by (alertname) (count_over_time(ALERTS{alertstate="firing"}[30m]))
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="PgkeelDatabaseUnreachable"}', value: 1}
          - {labels: '{alertname="PgkeelCallsFailing"}', value: 1}
  - name: Outages of one and of three minutes raise nothing once they have ended
    interval: 30s
    input_series:
      - series: 'up{job="pgkeel", instance="one"}'
        values: 1x60
      - series: 'pgkeel_calls_total{job="pgkeel", instance="one", rpc="Query", code="ok"}'
        values: 0+30x9 270 270 300+30x50
      - series: 'pgkeel_calls_total{job="pgkeel", instance="one", rpc="Query", code="circuit_open"}'
        values: 0x9 30 60x50
      - series: 'pgkeel_calls_total{job="pgkeel", instance="three", rpc="Query", code="ok"}'
        values: 0+30x9 270x5 300+30x50
      - series: 'pgkeel_calls_total{job="pgkeel", instance="three", rpc="Query", code="circuit_open"}'
        values: 0x9 30+30x5 180x50
      - series: 'pgkeel_circuit_state{job="pgkeel", instance="three", state="closed"}'
        values: 1x9 0x5 1x50
      - series: 'pgkeel_circuit_openings_total{job="pgkeel", instance="three"}'
        values: 0x9 1+1x5 6x50
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', eval_time: 30m, exp_samples: []}
  - name: Calls fail every other minute, and then no more
    interval: 1m
    input_series:
      - series: 'pgkeel_calls_total{job="pgkeel", instance="a", rpc="Query", code="timeout"}'
        values: 0 1 1 2 2 3 3 4 4 5x20
    alert_rule_test:
      - {alertname: PgkeelCallsFailing, eval_time: 8m}
      - alertname: PgkeelCallsFailing
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: 100% of the calls to a fail.
      - {alertname: PgkeelCallsFailing, eval_time: 15m}
  - name: A certificate nears its end and is renewed on a, and has expired on b
    interval: 1m
    input_series:
      - series: 'pgkeel_tls_certificate_expiry_timestamp_seconds{job="pgkeel", instance="a"}'
        values: 1209900x10 22500x9 7776000x10 # 14 d 5 min, 6 h 15 min, 90 d
      - series: 'pgkeel_tls_certificate_expiry_timestamp_seconds{job="pgkeel", instance="b"}'
        values: _x25 60x5
    alert_rule_test:
      - {alertname: PgkeelCertificateExpiresSoon, eval_time: 5m}
      - alertname: PgkeelCertificateExpiresSoon
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: The certificate of a expires in 13d 23h 59m 0s.
      - {alertname: PgkeelCertificateExpiring, eval_time: 15m}
      - {alertname: PgkeelCertificateExpiresSoon, eval_time: 16m}
      - alertname: PgkeelCertificateExpiring
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: pgkeel, instance: a}
            exp_annotations:
              summary: The certificate of a has expired, or will within 6 hours. No caller can connect after that.
      - {alertname: PgkeelCertificateExpiresSoon, eval_time: 21m}
      - {alertname: PgkeelCertificateExpiring, eval_time: 21m}
      - alertname: PgkeelCertificateExpiring
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: critical, job: pgkeel, instance: b}
            exp_annotations:
              summary: The certificate of b has expired, or will within 6 hours. No caller can connect after that.
  - name: SQL errors do not count, but timeouts do
    interval: 1m
    input_series:
      - series: 'pgkeel_calls_total{job="pgkeel", instance="a", rpc="Query", code="ok"}'
        values: 0+40x40
      - series: 'pgkeel_calls_total{job="pgkeel", instance="a", rpc="Query", code="query_error"}'
        values: 0+50x40
      - series: 'pgkeel_calls_total{job="pgkeel", instance="a", rpc="Batch", code="timeout"}'
        values: 0x15 10+10x25
    alert_rule_test:
      - {alertname: PgkeelCallsFailing, eval_time: 15m}
      - alertname: PgkeelCallsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: 10% of the calls to a fail.
  - name: One leak and one bad reload, which then age out
    interval: 1m
    input_series:
      - series: 'pgkeel_pool_leaks_total{job="pgkeel", instance="a"}'
        values: 0x4 1x90
      - series: 'pgkeel_credential_reloads_total{job="pgkeel", instance="a", result="failed"}'
        values: 0x4 1x90
      - series: 'pgkeel_credential_reloads_total{job="pgkeel", instance="a", result="ok"}'
        values: 0+1x95
    alert_rule_test:
      - {alertname: PgkeelConnectionLeak, eval_time: 25m}
      - alertname: PgkeelConnectionLeak
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: A call held a connection too long on a. See possible_leak in its log.
      - {alertname: PgkeelCredentialReloadFailed, eval_time: 70m}
      - alertname: PgkeelCredentialReloadFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a, result: failed}
            exp_annotations:
              summary: a refused new tokens, certificates or callers. Unless they were mended, a restart will fail.
  - name: A backlog grows, beside a replica without a spool
    interval: 1m
    input_series:
      - series: 'pgkeel_spool_oldest_age_seconds{job="pgkeel", instance="a"}'
        values: 0+60x30
      - series: 'pgkeel_spool_bytes{job="pgkeel", instance="a"}'
        values: 0+5x20
      - series: 'pgkeel_spool_max_bytes{job="pgkeel", instance="a"}'
        values: 100x20
      - series: 'pgkeel_spool_bytes{job="pgkeel", instance="b"}'
        values: 0x20
      - series: 'pgkeel_spool_max_bytes{job="pgkeel", instance="b"}'
        values: 0x20
    alert_rule_test:
      - {alertname: PgkeelSpoolBacklogOld, eval_time: 15m}
      - alertname: PgkeelSpoolBacklogOld
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: A buffered write has waited over 15 minutes on a.
      - {alertname: PgkeelSpoolNearlyFull, eval_time: 16m}
      - alertname: PgkeelSpoolNearlyFull
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: critical, job: pgkeel, instance: a}
            exp_annotations:
              summary: The spool of a is 90% full.
  - name: The spool needs an operator
    interval: 1m
    input_series:
      - series: 'pgkeel_spool_entries{job="pgkeel", instance="a", state="backlog"}'
        values: 5x3
      - series: 'pgkeel_spool_entries{job="pgkeel", instance="a", state="dead_letter"}'
        values: 0 0 1 1
      - series: 'pgkeel_spool_damaged{job="pgkeel", instance="a"}'
        values: 0 0 1 1
      - series: 'pgkeel_spool_wrong_database{job="pgkeel", instance="a"}'
        values: 0 0 1 1
    alert_rule_test:
      - {alertname: PgkeelDeadLetters, eval_time: 1m}
      - alertname: PgkeelDeadLetters
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: pgkeel, instance: a, state: dead_letter}
            exp_annotations:
              summary: a holds acknowledged writes that PostgreSQL rejected.
      - {alertname: PgkeelSpoolDamaged, eval_time: 1m}
      - alertname: PgkeelSpoolDamaged
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: pgkeel, instance: a}
            exp_annotations:
              summary: a set a damaged spool aside. It may hold acknowledged writes.
      - {alertname: PgkeelSpoolWrongDatabase, eval_time: 1m}
      - alertname: PgkeelSpoolWrongDatabase
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: pgkeel, instance: a}
            exp_annotations:
              summary: The spool of a belongs to another database, so replay has stopped.
  - name: One spool is stuck for a moment, one for good, and one has another database
    interval: 1m
    input_series:
      - series: 'pgkeel_spool_stuck{job="pgkeel", instance="brief"}'
        values: 0 1 1 0x20
      - series: 'pgkeel_spool_stuck{job="pgkeel", instance="a"}'
        values: 0 1x20
      - series: 'pgkeel_lifecycle_state{job="pgkeel", instance="a", state="degraded"}'
        values: 0 1x20
      - series: 'pgkeel_spool_stuck{job="pgkeel", instance="moved"}'
        values: 0 1x20
      - series: 'pgkeel_spool_wrong_database{job="pgkeel", instance="moved"}'
        values: 0 1x20
    alert_rule_test:
      - {alertname: PgkeelSpoolStuck, eval_time: 2m}
      - alertname: PgkeelSpoolStuck
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: pgkeel, instance: a}
            exp_annotations:
              summary: The spool of a does not empty, though its database is there. Run pgkeel health for the cause.
      - {alertname: PgkeelDegraded, eval_time: 15m}
  - name: A login is refused for a moment on one replica, and until it is mended on another
    interval: 1m
    input_series:
      - series: 'pgkeel_spool_waiting_logins{job="pgkeel", instance="brief"}'
        values: 0 1x3 0x20
      - series: 'pgkeel_spool_waiting_logins{job="pgkeel", instance="a"}'
        values: 0 2x9 0x10
      - series: 'pgkeel_spool_waiting_logins{job="pgkeel", instance="paused"}'
        values: 1x20
      - series: 'pgkeel_paused{job="pgkeel", instance="paused"}'
        values: 1x20
    alert_rule_test:
      - {alertname: PgkeelSpoolLoginWaits, eval_time: 5m}
      - alertname: PgkeelSpoolLoginWaits
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: pgkeel, instance: a}
            exp_annotations:
              summary: Buffered writes wait on a, since their login cannot connect. Run pgkeel spool for the cause.
      - {alertname: PgkeelSpoolLoginWaits, eval_time: 12m}
  - name: One outcome is unknown
    interval: 1m
    input_series:
      - series: 'pgkeel_unknown_outcomes_total{job="pgkeel", instance="a"}'
        values: 0x4 1x30
    alert_rule_test:
      - {alertname: PgkeelUnknownOutcomes, eval_time: 4m}
      - alertname: PgkeelUnknownOutcomes
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: a could not tell a caller whether its write happened. See outcome_unknown in its log.
      - {alertname: PgkeelUnknownOutcomes, eval_time: 25m}
  - name: A pause is resumed, one fails, and one reaches its limit
    interval: 1m
    input_series:
      - series: 'pgkeel_pauses_total{job="pgkeel", instance="a", result="resumed"}'
        values: 0 1x40
      - series: 'pgkeel_pauses_total{job="pgkeel", instance="a", result="failed"}'
        values: 0 0 1x40
      - series: 'pgkeel_pauses_total{job="pgkeel", instance="a", result="expired"}'
        values: 0x9 1x30
    alert_rule_test:
      - {alertname: PgkeelPauseExpired, eval_time: 9m}
      - alertname: PgkeelPauseExpired
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a, result: expired}
            exp_annotations:
              summary: A pause of a reached its limit, so calls went on before anyone resumed them.
      - {alertname: PgkeelPauseExpired, eval_time: 30m}
  - name: Settings are reloaded, and then refused
    interval: 1m
    input_series:
      - series: 'pgkeel_config_reloads_total{job="pgkeel", instance="a", result="ok"}'
        values: 0 1x90
      - series: 'pgkeel_config_reloads_total{job="pgkeel", instance="a", result="failed"}'
        values: 0x4 1x90
    alert_rule_test:
      - {alertname: PgkeelConfigReloadFailed, eval_time: 4m}
      - alertname: PgkeelConfigReloadFailed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a, result: failed}
            exp_annotations:
              summary: a refused new settings, and keeps its old ones. Its log says why.
      - {alertname: PgkeelConfigReloadFailed, eval_time: 70m}
  - name: What a long pause explains on a is still reported on b, and on a afterwards
    interval: 1m
    input_series:
      - series: 'pgkeel_paused{job="pgkeel", instance="a"}'
        values: 1x20 0x20
      - series: 'pgkeel_paused{job="pgkeel", instance="b"}'
        values: 0x41
      - series: 'pgkeel_pool_waiters{job="pgkeel", instance="a"}'
        values: 3x41
      - series: 'pgkeel_pool_waiters{job="pgkeel", instance="b"}'
        values: 3x20 0x20
      - series: 'pgkeel_calls_total{job="pgkeel", instance="a", rpc="Query", code="timeout"}'
        values: 0+10x20 200x20
      - series: 'pgkeel_spool_oldest_age_seconds{job="pgkeel", instance="a"}'
        values: 0+60x20 0x20
    alert_rule_test:
      - {alertname: PgkeelCallsFailing, eval_time: 20m}
      - {alertname: PgkeelCallsFailing, eval_time: 23m}
      - {alertname: PgkeelSpoolBacklogOld, eval_time: 20m}
      - alertname: PgkeelPoolSaturated
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: b}
            exp_annotations:
              summary: Calls keep waiting for a connection on b.
      - alertname: PgkeelPoolSaturated
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: Calls keep waiting for a connection on a.
  - name: The PostgreSQL port fills on a, has a short burst on b, and is off on c
    interval: 1m
    input_series:
      - series: 'pgkeel_postgres_clients{job="pgkeel", instance="a", state="open"}'
        values: 800x9 900x9 100x10
      - series: 'pgkeel_postgres_clients{job="pgkeel", instance="a", state="pinned"}'
        values: 0x9 850x9 0x10
      - series: 'pgkeel_postgres_max_clients{job="pgkeel", instance="a"}'
        values: 1000x30
      - series: 'pgkeel_postgres_clients{job="pgkeel", instance="b", state="open"}'
        values: 10x12 1000x3 10x13
      - series: 'pgkeel_postgres_max_clients{job="pgkeel", instance="b"}'
        values: 1000x30
      - series: 'pgkeel_postgres_clients{job="pgkeel", instance="c", state="open"}'
        values: 0x30
      - series: 'pgkeel_postgres_max_clients{job="pgkeel", instance="c"}'
        values: 0x30
    alert_rule_test:
      - {alertname: PgkeelPostgresPortNearlyFull, eval_time: 9m}
      - {alertname: PgkeelPostgresPortNearlyFull, eval_time: 14m}
      - alertname: PgkeelPostgresPortNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: The PostgreSQL port of a has 90% of the clients that it may. At the limit it refuses logins.
      - {alertname: PgkeelPostgresPortNearlyFull, eval_time: 21m}
  - name: Statements on the PostgreSQL port find no connection on a, and are bad or cancelled on b
    interval: 1m
    input_series:
      - series: 'pgkeel_calls_total{job="pgkeel", instance="a", rpc="Query", code="ok"}'
        values: 0+50x20
      - series: 'pgkeel_calls_total{job="pgkeel", instance="a", rpc="Postgres", code="ok"}'
        values: 0+30x20
      - series: 'pgkeel_calls_total{job="pgkeel", instance="a", rpc="Postgres", code="pool_exhausted"}'
        values: 0+20x20
      - series: 'pgkeel_calls_total{job="pgkeel", instance="b", rpc="Postgres", code="query_error"}'
        values: 0+50x20
      - series: 'pgkeel_calls_total{job="pgkeel", instance="b", rpc="Postgres", code="cancelled"}'
        values: 0+50x20
    alert_rule_test:
      - alertname: PgkeelCallsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: pgkeel, instance: a}
            exp_annotations:
              summary: 20% of the calls to a fail.
