# A stack to try pglarder on: `docker compose up --build`, then open http://127.0.0.1:3000.
# Its passwords are public, so every port is bound to loopback.

services:
  postgres:
    image: postgres:17
    command:
      - postgres
      - -cwal_level=logical
      - -crandom_page_cost=1.1
    environment:
      POSTGRES_DB: shop
      POSTGRES_PASSWORD: postgres
    volumes:
      - ./bench/shop/schema.sql:/docker-entrypoint-initdb.d/1-schema.sql:ro
      - ./bench/shop/identity.sql:/docker-entrypoint-initdb.d/2-identity.sql:ro
      - ./deploy/compose/roles.sql:/docker-entrypoint-initdb.d/3-roles.sql:ro
    ports:
      - 127.0.0.1:${POSTGRES_PORT:-6542}:5432
    healthcheck:
      # Over TCP, which the server does not offer until the shop is loaded.
      test: [CMD, pg_isready, --host=127.0.0.1]
      interval: 2s
      retries: 90

  pglarder:
    build:
      context: .
      dockerfile: deploy/Dockerfile
    command: [serve, --config, /etc/pglarder/pglarder.toml]
    environment:
      PGLARDER_UPSTREAM: postgres://pglarder:pglarder@postgres:5432/shop
    volumes:
      - ./deploy/pglarder.toml:/etc/pglarder/pglarder.toml:ro
    ports:
      - 127.0.0.1:${PROXY_PORT:-6543}:6543
      - 127.0.0.1:${METRICS_PORT:-9643}:9643
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 30s
    depends_on:
      postgres:
        condition: service_healthy

  load:
    image: postgres:17
    user: postgres
    init: true
    entrypoint: [sh, /load]
    working_dir: /shop
    environment:
      PGHOST: pglarder
      PGPORT: "6543"
      PGUSER: shop
      PGPASSWORD: shop
      PGDATABASE: shop
    volumes:
      - ./deploy/compose/load:/load:ro
      - ./bench/shop:/shop:ro
    restart: on-failure
    depends_on: [pglarder]

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes:
      - ./deploy/compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/alerts.yml:/etc/prometheus/alerts.yml:ro
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT:-9090}:9090

  grafana:
    image: grafana/grafana:11.2.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pglarder.json
    volumes:
      - ./deploy/compose/grafana-datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./deploy/compose/grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/pglarder.yml:ro
      - ./deploy/dashboard.json:/etc/grafana/dashboards/pglarder.json:ro
    ports:
      - 127.0.0.1:${GRAFANA_PORT:-3000}:3000
    depends_on: [prometheus]
