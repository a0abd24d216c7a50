# Neither program runs as root, and a mounted file has the owner and mode that it has in the checkout. So each gets copies.
FROM prom/prometheus:v2.53.4 AS prometheus
COPY --chown=65534 prometheus.yml alerts.yml /etc/prometheus/

FROM grafana/grafana:11.6.14 AS grafana
COPY --chown=472 grafana-datasource.yml /etc/grafana/provisioning/datasources/
COPY --chown=472 grafana-provider.yml grafana-dashboard.json /etc/grafana/provisioning/dashboards/
