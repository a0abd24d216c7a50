apiVersion: 1
providers:
  - name: gpb
    type: file
    options: { path: /etc/grafana/provisioning/dashboards }
