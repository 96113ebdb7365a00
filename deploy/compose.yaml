# `ebitflow deploy` adds topology.json, certs/ and the agents, which are in compose.override.yaml.
services:
  controller:
    extends: {file: service.yaml, service: ebitflow}
    command: [controller, --config, /etc/ebitflow/controller.yaml, --tls, /certs]
    environment:
      EBITFLOW_STORE: /state/controller.db
      NUMBA_CACHE_DIR: /state/numba
    ports: ["127.0.0.1:7411:7411", "127.0.0.1:7412:7412"]
    volumes:
      - ./controller.yaml:/etc/ebitflow/controller.yaml:ro
      - ./topology.json:/etc/ebitflow/topology.json:ro
      - ./certs/controller:/certs:ro
      - ./state:/state

  testbed:
    extends: {file: service.yaml, service: ebitflow}
    command: [testbed, /topology.json, --listen, "0.0.0.0:7413", --broker, "mosquitto:8883", --tls, /certs]
    ports: ["127.0.0.1:7413:7413"]
    volumes:
      - ./topology.json:/topology.json:ro
      - ./certs/testbed:/certs:ro

  mosquitto:
    image: eclipse-mosquitto:2.0
    user: ${KEY_OWNER:-65534:65534}
    restart: unless-stopped
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./certs/broker:/etc/ebitflow/certs/broker:ro

  prometheus:
    image: prom/prometheus:v2.53.0
    user: ${KEY_OWNER:-65534:65534}
    restart: unless-stopped
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/state/prometheus]
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./certs/monitor:/etc/prometheus/certs/monitor:ro
      - ./state:/state
