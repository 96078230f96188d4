# The demo market, one service to a container. See docs/deploy.md.

x-hardened: &hardened
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "2"}

x-market: &market
  COMMONWATT_BUS: nats://nats:4222
  COMMONWATT_CREDENTIALS: /credentials
  COMMONWATT_HOSTS: "2"
  COMMONWATT_SHARING: ${SHARING:-clusters}
  COMMONWATT_LISTEN: 0.0.0.0
  COMMONWATT_METRICS_PORT: "9100"

x-command: &command
  <<: *hardened
  image: ${COMMONWATT_IMAGE:-commonwatt:local}
  pull_policy: never  # the `credentials` service builds it
  environment: *market

x-service: &service
  <<: *command
  restart: on-failure
  healthcheck:
    test:
      - CMD
      - python
      - -ISc
      - "import socket; s = socket.create_connection(('127.0.0.1', 9100)); s.sendall(b'GET /healthz HTTP/1.0\\r\\n\\r\\n'); assert s.makefile().read().split()[1] == '200'"
    interval: 10s
    timeout: 10s
    retries: 3
    start_period: 5m
  depends_on:
    ledger: &healthy {condition: service_healthy}

services:
  # Runs once at each `up`: makes the secrets that are missing, and gives each container its own.
  credentials:
    <<: *hardened
    image: ${COMMONWATT_IMAGE:-commonwatt:local}
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.12.11-slim-bookworm}
    entrypoint: [python, /src/share_credentials.py, /credentials, /shares]
    environment: *market
    network_mode: none
    volumes:
      - credentials:/credentials
      - broker:/state  # a new volume takes its owner from this image, as NATS's has no such user
      - login-nats:/shares/nats
      - login-ledger:/shares/ledger
      - login-gateway:/shares/gateway
      - login-meters:/shares/meters
      - login-planner:/shares/planner
      - login-clustering:/shares/clustering
      - login-negotiation:/shares/negotiation
      - login-auction:/shares/auction
      - login-dso:/shares/dso
      - login-host-1:/shares/host-1
      - login-host-2:/shares/host-2
      - login-console:/shares/console
      - login-clock:/shares/clock

  nats:
    <<: *hardened
    image: ${NATS_IMAGE:-nats:2.14.6-alpine}
    entrypoint: [nats-server, --config, /etc/nats/commonwatt.conf]
    user: "10001:10001"
    restart: on-failure
    volumes:
      - ./deploy/nats/commonwatt.conf:/etc/nats/commonwatt.conf:ro
      - login-nats:/etc/nats/credentials:ro
      - broker:/state
    healthcheck:
      test: [CMD, wget, -qO-, "http://127.0.0.1:8222/healthz"]
      interval: 3s
      timeout: 10s
      start_period: 2m
    depends_on:
      credentials: {condition: service_completed_successfully}

  ledger:
    <<: *service
    command: serve ledger --state /state
    volumes: ["login-ledger:/credentials:ro", "ledger:/state"]
    depends_on:
      nats: *healthy

  gateway:
    <<: *service
    command: serve gateway
    volumes: ["login-gateway:/credentials:ro"]

  meters:
    <<: *service
    command: serve meters --state /state
    volumes: ["login-meters:/credentials:ro", "meters:/state"]

  planner:
    <<: *service
    command: serve planner
    volumes: ["login-planner:/credentials:ro"]

  clustering:
    <<: *service
    command: serve clustering
    volumes: ["login-clustering:/credentials:ro"]

  negotiation:
    <<: *service
    command: serve negotiation
    volumes: ["login-negotiation:/credentials:ro"]

  auction:
    <<: *service
    command: serve auction
    volumes: ["login-auction:/credentials:ro"]

  dso:
    <<: *service
    command: serve dso
    volumes: ["login-dso:/credentials:ro"]

  prosumer-1:
    <<: *service
    command: serve prosumer --host 1
    volumes: ["login-host-1:/credentials:ro"]

  prosumer-2:
    <<: *service
    command: serve prosumer --host 2
    volumes: ["login-host-2:/credentials:ro"]

  console:
    <<: *service
    command: serve console
    volumes: ["login-console:/credentials:ro"]
    ports: ["127.0.0.1:${CONSOLE_PORT:-8080}:8080"]

  # Last, so that everyone is listening when the first slot opens.
  clock:
    <<: *service
    command: serve clock --pace ${PACE:-3} --deadline 5
    volumes: ["login-clock:/credentials:ro"]
    depends_on:
      gateway: *healthy
      meters: *healthy
      planner: *healthy
      clustering: *healthy
      negotiation: *healthy
      auction: *healthy
      dso: *healthy
      prosumer-1: *healthy
      prosumer-2: *healthy
      console: *healthy

  prometheus:
    <<: *hardened
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.size=2GB
    user: "65534:65534"
    restart: on-failure
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    healthcheck:
      test: [CMD, wget, -qO-, "http://127.0.0.1:9090/-/ready"]
      interval: 10s
      timeout: 10s
      start_period: 2m

  grafana:
    <<: *hardened
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.1}
    user: "472:0"
    restart: on-failure
    environment:
      # Anyone may look, and no one can log in: there is no default password to forget.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/market.json
      GF_LOG_LEVEL: warn
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    healthcheck:
      test: [CMD, wget, -qO-, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      timeout: 10s
      start_period: 2m
    depends_on:
      prometheus: *healthy

  # docker compose run --rm operator ledger verify
  operator:
    <<: *command
    profiles: [tools]
    volumes: ["credentials:/credentials:ro", "results:/state"]
    depends_on:
      nats: *healthy

  # It starts a broker and services of its own, and leaves the demo's books alone.
  loadtest:
    <<: *command
    profiles: [loadtest]
    command: loadtest --prosumers ${PROSUMERS:-1000} --slots ${SLOTS:-8} --out /state/loadtest
    environment: {}
    network_mode: none
    volumes: ["results:/state"]
    depends_on:
      credentials: {condition: service_completed_successfully}

volumes:
  broker:
  ledger:
  meters:
  results:
  prometheus:
  grafana:
  credentials:
  login-nats:
  login-ledger:
  login-gateway:
  login-meters:
  login-planner:
  login-clustering:
  login-negotiation:
  login-auction:
  login-dso:
  login-host-1:
  login-host-2:
  login-console:
  login-clock:
