groups:
  - name: pglarder
    rules:
      - alert: PglarderDown
        expr: up{job="pglarder"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The proxy does not answer, so its clients may not reach PostgreSQL.

      - alert: PglarderWrongResult
        expr: increase(pglarder_verifications_total{outcome="mismatch"}[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A cached result differed from PostgreSQL's. The log names the template, which is no longer cached.

      - alert: PglarderRefusingClients
        expr: increase(pglarder_accept_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The proxy could not accept connections. Check its limit on open files.

      - alert: PglarderStreamDown
        expr: sum without (state) (pglarder_databases{state=~"starting|down"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A database has no change stream, so PostgreSQL takes all its reads. Run pglarder doctor.

      - alert: PglarderBehind
        expr: pglarder_staleness_seconds > pglarder_staleness_limit_seconds
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Invalidation is more than max_staleness behind, so hits have stopped.

      - alert: PglarderCacheTooSmall
        expr: >-
          rate(pglarder_evictions_total[10m]) > ignoring (outcome, reason)
          rate(pglarder_requests_total{outcome="hit"}[10m])
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: More results are evicted than served. Raise max_memory, or exclude tables whose reads do not repeat.

      - alert: PglarderReloadRefused
        expr: increase(pglarder_config_reloads_total{outcome="refused"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The new configuration is bad and the old one is still in use. A restart would fail.
