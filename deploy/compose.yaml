# The whole system on one machine. Every port is on loopback, and every secret comes from .env.
name: stream-stlf

# Docker would keep a container's whole log.
x-logging: &logging
  driver: json-file
  options: {max-size: 10m, max-file: "5"}

x-stlf: &stlf
  image: stream-stlf:0.3.0
  pull_policy: never
  init: true
  logging: *logging
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    STLF_CONFIG: /etc/stlf.toml
    STLF_KAFKA: kafka:19092
    STLF_REDIS: redis://redis:6379
    STLF_REDIS_PASSWORD: ${REDIS_PASSWORD:?set it in deploy/.env}
    STLF_API_TOKEN: ${STLF_API_TOKEN:?set it in deploy/.env}
  volumes:
    - ./stlf.toml:/etc/stlf.toml:ro
    - ./meters.csv:/etc/meters.csv:ro

x-ready: &ready
  test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8350/readyz')"]
  interval: 15s
  timeout: 10s
  start_period: 3m

services:
  kafka:
    image: apache/kafka:4.1.1
    logging: *logging
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      # A producer that comes first would otherwise get a topic of one partition, which only one worker can serve.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # Sixteen weeks, from which the workers can rebuild their meters if Redis is lost.
      KAFKA_LOG_RETENTION_HOURS: 2688
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 15s
      timeout: 15s
      start_period: 1m

  redis:
    image: redis:8.2.3-alpine
    logging: *logging
    restart: unless-stopped
    ports: ["127.0.0.1:6379:6379"]
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --maxmemory-policy
      - noeviction
      - --requirepass
      - ${REDIS_PASSWORD:?set it in deploy/.env}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in deploy/.env}
    volumes:
      - redis:/data
    healthcheck:
      # redis-cli succeeds even if the answer is an error.
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 5s
      timeout: 5s
      start_period: 5m

  worker:
    <<: *stlf
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [run]
    restart: unless-stopped
    stop_grace_period: 30s
    deploy:
      replicas: ${WORKERS:-2}
    healthcheck: *ready
    depends_on:
      kafka: {condition: service_healthy}
      redis: {condition: service_healthy}

  web:
    <<: *stlf
    command: [serve]
    restart: unless-stopped
    ports: ["127.0.0.1:8350:8350"]
    healthcheck: *ready
    depends_on:
      redis: {condition: service_healthy}

  # Reads another system's topic. Set source-topic and the table [ingest] in stlf.toml first.
  ingest:
    <<: *stlf
    profiles: [ingest]
    command: [ingest]
    restart: unless-stopped
    environment:
      STLF_CONFIG: /etc/stlf.toml
      STLF_KAFKA: kafka:19092
    env_file:
      # For STLF_SOURCE_KAFKA_PASSWORD and STLF_REGISTRY_PASSWORD.
      - {path: .env.ingest, required: false}
    healthcheck: *ready
    depends_on:
      kafka: {condition: service_healthy}

  # docker compose run --rm replay /data/FILE --speed max
  replay:
    <<: *stlf
    profiles: [replay]
    entrypoint: [entrypoint, stlf, replay]
    command: [/data/load.csv]
    volumes:
      - ./stlf.toml:/etc/stlf.toml:ro
      - ./meters.csv:/etc/meters.csv:ro
      - ${DATA:-./data}:/data:ro
    depends_on:
      kafka: {condition: service_healthy}

  # Makes the readings of the portfolios in meters.csv.
  totals:
    <<: *stlf
    profiles: [totals]
    command: [totals]
    restart: unless-stopped
    environment:
      STLF_CONFIG: /etc/stlf.toml
      STLF_KAFKA: kafka:19092
    healthcheck: *ready
    depends_on:
      kafka: {condition: service_healthy}

  # Asks Open-Meteo for the weather of the sites in stlf.toml. Its data is under CC BY 4.0, and without a key its
  # service is for non-commercial use only.
  weather:
    <<: *stlf
    profiles: [weather]
    command: [weather]
    restart: unless-stopped
    environment:
      STLF_CONFIG: /etc/stlf.toml
      STLF_KAFKA: kafka:19092
      STLF_WEATHER_KEY: ${STLF_WEATHER_KEY:-}
    healthcheck: *ready
    depends_on:
      kafka: {condition: service_healthy}

  # A synthetic grid: its last 60 days at once, and then each reading as its time comes.
  simulate:
    <<: *stlf
    profiles: [synthetic]
    command: [simulate, --meters, "12", --start, 60d, --days, "365", --weather-forecasts, --speed, live]
    depends_on:
      kafka: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    logging: *logging
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 15s
      timeout: 5s
      start_period: 1m

  # Put a receiver into alertmanager.yml, or nobody is told.
  alertmanager:
    image: prom/alertmanager:v0.28.1
    logging: *logging
    restart: unless-stopped
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
      - alertmanager:/alertmanager
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9093/-/ready"]
      interval: 15s
      timeout: 5s
      start_period: 1m

  grafana:
    image: grafana/grafana:12.3.1
    logging: *logging
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
      # In the background: with the _SYNC form, Grafana exits if it cannot download the plugin.
      GF_PLUGINS_PREINSTALL: yesoreyeram-infinity-datasource@3.7.0
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/health.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      STLF_API_TOKEN: ${STLF_API_TOKEN:?set it in deploy/.env}
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 15s
      timeout: 5s
      start_period: 2m
    depends_on:
      prometheus: {condition: service_healthy}

volumes:
  kafka:
  redis:
  prometheus:
  alertmanager:
  grafana:
