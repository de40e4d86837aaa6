apiVersion: 1
providers:
  - name: rekeyd
    type: file
    options:
      path: /usr/share/rekeyd/grafana/dashboards
