apiVersion: 1

providers:
  - name: pglarder
    type: file
    options:
      path: /etc/grafana/dashboards
