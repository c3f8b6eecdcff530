# promtool test rules deploy/alerts-test.yml
rule_files: [alerts.yml]

tests:
  - name: a healthy proxy raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="pglarder"}', values: 1x60}
      - {series: 'pglarder_verifications_total{outcome="match"}', values: 0+9x60}
      - {series: 'pglarder_verifications_total{outcome="mismatch"}', values: 0x60}
      - {series: pglarder_accept_errors_total, values: 3x60}
      - {series: 'pglarder_databases{state="streaming"}', values: 1x60}
      - {series: 'pglarder_databases{state="down"}', values: 0x60}
      - {series: pglarder_staleness_seconds, values: 0.2x60}
      - {series: pglarder_staleness_limit_seconds, values: 1x60}
      - {series: pglarder_evictions_total, values: 0+10x60}
      - {series: 'pglarder_requests_total{outcome="hit"}', values: 0+900x60}
      - {series: 'pglarder_config_reloads_total{outcome="applied"}', values: 0+1x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 1h, exp_samples: []}

  - name: each fault raises its alert
    interval: 1m
    input_series:
      - {series: 'up{job="pglarder"}', values: 0x60}
      - {series: 'pglarder_verifications_total{outcome="mismatch"}', values: 0x55 1x5}
      - {series: pglarder_accept_errors_total, values: 0+1x60}
      - {series: 'pglarder_databases{state="down"}', values: 1x60}
      - {series: pglarder_staleness_seconds, values: 4x60}
      - {series: pglarder_staleness_limit_seconds, values: 1x60}
      - {series: pglarder_evictions_total, values: 0+900x60}
      - {series: 'pglarder_requests_total{outcome="hit"}', values: 0+10x60}
      - {series: 'pglarder_config_reloads_total{outcome="refused"}', values: 0x55 1x5}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="PglarderDown"}', value: 1}
          - {labels: '{alertname="PglarderWrongResult"}', value: 1}
          - {labels: '{alertname="PglarderRefusingClients"}', value: 1}
          - {labels: '{alertname="PglarderStreamDown"}', value: 1}
          - {labels: '{alertname="PglarderBehind"}', value: 1}
          - {labels: '{alertname="PglarderCacheTooSmall"}', value: 1}
          - {labels: '{alertname="PglarderReloadRefused"}', value: 1}
