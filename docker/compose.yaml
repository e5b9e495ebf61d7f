# docker compose -f docker/compose.yaml up --build, and then open http://127.0.0.1:8080/
name: armwatch

x-armwatch: &armwatch
  build: {context: .., dockerfile: docker/Dockerfile}
  restart: on-failure
  environment:
    ARMWATCH_BROKER: kafka:19092
    ARMWATCH_CONFIG: /etc/armwatch.toml
  configs:
    - {source: armwatch, target: /etc/armwatch.toml}
  depends_on:
    kafka: {condition: service_healthy}

services:
  kafka:
    image: apache/kafka:4.2.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:19092", --list]
      interval: 5s
      timeout: 20s
      retries: 20

  worker:
    <<: *armwatch
    command: [run, --processes, auto, --http, "0.0.0.0:8080"]
    cpus: 2   # and so two processes
    ports: ["127.0.0.1:8080:8080"]

  act:
    <<: *armwatch
    command: [act]
    volumes: ["flags:/data"]

  traffic:
    <<: *armwatch
    entrypoint: [python, -m, streams.dev.demo]
    command: [kafka:19092, /data/flags.json]
    volumes: ["flags:/data"]

configs:
  armwatch: {file: armwatch.toml}

volumes:
  flags:
