global:
  # Short, since five seconds of the demo are nearly an orbit.
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: gpb-ground
    static_configs:
      - targets: ["ground:8051"]
