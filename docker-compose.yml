name: gpb-telemetry

x-service: &service
  restart: unless-stopped
  logging:
    driver: json-file
    options: { max-size: 5m, max-file: "2" }

x-gpb: &gpb
  <<: *service
  image: ${COMPOSE_PROJECT_NAME:-gpb-telemetry} # the spacecraft builds it
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  depends_on: [mosquitto]

x-monitoring: &monitoring
  <<: *service
  profiles: [monitoring]
  pull_policy: build # so that a changed rule takes effect at the next start
  cap_drop: [ALL]

x-health: &health
  interval: 20s
  timeout: 15s
  start_period: 30s
  retries: 3

services:
  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0.22
    # Mosquitto gives up root before it opens the ACL file, and a mounted file has the owner and mode that it has in
    # the checkout. So root first makes copies. Mosquitto warns unless the ACL file is its own and private.
    command:
      - sh
      - -c
      - >-
        install -m 644 /mounted/mosquitto.conf /mosquitto/config &&
        install -o mosquitto -g mosquitto -m 600 /mounted/read-only.acl /mosquitto/config &&
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    volumes:
      - ./deploy/mosquitto.conf:/mounted/mosquitto.conf:ro
      - ./deploy/read-only.acl:/mounted/read-only.acl:ro
    ports:
      - 127.0.0.1:${GPB_MQTT_PORT:-1883}:1883
      - 127.0.0.1:${GPB_WEBSOCKET_PORT:-9001}:9001
    healthcheck:
      <<: *health
      # A live status, not a retained one, through the published listener.
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -p, "1883", -t, gpb/+/status/+, -R, -C, "1", -W, "8"]

  spacecraft:
    <<: *gpb
    build: .
    command: [spacecraft]
    environment:
      GPB_BROKER: mqtt://mosquitto:1884
      GPB_SPEED: ${GPB_SPEED:-1000}
      GPB_SCENARIO: ${GPB_SCENARIO:-default}
      GPB_SEED: ${GPB_SEED:-0}
      GPB_JOURNAL: /data/commands.sqlite
    volumes:
      - journal:/data
    healthcheck:
      <<: *health
      test: [CMD, gpb, health, spacecraft]

  ground:
    <<: *gpb
    command: [ground]
    environment:
      GPB_BROKER: mqtt://mosquitto:1884
      GPB_ARCHIVE: /data/gpb.sqlite
      GPB_MAX_ARCHIVE_MB: "1000"
      GPB_HTTP_HOST: 0.0.0.0
      GPB_HTTP_PORT: "8051"
      # For the other services. With it, the station answers to no other name but 127.0.0.1 and localhost.
      GPB_HTTP_HOST_NAME: ground
      GPB_ALLOW_ORIGIN: ${GPB_ALLOW_ORIGIN:-}
    ports:
      - 127.0.0.1:${GPB_HTTP_PORT:-8051}:8051
    volumes:
      - archive:/data
    healthcheck:
      <<: *health
      test: [CMD, gpb, health, ground]

  dashboard:
    <<: *gpb
    command: [dashboard]
    environment:
      # The writable listener, for the controls. They answer only to the names 127.0.0.1 and localhost.
      GPB_BROKER: mqtt://mosquitto:1884
      GPB_CONTROLS: ${GPB_CONTROLS:-true}
      GPB_HOST: 0.0.0.0
      GPB_DASHBOARD_PORT: "8050"
      GPB_HISTORY_HOST: ground
    ports:
      - 127.0.0.1:${GPB_DASHBOARD_PORT:-8050}:8050
    healthcheck:
      <<: *health
      test: [CMD, gpb, health, dashboard]

  prometheus:
    <<: *monitoring
    build: { context: deploy/monitoring, target: prometheus }
    volumes:
      - metrics:/prometheus
    ports:
      - 127.0.0.1:${GPB_PROMETHEUS_PORT:-9090}:9090

  grafana:
    <<: *monitoring
    build: { context: deploy/monitoring, target: grafana }
    environment:
      # Anyone on this machine may look, nobody can log in, and nothing is sent elsewhere.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_PLUGINS_PUBLIC_KEY_RETRIEVAL_DISABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/grafana-dashboard.json
    ports:
      - 127.0.0.1:${GPB_GRAFANA_PORT:-3000}:3000

volumes:
  archive:
  metrics:
  journal:
